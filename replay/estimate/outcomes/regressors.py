"""The models that can predict an outcome from a row's features, type and resource."""

import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.special import expit

from replay.utils.errors import InputError
from ulwe.cloning import seeded_clone
from ulwe.runtime.bridge import describe


class Examples(NamedTuple):
    """Rows to fit on. ``target`` is a click, or a reward."""

    vectors: np.ndarray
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


class Fitted(Protocol):
    def __call__(self, vectors: np.ndarray, types: np.ndarray, resource: np.ndarray) -> np.ndarray:
        """The expected outcome of offering each row its ``resource``."""


@dataclass(frozen=True)
class Regressor:
    """For L ``types`` and n ``resources``. It is ``binary`` if it predicts a click."""

    types: int
    resources: int
    binary: bool

    @property
    def kind(self) -> str:
        """What a report calls it."""
        return type(self).__name__.lower()

    def fit(self, rows: Examples) -> Fitted:
        raise NotImplementedError


@dataclass(frozen=True)
class Linear(Regressor):
    """Effects that all resources share, and each one's own departures from them.

    ``by_cell`` and ``by_feature`` are the prior standard deviations of the departures: in log odds,
    or in standard deviations of the reward. Without ``by_feature`` it sees only the types.
    """

    by_cell: float = 0.5
    by_feature: float = 0.0

    def fit(self, rows: Examples) -> Fitted:
        from sklearn.linear_model import LogisticRegression, Ridge

        size, count = rows.vectors.shape[1] if self.by_feature else 0, self.resources
        shared, resource = max(self.by_feature, 0.2), rows.resource[:, None].astype(np.int64)
        # Each row has a few cells of indicators, and its vector twice.
        starts = np.cumsum([0, count, self.types, self.types * count, size, size * count])
        scales = np.repeat([2.0, 1.0, self.by_cell, shared, self.by_feature], np.diff(starts))
        kinds, own = rows.type[:, None].astype(np.int64), np.arange(size)
        places = [
            resource,
            kinds,
            kinds * count + resource,
            np.tile(own, (len(kinds), 1)),
            resource * size + own,
        ]
        columns = np.hstack([place + start for place, start in zip(places, starts, strict=False)])
        values = np.hstack([np.ones((len(kinds), 3)), *[rows.vectors[:, :size]] * 2])
        pointers = np.arange(len(kinds) + 1) * columns.shape[1]
        design = sparse.csr_matrix(
            ((values * scales[columns]).ravel(), columns.ravel(), pointers),
            (len(kinds), starts[-1]),
        )
        model = LogisticRegression(max_iter=300) if self.binary else Ridge(solver="sparse_cg")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a rough fit only loses on the held-out rows
            model.fit(design, rows.target, sample_weight=rows.weight)
        base, by_type, cells, common, slopes = np.split(model.coef_.ravel() * scales, starts[1:-1])
        table = model.intercept_ + base + by_type[:, None] + cells.reshape(-1, count)
        weights = (common + slopes.reshape(count, size)).astype(np.float32)

        def predict(vectors: np.ndarray, types: np.ndarray, resource: np.ndarray) -> np.ndarray:
            score = table[types, resource] + np.einsum(
                "ij,ij->i", vectors[:, :size], weights[resource]
            )
            return expit(score) if self.binary else score

        return predict


@dataclass(frozen=True)
class Trees(Regressor):
    """Gradient-boosted trees, stopped early: one model, or with ``apart`` one for each resource."""

    apart: bool = False

    def fit(self, rows: Examples) -> Fitted:
        if not self.apart:
            return self._fit(rows)
        models = [self._fit(rows.take(rows.resource == each)) for each in range(self.resources)]

        def predict(vectors: np.ndarray, types: np.ndarray, resource: np.ndarray) -> np.ndarray:
            predicted = np.zeros(len(types))
            for each in np.unique(resource):
                own = resource == each
                predicted[own] = models[each](vectors[own], types[own], resource[own])
            return predicted

        return predict

    def _fit(self, rows: Examples) -> Fitted:
        from sklearn import ensemble

        if min(np.count_nonzero(rows.target != value) for value in (0, 1)) < 10:
            mean = (rows.weight @ rows.target + 0.1) / (rows.weight.sum() + 1)
            return lambda vectors, types, resource: np.full(len(types), mean)
        kind = "Classifier" if self.binary else "Regressor"
        categories = rows.vectors.shape[1] + np.flatnonzero(
            [self.types < 256, self.resources < 256]
        )
        bins = 63 if max(self.types, self.resources) < 64 else 255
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
        columns = [_coarse(column, bins) for column in rows.vectors.T]
        inputs = np.column_stack([*columns, rows.type, rows.resource])
        model.fit(inputs, rows.target, sample_weight=rows.weight)
        return lambda *inputs: _expectation(model, np.column_stack(inputs))


def _coarse(column: np.ndarray, count: int) -> np.ndarray:
    """The nearest of ``count`` quantiles. scikit-learn takes far longer to find weighted ones than
    to grow the trees."""
    ordered = np.sort(column)
    if np.count_nonzero(np.diff(ordered)) < count:
        return column
    centres = ordered[np.linspace(0, len(ordered) - 1, 2 * count + 1).astype(int)[1::2]]
    return centres[((centres[1:] + centres[:-1]) / 2).searchsorted(column)]


@dataclass(frozen=True)
class Supplied(Regressor):
    """The user's scikit-learn estimator, on the vector and indicators of the type and resource."""

    estimator: Any = field(default=None, compare=False)

    @property
    def kind(self) -> str:
        return type(self.estimator).__name__

    def fit(self, rows: Examples) -> Fitted:
        from sklearn.utils.validation import has_fit_parameter

        model = seeded_clone(self.estimator, 0)
        if not (weighted := has_fit_parameter(model, "sample_weight")) and np.ptp(rows.weight):
            # Drawing rows by their weight says the same to a model that takes none.
            size, shares = len(rows.weight), rows.weight / rows.weight.sum()
            rows = rows.take(np.random.default_rng(0).choice(size, size, p=shares))
        weights = {"sample_weight": rows.weight} if weighted else {}
        self._try(lambda: model.fit(self._inputs(*rows[:3]), rows.target, **weights))
        return lambda *inputs: self._try(lambda: _expectation(model, self._inputs(*inputs)))

    def _inputs(self, vectors: np.ndarray, types: np.ndarray, resource: np.ndarray) -> np.ndarray:
        return np.hstack([vectors, np.eye(self.types)[types], np.eye(self.resources)[resource]])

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
