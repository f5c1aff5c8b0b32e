"""Θ's model of the clicks: fitting it on the history, and checking it on held-out rows."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import expit, logit

from replay.features.agreement import Agreement, Misses
from replay.features.neighbourhoods import drawn_centres, nearest, no_centres
from replay.features.regression import MOST_ENTRIES, Regression, revised, width_of
from replay.theta.history import History, keep_probabilities
from ulwe.beliefs.logistic import scores_of
from ulwe.beliefs.model import Model

_FOLDS = 3
# With this many clicks, one held-out fold is enough to judge by.
_PLENTY_OF_CLICKS = 1_000
# With fewer clicks than this, a fit that does worse than a constant gets a far narrower prior.
_FEW_CLICKS, _NARROWER = 100, 10
_LEVEL_ROWS = 30_000
# Past this many rows, those without a click are sampled down to so many for each click.
_ALL_ROWS, _ROWS_PER_CLICK = 40_000, 6
# Neighbourhoods take time on every row. So they need this many numbers, and must be shown by so
# many standard errors on up to so many rows.
_FEWEST_NUMBERS, _SHOWN, _TESTED_ROWS = 2, 3.0, 20_000


@dataclass(frozen=True)
class HeldOut:
    """How the model did on rows that it was not fitted on."""

    log_loss: float
    constant_log_loss: float
    calibration: list[dict[str, float]]


def fit_clicks(
    history: History, contexts: np.ndarray, blank: Model, rng: np.random.Generator
) -> tuple[Model, HeldOut, int]:
    """The model, its check, and how many of the history's rows it was fitted on."""
    folds = _deal(history, rng)
    offers = blank.traits.of_offers(history.resource, history.pairs)
    rows, weight, used = _rows_to_fit(history, [contexts, offers], folds, width_of(blank), rng)
    click, folds = history.click[rows], folds[rows]
    regression = Regression(blank, contexts[rows], offers[rows], click, binary=True)

    rate = np.array((weight @ click + 0.5) / (weight.sum() + 1))
    held = folds == 0 if weight @ click > _PLENTY_OF_CLICKS else np.ones(len(folds), bool)

    def mean_held_out(values: np.ndarray) -> float:
        return float(np.average(values[held], weights=weight[held]))

    def predicted_without_each_fold(start: Model) -> np.ndarray:
        predicted = np.zeros(len(folds))
        for fold in np.unique(folds[held]):
            without = regression.fit(np.where(folds == fold, 0.0, weight), start)
            predicted[folds == fold] = regression.predict(without)[folds == fold]
        return predicted

    model = revised(regression.fit(np.where(folds == 0, 0.0, weight), blank))
    predicted, constant = predicted_without_each_fold(model), mean_held_out(_losses(rate, click))
    if mean_held_out(_losses(predicted, click)) > constant and weight @ click < _FEW_CLICKS:
        # A handful of clicks can be explained away by rare values, which lowers everyone else.
        narrow = model.prior / _NARROWER
        narrow[:, 0] = model.prior[:, 0]
        predicted = predicted_without_each_fold(model := model.under(narrow))
    elif held.all():
        model = revised(regression.fit(weight, model))
    check = HeldOut(
        log_loss=mean_held_out(_losses(predicted, click)),
        constant_log_loss=constant,
        calibration=_calibration(predicted[held], click[held], weight[held]),
    )
    model = regression.fit(weight, model)
    if used < len(history):
        # The fit has the right mean on the sampled rows, and so is too high on the others.
        model.means[-1, 0] += _miss(history, contexts, model)
    return model, check, used


def logged_rates(
    history: History, contexts: np.ndarray, model: Model, rows: np.ndarray
) -> np.ndarray:
    """The model's click rate for the offer that each of these rows shows."""
    shown = np.arange(len(rows) + 1), history.resource[rows], history.pairs[rows]
    return expit(scores_of(model, contexts[rows], *shown))


def telling_centres(
    history: History, contexts: np.ndarray, model: Model, numbers: int
) -> np.ndarray:
    """Those of some neighbourhoods, if the model misses alike for neighbours who got the same
    offer. Otherwise none. The first so many slots of the ``contexts`` are ``numbers``."""
    traits, rng = model.traits, np.random.default_rng(0)
    clicks = int(history.click.sum())
    chances = keep_probabilities(len(history), clicks, _TESTED_ROWS)[history.click]
    rows = np.flatnonzero(rng.random(len(history)) < chances)
    centres = drawn_centres(contexts[:, :numbers], len(traits.slot_of_row))
    if numbers < _FEWEST_NUMBERS or clicks < _FEW_CLICKS or not len(centres):
        return no_centres(numbers)
    misses = Misses.of(
        part=rows if history.unit is None else history.unit[rows],
        weight=history.weight[rows] / chances[rows],
        target=history.click[rows],
        predicted=logged_rates(history, contexts, model, rows),
        binary=True,
    )
    offers, agreement = traits.of_offers(history.resource[rows], history.pairs[rows]), Agreement()
    for cell in nearest(contexts[rows, :numbers], centres).T:
        for slot in np.flatnonzero(np.multiply(traits.levels, traits.crossed)):
            agreement.add_cells(misses, offers[:, slot].astype(np.int64) * centres.shape[1] + cell)
    return centres if agreement.variance().is_shown(_SHOWN) else no_centres(numbers)


def _miss(history: History, contexts: np.ndarray, model: Model) -> float:
    """The history's mean click rate less the model's, in log odds."""
    rows = np.arange(0, len(history), -(-len(history) // _LEVEL_ROWS))
    rates = logged_rates(history, contexts, model, rows)
    observed = (history.weight @ history.click + 0.5) / (history.weight.sum() + 1)
    return logit(observed) - logit(np.average(rates, weights=history.weight[rows]))


def _deal(history: History, rng: np.random.Generator) -> np.ndarray:
    """Each row's fold: by unit, or else so that each gets its share of a resource's clicks."""
    if history.unit is not None:
        units, unit = np.unique(history.unit, return_inverse=True)
        return rng.permutation(len(units))[unit] % _FOLDS
    order = np.lexsort((rng.random(len(history)), history.resource, history.click))
    folds = np.zeros(len(history), np.int64)
    folds[order] = np.arange(len(history)) % _FOLDS
    return folds


def _rows_to_fit(
    history: History,
    inputs: list[np.ndarray],
    folds: np.ndarray,
    width: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Rows that stand for the history, their weights, and how many rows went into them. Rows with
    equal ``inputs`` and outcomes are merged, and if that leaves too many they are sampled."""
    # Weights restore proportions. They add no information, so a click counts about once.
    clicked = history.weight[history.click == 1]
    weight = history.weight / (clicked if len(clicked) else history.weight).mean()
    most = min(max(_ALL_ROWS, _ROWS_PER_CLICK * len(clicked)), MOST_ENTRIES // width)
    keys = pl.DataFrame(np.column_stack([*inputs, history.click, folds]).astype(np.float32))
    if keys.head(2 * most).n_unique() <= most:
        group = keys.select(pl.struct(pl.all()).rank("dense")).to_series().to_numpy() - 1
        if group.max() < most:
            return np.unique(group, return_index=True)[1], np.bincount(group, weight), len(history)
    chances = keep_probabilities(len(history), len(clicked), most)[history.click]
    rows = np.flatnonzero(rng.random(len(history)) < chances)
    weight = weight[rows] / chances[rows]
    clicked = weight[history.click[rows] == 1]
    return rows, weight / (clicked.mean() if len(clicked) else 1.0), len(rows)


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
