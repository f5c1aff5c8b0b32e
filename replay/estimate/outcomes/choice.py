"""Choosing the outcome model on held-out rows."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from replay.engine.buckets import FOLDS
from replay.estimate.outcomes.misfit import misfit_of
from replay.estimate.outcomes.regressors import (
    Asked,
    Examples,
    Fitted,
    Linear,
    OnQuarter,
    Posterior,
    Regressor,
    Setting,
    Supplied,
    Trees,
)
from replay.estimate.outcomes.unlearnt import PartErrors
from replay.utils.threads import side_by_side

# The fewest informative rows for any model of the features, and for trees.
FEWEST, _FEWEST_FOR_TREES = 30, 150
# Each resource gets trees of its own only if there are this many such rows for each.
_FEWEST_APART = 60
# A row's general level is its mean over at most this many resources.
_LEVEL_RESOURCES = 6
# A sign that the polynomial model is short counts from the first number of standard errors, and
# what it lacks may be the second number above its estimate.
_SHOWN, _REACH = 2.5, 2.0
# A long log shows any misfit. One with less variance than this only raises the upper end.
_SLIGHT = 0.03
# The posterior is drawn from so often.
_DRAWS = 8
_LINEAR = Linear(degree=2), Linear(degree=1)


class Choice(NamedTuple):
    """The model that teaches, and a ``rival`` that shows how much that choice matters: one of
    another kind that the log cannot rule out, or else the same trees on fewer rows."""

    winner: Regressor
    rival: Regressor | None = None


class Contest:
    """Judges models on the same held-out rows, and keeps their fits."""

    def __init__(self, rows: Examples, setting: Setting, jobs: int = 1):
        self._rows, self._setting, self._jobs = rows, setting, jobs
        self._events = rows.events(setting.binary)
        folds = FOLDS if self._events < 1_000 else 2 if self._events < 5_000 else 1
        self._held = [rows.take(rows.fold == fold) for fold in range(folds)]
        self._fitters: dict[Regressor, Callable[[int], Fitted]] = {}
        self._fits: dict[tuple[Regressor, int], Fitted] = {}
        self._predictions: dict[Regressor, np.ndarray] = {}

    @property
    def can_tell(self) -> bool:
        """Whether the rows are enough for any model of the features."""
        rows = self._rows
        varies = self._events >= FEWEST and np.ptp(rows.target) > 0
        return bool(varies) and len(np.unique(rows.fold)) == FOLDS

    def choose(self, wanted: Any) -> Choice | None:
        """None where the table by type is to serve."""
        if not self.can_tell:
            return None
        if not isinstance(wanted, str):
            return Choice(Supplied(wanted))
        if wanted in ("trees", "linear"):
            (best,) = self._best_of(self._trees() if wanted == "trees" else _LINEAR)
            return Choice(best)
        # To miss a weak effect understates a learner more than a needless model flatters it.
        kinds = [_LINEAR, self._trees()] if self._events >= _FEWEST_FOR_TREES else [_LINEAR]
        linear, *others, blind = self._best_of(*kinds, [Linear(degree=0)])
        found = self._total_loss(linear) < self._total_loss(blind)
        if not (found or self._setting.traits.are_names):
            linear, found = blind, True  # the table knows nothing of attributes
        if not others:
            return Choice(linear) if found else None
        trees = others[0]
        if not found:
            return Choice(trees) if _lead(self._loss(blind), self._loss(trees)) > 1 else None
        lead = _lead(*self._losses_of_differences(linear, trees))
        winner, rival = (trees, linear) if lead > 1 else (linear, trees)
        if abs(lead) < 2:
            return Choice(winner, rival)
        # Unlike the linear model, trees may be far from what more rows would make of them.
        return Choice(winner, OnQuarter(winner) if winner is trees else None)

    def errors(self, choice: Choice | None, asked: Asked) -> PartErrors | None:
        """What the polynomial model leaves open of these pairs. None where that is not all that is
        unlearnt, since another kind of model finds more."""
        if choice and not isinstance(choice.winner, Linear):
            return None
        posterior, rows = self.fit(_LINEAR[0], 0), self._rows
        assert isinstance(posterior, Posterior)
        misfits = misfit_of(rows, self._setting, posterior(rows.asked(self._setting.traits)))
        lacks = any(each.is_shown(_SHOWN) and each.value > _SLIGHT for each in misfits)
        if lacks or self._trees_add() > _SHOWN:
            return None
        misfit = sum(max(each.value, 0.0) for each in misfits)
        misfit += _REACH * math.hypot(*(each.error for each in misfits))
        likely, usual = (
            x.errors(asked, _DRAWS) for x in (posterior.by_the_data_alone(), posterior)
        )
        widest = max(likely, usual, key=np.var)
        widest = widest + math.sqrt(misfit) * np.random.default_rng(1).normal(size=widest.shape)
        # Where the features add nothing on held-out rows, the likeliest reading is just that.
        return PartErrors(likely if choice else 0 * likely, widest)

    def _trees_add(self) -> float:
        """By how many standard errors the best trees predict what the polynomial model misses on
        held-out rows, beyond any curve in its own score. Trees that are the poorer model can still
        have found what it lacks."""
        trees, linear = (
            min((x for x in kind if x in self._predictions), key=self._total_loss, default=None)
            for kind in (self._trees(), _LINEAR)
        )
        if trees is None or linear is None:
            return 0.0
        target, weight = self._held_outcomes()
        link = _log_odds if self._setting.binary else np.asarray
        predicted, theirs = self._logged(linear), link(self._logged(trees))
        roots = np.sqrt(weight * (predicted * (1 - predicted) if self._setting.binary else 1.0))
        curves = np.vander(link(predicted), 3)
        new = theirs - curves @ np.linalg.lstsq(roots[:, None] * curves, roots * theirs)[0]
        return _lead(weight * (target - predicted) * new, np.zeros(1)) if np.ptp(theirs) else 0.0

    def fit(self, model: Regressor, fold: int) -> Fitted:
        """Fitted without ``fold``."""
        if (model, fold) not in self._fits:
            if model not in self._fitters:
                self._fitters[model] = model.fitter(self._rows, self._setting)
            self._fits[model, fold] = self._fitters[model](fold)
        return self._fits[model, fold]

    def fit_each_fold(self, model: Regressor) -> list[Fitted]:
        """The first may choose a prior for the others."""
        first = self.fit(model, 0)
        return [first, *side_by_side(partial(self.fit, model), range(1, FOLDS), self._jobs)]

    def _trees(self) -> list[Regressor]:
        traits = self._setting.traits
        apart = traits.are_names and 1 < traits.resources <= self._events / _FEWEST_APART
        return [Trees(apart=True), Trees()] if apart else [Trees()]

    def _best_of(self, *kinds: Sequence[Regressor]) -> list[Regressor]:
        """Of each kind. The simplest comes last in it, and wins a tie."""
        models = [model for kind in kinds for model in kind]
        losses = dict(zip(models, side_by_side(self._loss, models, self._jobs), strict=True))
        best = [min(reversed(kind), key=lambda model: losses[model].sum()) for kind in kinds]
        for model in set(models) - set(best):
            del self._fitters[model]  # its design may be large
        return best

    def _losses_of_differences(self, *models: Regressor) -> list[np.ndarray]:
        """Each model's loss once all are given the same general level for each row.

        Most of a plain loss can be about how keen a customer is, which is the same whatever is
        offered. A learner lives on the differences between resources.
        """
        link, inverse = (_log_odds, expit) if self._setting.binary else (np.asarray, np.asarray)
        last = self._setting.traits.resources - 1
        some = np.unique(np.linspace(0, last, _LEVEL_RESOURCES).astype(int))
        levels = np.array([np.mean([link(self._predict(m, k)) for k in some], 0) for m in models])
        return [
            self._loss_of(inverse(link(self._logged(model)) - level + levels.mean(axis=0)))
            for model, level in zip(models, levels, strict=True)
        ]

    def _predict(self, model: Regressor, resource: int | None) -> np.ndarray:
        """On the held-out rows, for this resource or else the logged one."""
        parts = []
        for fold, held in enumerate(self._held):
            offered = held.resource if resource is None else np.full(len(held.type), resource)
            asked = held._replace(resource=offered).asked(self._setting.traits)
            parts.append(self.fit(model, fold)(asked))
        return np.concatenate(parts)

    def _logged(self, model: Regressor) -> np.ndarray:
        if model not in self._predictions:
            self._predictions[model] = self._predict(model, None)
        return self._predictions[model]

    def _loss(self, model: Regressor) -> np.ndarray:
        return self._loss_of(self._logged(model))

    def _total_loss(self, model: Regressor) -> float:
        return float(self._loss(model).sum())

    def _held_outcomes(self) -> tuple[np.ndarray, np.ndarray]:
        """The held-out rows' targets and weights."""
        target = np.concatenate([held.target for held in self._held])
        return target, np.concatenate([held.weight for held in self._held])

    def _loss_of(self, predicted: np.ndarray) -> np.ndarray:
        target, weight = self._held_outcomes()
        if self._setting.binary:
            return -weight * np.log(np.where(target, predicted, 1 - predicted).clip(1e-6))
        return weight * (target - predicted) ** 2


def _lead(losses: np.ndarray, others: np.ndarray) -> float:
    """By how many standard errors the ``others`` are lower."""
    gain = losses - others
    return float(gain.sum() / max(np.sqrt(len(gain) * gain.var()), 1e-300))


def _log_odds(rates: np.ndarray) -> np.ndarray:
    return logit(rates.clip(1e-6, 1 - 1e-6))
