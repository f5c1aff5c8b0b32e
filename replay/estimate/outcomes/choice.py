"""Choosing the outcome model on held-out rows."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from replay.engine.buckets import FOLDS
from replay.estimate.outcomes.regressors import (
    Examples,
    Fitted,
    Linear,
    OnQuarter,
    Regressor,
    Setting,
    Supplied,
    Trees,
)
from replay.utils.threads import side_by_side

# The fewest informative rows for any model of the features, and for trees.
FEWEST, _FEWEST_FOR_TREES = 30, 150
# Each resource gets trees of its own only if there are this many such rows for each.
_FEWEST_APART = 60
# A row's general level is its mean over at most this many resources.
_LEVEL_RESOURCES = 6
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

    def choose(self, wanted: Any) -> Choice | None:
        """None where the table by type is to serve."""
        rows = self._rows
        if self._events < FEWEST or len(np.unique(rows.fold)) < FOLDS or not np.ptp(rows.target):
            return None
        if not isinstance(wanted, str):
            return Choice(Supplied(wanted))
        if wanted in ("trees", "linear"):
            (best,) = self._best_of(self._trees() if wanted == "trees" else _LINEAR)
            return Choice(best)
        # To miss a weak effect understates a learner more than a needless model flatters it.
        kinds = [_LINEAR, self._trees()] if self._events >= _FEWEST_FOR_TREES else [_LINEAR]
        linear, *others, blind = self._best_of(*kinds, [Linear(degree=0)])
        found = self._loss(linear).sum() < self._loss(blind).sum()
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

    def fit(self, model: Regressor, fold: int) -> Fitted:
        """Fitted without ``fold``."""
        if model not in self._fitters:
            self._fitters[model] = model.fitter(self._rows, self._setting)
        if (model, fold) not in self._fits:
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

    def _loss_of(self, predicted: np.ndarray) -> np.ndarray:
        target = np.concatenate([held.target for held in self._held])
        weight = np.concatenate([held.weight for held in self._held])
        if self._setting.binary:
            return -weight * np.log(np.where(target, predicted, 1 - predicted).clip(1e-6))
        return weight * (target - predicted) ** 2


def _lead(losses: np.ndarray, others: np.ndarray) -> float:
    """By how many standard errors the ``others`` are lower."""
    gain = losses - others
    return float(gain.sum() / max(np.sqrt(len(gain) * gain.var()), 1e-300))


def _log_odds(rates: np.ndarray) -> np.ndarray:
    return logit(rates.clip(1e-6, 1 - 1e-6))
