"""Choosing the outcome model on held-out rows."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from replay.estimate.outcomes.regressors import Examples, Fitted, Linear, Regressor, Supplied, Trees
from replay.estimate.resampling import FOLDS

_BY_CELL = (0.15, 0.5, 1.5)
_BY_FEATURE = (0.05, 0.12, 0.3, 0.75, 2.0, 5.0, 12.0)
# The fewest informative rows for any model of the features, and for trees.
FEWEST, _FEWEST_FOR_TREES = 30, 150
# Each resource gets trees of its own only if there are this many such rows for each.
_FEWEST_APART = 60


class Contest:
    """Judges models on the same held-out rows, and keeps their fits."""

    def __init__(self, rows: Examples, types: int, resources: int, binary: bool):
        self._rows, self._sizes = rows, (types, resources, binary)
        self.events = rows.events(binary)
        self._folds = range(FOLDS if self.events < 1_000 else 2 if self.events < 5_000 else 1)
        self._fits: dict[tuple[Regressor, int], Fitted] = {}
        self._losses: dict[Regressor, np.ndarray] = {}

    def winner(self, wanted: Any) -> Regressor | None:
        """None where the table by type is to serve."""
        if (
            self.events < FEWEST
            or len(np.unique(self._rows.fold)) < FOLDS
            or not np.ptp(self._rows.target)
        ):
            return None
        if not isinstance(wanted, str):
            return Supplied(*self._sizes, wanted)
        if wanted == "trees":
            return self._trees()
        blind = self._best(Linear(*self._sizes, by_cell=size) for size in _BY_CELL)
        best = self._best(replace(blind, by_feature=size) for size in _BY_FEATURE)
        if wanted == "linear":
            return best
        if self.events >= _FEWEST_FOR_TREES and self._beats(trees := self._trees(), best):
            best = trees
        # To miss a weak effect understates a learner more than a needless model flatters it.
        return best if self._loss(best).sum() < self._loss(blind).sum() else None

    def fit(self, model: Regressor, fold: int) -> Fitted:
        """Fitted without ``fold``."""
        if (key := (model, fold)) not in self._fits:
            self._fits[key] = model.fit(self._rows.take(self._rows.fold != fold))
        return self._fits[key]

    def _trees(self) -> Regressor:
        models, resources = [Trees(*self._sizes)], self._sizes[1]
        if resources > 1 and self.events >= _FEWEST_APART * resources:
            models.append(Trees(*self._sizes, apart=True))
        return self._best(models)

    def _best(self, models: Iterable[Any]) -> Any:
        """Go through ever freer models until one is worse than the one before."""
        best = None
        for model in models:
            if best is not None and self._loss(model).sum() > self._loss(best).sum():
                break
            best = model
        return best

    def _beats(self, model: Regressor, other: Regressor) -> bool:
        """By more than one standard error."""
        gain = self._loss(other) - self._loss(model)
        return bool(gain.sum() > np.sqrt(len(gain) * gain.var()))

    def _loss(self, model: Regressor) -> np.ndarray:
        if model not in self._losses:
            parts = []
            for fold in self._folds:
                held = self._rows.take(self._rows.fold == fold)
                predicted = self.fit(model, fold)(*held[:3])
                loss = (held.target - predicted) ** 2
                if model.binary:
                    loss = -np.log(np.where(held.target, predicted, 1 - predicted).clip(1e-6))
                parts.append(held.weight * loss)
            self._losses[model] = np.concatenate(parts)
        return self._losses[model]
