"""One logistic model per resource, its penalty, and draws from its posterior."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, ridge_regression

from replay.theta.encoder import Encoder
from replay.theta.history import History

FOLDS = 3
# scikit-learn's C, which is the prior variance of a coefficient.
STRENGTHS = (0.001, 0.004, 0.016, 0.06, 0.25, 1.0, 4.0, 16.0)
# With this many clicks, one held-out fold is enough to choose on.
_PLENTY_OF_CLICKS = 5_000
_NEWTON_TERMS = 100


@dataclass(frozen=True)
class Sample:
    """One resource's rows, with equal rows merged. ``square`` sums their squared weights."""

    design: np.ndarray
    click: np.ndarray
    weight: np.ndarray
    square: np.ndarray
    fold: np.ndarray


@dataclass(frozen=True)
class Selection:
    """The penalty that did best on held-out rows, and how well it did.

    ``plausible`` is the weakest penalty that those rows cannot tell from the best. With few
    clicks a strong penalty wins by default, and its posterior would claim a certainty that the
    rows do not give.
    """

    strength: float
    plausible: float
    log_loss: float
    constant_log_loss: float
    calibration: list[dict[str, float]]


def merge_rows(history: History, rng: np.random.Generator) -> pl.DataFrame:
    """Deal rows, or users, into folds, and merge the rows that are equal. ``row`` points at one of
    each."""
    order = np.lexsort((rng.random(len(history)), history.resource, history.click))
    fold = np.empty(len(history), np.int64)
    fold[order] = np.arange(len(history)) % FOLDS
    if history.user is not None:
        users, user = np.unique(history.user, return_inverse=True)
        fold = rng.permutation(len(users))[user] % FOLDS
    # Weights restore proportions. They add no information, so a click counts about once.
    clicked = history.weight[history.click == 1]
    weight = history.weight / (clicked if len(clicked) else history.weight).mean()
    keys: dict[str, np.ndarray | pl.Series]
    keys = {"resource": history.resource, "click": history.click, "fold": fold}
    keys |= {f"feature {k}": column for k, column in enumerate(history.features.iter_columns())}
    group = pl.DataFrame(keys).select(pl.struct(pl.all()).rank("dense")).to_series().to_numpy() - 1
    row = np.unique(group, return_index=True)[1]
    sums = {"weight": np.bincount(group, weight), "square": np.bincount(group, weight**2)}
    return pl.DataFrame({"row": row, "fold": fold[row], **sums})


def split_by_resource(
    history: History, merged: pl.DataFrame, encoder: Encoder, resources: int
) -> list[Sample]:
    row, fold, weight, square = (column.to_numpy() for column in merged.iter_columns())
    samples = []
    for resource in range(resources):
        own = history.resource[row] == resource
        rows = history.take(row[own], weight[own])
        # Without terms there is only an intercept, but scikit-learn needs a column.
        design = encoder.design(rows.features) if encoder.terms else np.zeros((len(rows), 1))
        samples.append(Sample(design, rows.click, weight[own], square[own], fold[own]))
    return samples


def overall_rate(samples: list[Sample]) -> float:
    clicks = sum(sample.weight @ sample.click for sample in samples)
    return float((clicks + 0.5) / (sum(sample.weight.sum() for sample in samples) + 1))


def select(samples: list[Sample]) -> Selection:
    """Weaken the penalty until the held-out loss has clearly passed its best."""
    rate = overall_rate(samples)
    plenty = sum(sample.weight @ sample.click for sample in samples) > _PLENTY_OF_CLICKS
    splits = [(s, s.fold == fold) for s in samples for fold in range(1 if plenty else FOLDS)]
    splits = [(sample, held) for sample, held in splits if held.any()]
    models = [_model(sample) for sample, _ in splits]
    click = np.concatenate([sample.click[held] for sample, held in splits])
    weight = np.concatenate([sample.weight[held] for sample, held in splits])
    square = np.concatenate([sample.square[held] for sample, held in splits])

    predictions: list[np.ndarray] = []
    best = plausible = 0
    for index, strength in enumerate(STRENGTHS):
        parts = []
        for model, (sample, held) in zip(models, splits, strict=True):
            _fit(model, strength, *_with_prior(sample, ~held, rate))
            parts.append(expit(sample.design[held] @ model.coef_[0] + model.intercept_[0]))
        predictions.append(np.concatenate(parts))
        excess = _losses(predictions[index], click) - _losses(predictions[best], click)
        if weight @ excess > np.sqrt(square @ excess**2):
            break
        best, plausible = (index if weight @ excess < 0 else best), index

    # A prior wider than one unit of log odds is not plausible merely for being unrefuted.
    size = sum(s.weight @ (s.design**2).sum(axis=1) for s in samples)
    widest = sum(sample.weight.sum() for sample in samples) / max(size, 1e-9)
    return Selection(
        strength=STRENGTHS[best],
        plausible=max(STRENGTHS[best], min(STRENGTHS[plausible], float(widest))),
        log_loss=float(np.average(_losses(predictions[best], click), weights=weight)),
        constant_log_loss=float(np.average(_losses(np.array(rate), click), weights=weight)),
        calibration=_calibration(predictions[best], click, weight),
    )


def fit_and_draw(
    sample: Sample, selection: Selection, rate: float, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The fit (1 + terms,) and ``count`` Laplace draws (1 + terms, count), intercept first.

    A draw from N(0, (XᵀWX + I/C)⁻¹) is a ridge fit to noise, which stays cheap when there are
    more terms than rows. Draws come in mirrored pairs, so they are centred on the fit.
    """
    design, click, weight = _with_prior(sample, np.ones(len(sample.click), bool), rate)
    model = _fit(_model(sample), selection.strength, design, click, weight)
    fit = np.concatenate([model.intercept_, model.coef_[0]])
    probability = expit(design @ fit[1:] + fit[0])
    curvature = np.maximum(weight * probability * (1 - probability), 1e-12)
    centre = np.average(design, axis=0, weights=curvature)
    scaled = (design - centre) * np.sqrt(curvature)[:, None]
    pairs = max(count // 2, 1)
    prior = rng.normal(0, np.sqrt(selection.plausible), (design.shape[1], pairs))
    noise = rng.normal(size=(len(design), pairs)) - scaled @ prior
    ridge = ridge_regression(scaled, noise, 1 / selection.plausible, solver="cholesky")
    slopes = prior + ridge.reshape(pairs, -1).T
    intercepts = rng.normal(size=pairs) / np.sqrt(curvature.sum()) - centre @ slopes
    moves = np.vstack([intercepts, slopes])
    unpaired = np.zeros((len(fit), count % 2))
    return fit, fit[:, None] + np.hstack([unpaired, moves, -moves])[:, :count]


def _model(sample: Sample) -> LogisticRegression:
    solver = "newton-cholesky" if sample.design.shape[1] <= _NEWTON_TERMS else "newton-cg"
    return LogisticRegression(solver=solver, tol=1e-6, max_iter=200, warm_start=True)


def _fit(
    model: LogisticRegression,
    strength: float,
    design: np.ndarray,
    click: np.ndarray,
    weight: np.ndarray,
) -> LogisticRegression:
    # scikit-learn 1.10 replaces C by its inverse.
    model.set_params(**({"alpha": 1 / strength} if hasattr(model, "alpha") else {"C": strength}))
    return model.fit(design, click, sample_weight=weight)


def _with_prior(
    sample: Sample, rows: np.ndarray, rate: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add an average customer who clicks at the overall rate, worth about one click.

    This keeps a resource with no clicks, or no rows, finite and wide.
    """
    design = np.vstack([sample.design[rows], np.zeros((2, sample.design.shape[1]))])
    click = np.concatenate([sample.click[rows], [1, 0]])
    return design, click, np.concatenate([sample.weight[rows], [1 / (1 - rate), 1 / rate]])


def _losses(probability: np.ndarray, click: np.ndarray) -> np.ndarray:
    return -np.log(np.maximum(np.where(click == 1, probability, 1 - probability), 1e-15))


def _calibration(
    probability: np.ndarray, click: np.ndarray, weight: np.ndarray
) -> list[dict[str, float]]:
    """Predicted and observed rates, in fifths of the held-out rows by prediction."""
    edges = np.quantile(probability, [0.2, 0.4, 0.6, 0.8], weights=weight, method="inverted_cdf")
    band = np.searchsorted(edges, probability)
    return [
        {
            "share": float(weight[rows].sum() / weight.sum()),
            "predicted": float(np.average(probability[rows], weights=weight[rows])),
            "observed": float(np.average(click[rows], weights=weight[rows])),
        }
        for rows in (band == each for each in np.unique(band))
    ]
