"""Cross-fitting: each row is predicted by a fit that never saw its fold.

The outcome model and ``tree``'s scores both come from here, each from its own rows.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from replay.engine.buckets import FOLDS
from replay.estimate.outcomes.choice import Contest
from replay.estimate.outcomes.regressors import Asked, Examples, Fitted, Regressor, Setting
from replay.estimate.outcomes.unlearnt import PartErrors
from replay.utils.threads import side_by_side


@dataclass(frozen=True)
class CrossFit:
    """A model of one outcome, with a fit for each fold.

    Attributes:
        kind: What the model is called in a report.
        fits: Number k left out fold k. They predict (outcome − ``centre``) / ``scale``.
        bounds: The least and the most that a fit's prediction counts as.
        jobs: How many of the fits may predict at a time.
        rival: The ``Choice``'s, if that was asked for.
    """

    kind: str
    fits: list[Fitted]
    centre: float
    scale: float
    bounds: tuple[float, float]
    jobs: int
    rival: "CrossFit | None" = None

    def without(self, fold: int, asked: Asked) -> np.ndarray:
        """Each pair's outcome, by the fit that left out ``fold``."""
        if not len(asked.type):
            return np.zeros(0)
        return self.centre + self.scale * self.fits[fold](asked).clip(*self.bounds)

    def by_each_fold(self, asked: Asked) -> np.ndarray:
        """The same by every fit, shape (folds, pairs)."""
        return np.array(side_by_side(partial(self.without, asked=asked), range(FOLDS), self.jobs))

    def held_out(self, folds: np.ndarray, asked: Asked) -> np.ndarray:
        """The same, each row's by the fit that left out its own fold."""
        predicted = np.zeros(len(asked.pairs))

        def fill(fold: int) -> None:
            own = np.flatnonzero(folds == fold)
            predicted[asked.candidates.entries_of(own)] = self.without(fold, asked.take(own))

        side_by_side(fill, range(FOLDS), self.jobs)
        return predicted


class CrossFitter:
    """Chooses a model of one outcome as ``--outcome-model`` says."""

    def __init__(self, rows: Examples, setting: Setting, wanted: Any, jobs: int = 1):
        binary, target = setting.binary, rows.target
        self._jobs = jobs if isinstance(wanted, str) else 1  # a user's model may not bear threads
        self._centre = 0.0 if binary else target.mean()
        self._scale = 1.0 if binary else target.std() or 1.0
        rows = rows._replace(
            target=target if binary else (target - self._centre) / self._scale,
            weight=rows.weight / unit_weight(rows, binary),
        )
        self._bounds = (1e-7, 1.0) if binary else (rows.target.min(), rows.target.max())
        self._contest = Contest(rows, setting, self._jobs)
        self._choice = self._contest.choose(wanted)
        self.can_tell = self._contest.can_tell

    def fitted(self, with_rival: bool = False) -> CrossFit | None:
        """Without each fold in turn. None where the features add nothing."""
        if (choice := self._choice) is None:
            return None
        rival = self._each_fold(choice.rival) if with_rival and choice.rival else None
        return replace(self._each_fold(choice.winner), rival=rival)

    def _each_fold(self, model: Regressor) -> CrossFit:
        fits = self._contest.fit_each_fold(model)
        return CrossFit(model.kind, fits, self._centre, self._scale, self._bounds, self._jobs)

    def errors(self, asked: Asked) -> PartErrors | None:
        """As ``Contest.errors``, in the outcome's own units."""
        errors, scale = self._contest.errors(self._choice, asked), self._scale
        return errors and PartErrors(scale * errors.likely, scale * errors.widest)


def unit_weight(rows: Examples, binary: bool) -> float:
    """The weight that counts as one row. Weights restore proportions and add no information, so
    where the outcome is a click, it is that of a clicked row."""
    clicked = binary and rows.target.any()
    return float((rows.weight[rows.target == 1] if clicked else rows.weight).mean())
