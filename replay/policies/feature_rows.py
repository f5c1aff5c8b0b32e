"""The features of each arrival, as a plug-in reads them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from replay.utils.phrases import listed


@dataclass(frozen=True)
class FeatureRows:
    """Call it with a step. ``rows`` maps steps to rows of ``frame`` where the two differ. For
    batches it has each step's type, and its ``pattern`` if that picks its row of
    ``eligibility``."""

    frame: pl.DataFrame = field(default_factory=pl.DataFrame)
    rows: np.ndarray | None = None
    types: np.ndarray = field(default_factory=lambda: np.zeros(0))
    eligibility: np.ndarray = field(default_factory=lambda: np.ones((1, 1), bool))
    pattern: np.ndarray = field(default_factory=lambda: np.zeros(0))
    _lists: dict[str, list[Any]] = field(default_factory=dict)

    def __call__(self, step: int) -> Mapping[str, Any]:
        return _Row(self, step if self.rows is None else self.rows[step])

    def batch(self, steps: np.ndarray) -> tuple[np.ndarray, pl.DataFrame, np.ndarray]:
        rows = steps if self.rows is None else self.rows[steps]
        pattern = self.pattern[steps] if len(self.pattern) else np.zeros(len(steps), int)
        frame = self.frame[rows] if self.frame.width else self.frame
        return self.types[steps], frame, self.eligibility[pattern]

    def notes(self) -> list[str]:
        names = numbers_as_text(self.frame)
        note = f"Python policies get {listed(names)} as text: compare with '7', not with 7."
        return [note] if names else []

    def values(self, name: str) -> list[Any]:
        """A column as a list, which is far quicker to index. It is made when first read."""
        if name not in self._lists:
            if name not in self.frame.columns:
                raise KeyError(f"{name} is not among the features {self.frame.columns}")
            self._lists[name] = self.frame.get_column(name).to_list()
        return self._lists[name]


def numbers_as_text(frame: pl.DataFrame) -> list[str]:
    """The columns of whole numbers that the log keeps as text, because they are ids."""
    return [
        column.name
        for column in frame.iter_columns()
        if column.dtype == pl.String and column.str.contains(r"^-?\d{1,18}$").all()
    ]


class _Row(Mapping[str, Any]):
    __slots__ = ("_features", "_row")

    def __init__(self, features: FeatureRows, row: int):
        self._features, self._row = features, row

    def __getitem__(self, name: str) -> Any:
        return self._features.values(name)[self._row]

    def __iter__(self) -> Iterator[str]:
        return iter(self._features.frame.columns)

    def __len__(self) -> int:
        return self._features.frame.width

    def __repr__(self) -> str:
        return repr(dict(self))
