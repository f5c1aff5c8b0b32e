"""Giving a customer a type."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

#: From rows and k sets of weights on the terms, shape (k, terms), to scores of shape (rows, k).
Scorer = Callable[[pl.DataFrame, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Types:
    """How a customer gets a type.

    Attributes:
        names: A description of each of the L types.
        combinations: Each type's feature values, or None when types are groups.
        slopes: With ``offsets``, a linear score per type over the terms, shape (terms, L).
            The highest score picks the group, or the type for a combination that is new.
    """

    names: list[str]
    combinations: list[list[Any]] | None
    slopes: Any
    offsets: list[float]

    def assign(self, frame: pl.DataFrame, scores: Scorer, rows: int) -> np.ndarray:
        if len(self.offsets) == 1:
            return np.zeros(rows, np.int16)
        types = self._look_up(frame)
        unknown = np.flatnonzero(types < 0)
        if len(unknown):
            slopes, offsets = np.asarray(self.slopes), np.array(self.offsets)
            scored = scores(frame if len(unknown) == rows else frame[unknown], slopes.T)
            types[unknown] = (scored + offsets).argmax(axis=1)
        return types

    def _look_up(self, frame: pl.DataFrame) -> np.ndarray:
        if self.combinations is None:
            return np.full(len(frame), -1, np.int16)
        keys = frame.rename({name: f"feature {k}" for k, name in enumerate(frame.columns)})
        known = pl.DataFrame(self.combinations, schema=keys.schema, orient="row")
        found = keys.join(
            known.with_row_index("type"),
            on=keys.columns,
            how="left",
            nulls_equal=True,
            maintain_order="left",
        )
        return found["type"].cast(pl.Int16).fill_null(-1).to_numpy(writable=True)
