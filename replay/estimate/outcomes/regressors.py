"""The models that can predict an outcome from a row's features, type and resource."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from replay.features.basis import Basis
from replay.features.encoder import Encoder
from replay.features.regression import MOST_ENTRIES, Regression
from replay.theta.history import keep_probabilities
from replay.utils.errors import InputError
from ulwe.beliefs.model import Model
from ulwe.cloning import seeded_clone
from ulwe.runtime.bridge import describe

# Up to this size of design, and this many informative rows, each fold chooses its own prior. Past
# either, the choice hardly varies, and settles sooner.
_SMALL_DESIGN, _FEW_EVENTS = 1_000_000, 3_000
_MOST_BINS = 255
ON_QUARTER = "on a quarter of the rows"


class Setting(NamedTuple):
    """What is predicted from what. It is ``binary`` for a click."""

    encoder: Encoder
    types: int
    resources: int
    binary: bool


class Examples(NamedTuple):
    """Rows to fit on, ``encoded`` by the setting's encoder. ``target`` is a click, or a reward."""

    encoded: np.ndarray
    type: np.ndarray
    resource: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    fold: np.ndarray

    def take(self, rows: np.ndarray) -> "Examples":
        return Examples(*(part[rows] for part in self))

    def events(self, binary: bool) -> int:
        """How many rows are informative: for a click, those with the rarer outcome."""
        clicks = int(np.count_nonzero(self.target))
        return min(clicks, len(self.target) - clicks) if binary else len(self.target)


@dataclass(frozen=True)
class Fitted:
    """``of(encoded, types, resource)`` is the expected outcome of offering each row its resource.
    ``of_all(encoded, types)`` gives that for every resource, where there is a quicker way."""

    of: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    of_all: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None


class Regressor:
    @property
    def kind(self) -> str:
        """What a report calls it."""
        return type(self).__name__.lower()

    def fitter(self, rows: Examples, setting: Setting) -> Callable[[int], Fitted]:
        """A function that fits the ``rows`` without one fold."""
        return lambda fold: self.fit(rows.take(rows.fold != fold), setting)

    def fit(self, rows: Examples, setting: Setting) -> Fitted:
        raise NotImplementedError


@dataclass(frozen=True)
class Linear(Regressor):
    """The polynomial model, as Θ has it, with the type as one more category. At degree 0 it sees
    only the type."""

    degree: int

    def fitter(self, rows: Examples, setting: Setting) -> Callable[[int], Fitted]:
        encoder = setting.encoder if self.degree else Encoder([])

        def slots(encoded: np.ndarray, types: np.ndarray) -> np.ndarray:
            return np.column_stack([encoded[:, : len(encoder.levels)], types])

        inputs = encoder, slots(rows.encoded, rows.type), setting.resources, self.degree
        basis = Basis.learn(*inputs, rows.events(setting.binary), types=setting.types)
        width = 2 * len(basis.polynomial.families)
        rows = _at_most(rows, MOST_ENTRIES // width, setting.binary)
        blank, contexts = (
            Model.blank(basis.polynomial, setting.resources),
            basis.contexts(slots(*rows[:2])),
        )
        regression = Regression(blank, contexts, rows.resource, rows.target, setting.binary)
        earlier: list[Model] = []
        large = len(rows.fold) * width > _SMALL_DESIGN or rows.events(setting.binary) > _FEW_EVENTS

        def fit_without(fold: int) -> Fitted:
            weight = np.where(rows.fold == fold, 0.0, rows.weight)
            if earlier and large:
                model = regression.fit(weight, earlier[0])
            else:
                earlier.append(model := regression.tuned(weight, 2 if large else 3))

            def of_all(encoded: np.ndarray, types: np.ndarray) -> np.ndarray:
                scores = model.scores(basis.contexts(slots(encoded, types)))
                return expit(scores) if setting.binary else scores

            return Fitted(lambda x, kind, own: of_all(x, kind)[np.arange(len(own)), own], of_all)

        return fit_without


def _at_most(rows: Examples, most: int, binary: bool) -> Examples:
    """A weighted sample, in which clicks come first."""
    if len(rows.fold) <= most:
        return rows
    chances = np.full(len(rows.fold), most / len(rows.fold))
    unit = chances[0]
    if binary:
        by_outcome = keep_probabilities(len(rows.fold), int(rows.target.sum()), most)
        chances, unit = by_outcome[rows.target.astype(int)], by_outcome[1]
    kept = np.random.default_rng(0).random(len(chances)) < chances
    return rows._replace(weight=rows.weight * unit / chances).take(kept)


@dataclass(frozen=True)
class Trees(Regressor):
    """Gradient-boosted trees, stopped early: one model, or with ``apart`` one for each resource."""

    apart: bool = False

    def fit(self, rows: Examples, setting: Setting) -> Fitted:
        if not self.apart:
            return Fitted(_boosted(rows, setting))
        resources = range(setting.resources)
        models = [_boosted(rows.take(rows.resource == each), setting) for each in resources]

        def predict(encoded: np.ndarray, types: np.ndarray, resource: np.ndarray) -> np.ndarray:
            predicted = np.zeros(len(types))
            for each in np.unique(resource):
                own = resource == each
                predicted[own] = models[each](encoded[own], types[own], resource[own])
            return predicted

        return Fitted(predict)


def _boosted(rows: Examples, setting: Setting) -> Callable[..., np.ndarray]:
    from sklearn import ensemble

    if min(np.count_nonzero(rows.target != value) for value in (0, 1)) < 10:
        mean = (rows.weight @ rows.target + 0.1) / (rows.weight.sum() + 1)
        return lambda encoded, types, resource: np.full(len(types), mean)
    levels = np.array([*setting.encoder.levels, setting.types, setting.resources])
    categories, bins = levels > 0, 63 if levels.max() < 63 else _MOST_BINS
    # A category's rarest values share a code. Past so many resources, they count as a number.
    categories[-2:] &= levels[-2:] < _MOST_BINS

    def inputs(*parts: np.ndarray) -> np.ndarray:
        columns = np.column_stack(parts)
        columns[:, categories] = np.minimum(columns[:, categories] + 1, bins - 1)
        return columns

    kind = "Classifier" if setting.binary else "Regressor"
    model = getattr(ensemble, f"HistGradientBoosting{kind}")(
        max_iter=200,
        learning_rate=0.15,
        max_leaf_nodes=15,
        max_bins=bins,
        l2_regularization=12.0,
        categorical_features=categories,
        early_stopping=True,
        n_iter_no_change=8,
        random_state=0,
    )
    columns = inputs(rows.encoded, rows.type, rows.resource)
    for index in np.flatnonzero(~categories):
        columns[:, index] = _coarse(columns[:, index], bins)
    model.fit(columns, rows.target, sample_weight=rows.weight)
    return lambda *parts: _expectation(model, inputs(*parts))


def _coarse(column: np.ndarray, count: int) -> np.ndarray:
    """The nearest of ``count`` quantiles. scikit-learn takes far longer to find weighted ones than
    to grow the trees."""
    ordered = np.sort(column)
    if np.count_nonzero(np.diff(ordered)) < count:
        return column
    centres = ordered[np.linspace(0, len(ordered) - 1, 2 * count + 1).astype(int)[1::2]]
    return centres[((centres[1:] + centres[:-1]) / 2).searchsorted(column)]


@dataclass(frozen=True)
class OnQuarter(Regressor):
    """Another ``model``, as a log of a quarter of the size would have fitted it."""

    model: Regressor

    @property
    def kind(self) -> str:
        return ON_QUARTER

    def fitter(self, rows: Examples, setting: Setting) -> Callable[[int], Fitted]:
        return self.model.fitter(rows.take(np.arange(0, len(rows.fold), 4)), setting)


@dataclass(frozen=True)
class Supplied(Regressor):
    """The user's scikit-learn estimator, on the vector and indicators of the type and resource."""

    estimator: Any = field(default=None, compare=False)

    @property
    def kind(self) -> str:
        return type(self.estimator).__name__

    def fit(self, rows: Examples, setting: Setting) -> Fitted:
        from sklearn.utils.validation import has_fit_parameter

        model = seeded_clone(self.estimator, 0)
        if not (weighted := has_fit_parameter(model, "sample_weight")) and np.ptp(rows.weight):
            # Drawing rows by their weight says the same to a model that takes none.
            size, shares = len(rows.weight), rows.weight / rows.weight.sum()
            rows = rows.take(np.random.default_rng(0).choice(size, size, p=shares))
        weights = {"sample_weight": rows.weight} if weighted else {}

        def inputs(encoded: np.ndarray, types: np.ndarray, resource: np.ndarray) -> np.ndarray:
            indicators = np.eye(setting.types)[types], np.eye(setting.resources)[resource]
            return np.hstack([setting.encoder.vectors(encoded), *indicators])

        self._try(lambda: model.fit(inputs(*rows[:3]), rows.target, **weights))
        return Fitted(lambda *parts: self._try(lambda: _expectation(model, inputs(*parts))))

    @staticmethod
    def _try(work: Any) -> Any:
        try:
            return work()
        except Exception as error:
            raise InputError(f"The outcome model failed: {describe(error)}") from error


def _expectation(model: Any, inputs: np.ndarray) -> np.ndarray:
    if hasattr(model, "predict_proba"):
        predicted = model.predict_proba(inputs) @ np.asarray(model.classes_, float)
    else:
        predicted = np.asarray(model.predict(inputs), float).reshape(len(inputs))
    if not np.isfinite(predicted).all():
        raise ValueError("it predicted a value that is not a finite number")
    return predicted
