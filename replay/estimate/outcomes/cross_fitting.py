"""Cross-fitting: each row is predicted by a fit that never saw its fold.

The outcome model and ``tree``'s scores both come from here, each from its own rows.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from replay.estimate.outcomes.choice import Contest
from replay.estimate.outcomes.regressors import Examples, Fitted
from replay.estimate.resampling import FOLDS


@dataclass(frozen=True)
class CrossFit:
    """A model of one outcome, with a fit for each fold.

    Attributes:
        kind: What the model is called in a report.
        fits: Number k left out fold k. They predict (outcome − ``centre``) / ``scale``.
        bounds: The least and the most that a fit's prediction counts as.
    """

    kind: str
    fits: list[Fitted]
    resources: int
    centre: float
    scale: float
    bounds: tuple[float, float]

    def without(self, fold: int, vectors: np.ndarray, types: np.ndarray) -> np.ndarray:
        """Each row's outcome under each resource, by the fit that left out ``fold``."""
        if not len(types):
            return np.zeros((0, self.resources))
        offers = (np.full(len(types), resource) for resource in range(self.resources))
        predicted = np.column_stack([self.fits[fold](vectors, types, each) for each in offers])
        return self.centre + self.scale * predicted.clip(*self.bounds)

    def held_out(self, folds: np.ndarray, vectors: np.ndarray, types: np.ndarray) -> np.ndarray:
        """The same, each row by the fit that left out its own fold."""
        predicted = np.zeros((len(folds), self.resources))
        for fold in range(FOLDS):
            own = folds == fold
            predicted[own] = self.without(fold, vectors[own], types[own])
        return predicted


def cross_fit(
    rows: Examples, types: int, resources: int, binary: bool, wanted: Any
) -> CrossFit | None:
    """Choose a model as ``--outcome-model`` says, and fit it without each fold in turn. None where
    the features add nothing."""
    centre, scale = (0.0, 1.0) if binary else (rows.target.mean(), rows.target.std() or 1.0)
    rows = rows._replace(
        target=rows.target if binary else (rows.target - centre) / scale,
        weight=rows.weight / unit_weight(rows, binary),
    )
    contest = Contest(rows, types, resources, binary)
    if (model := contest.winner(wanted)) is None:
        return None
    bounds = (1e-7, 1.0) if binary else (rows.target.min(), rows.target.max())
    fits = [contest.fit(model, fold) for fold in range(FOLDS)]
    return CrossFit(model.kind, fits, resources, centre, scale, bounds)


def unit_weight(rows: Examples, binary: bool) -> float:
    """The weight that counts as one row. Weights restore proportions and add no information, so
    where the outcome is a click, it is that of a clicked row."""
    clicked = binary and rows.target.any()
    return float((rows.weight[rows.target == 1] if clicked else rows.weight).mean())
