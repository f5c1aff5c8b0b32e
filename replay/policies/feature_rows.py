"""The features of each arrival, as a plug-in reads them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from replay.logs.lists import Lists
from replay.utils.phrases import listed

_HELD_PIECES = 3


@dataclass(frozen=True)
class FeatureTable:
    """The replay window's features, in ``pieces`` of ``size`` rows. Only a few of those that are
    files are in memory at a time. ``ids`` are the columns of whole numbers kept as text."""

    pieces: Sequence[pl.DataFrame | Path] = ()
    size: int = 2**62
    ids: Sequence[str] = ()
    _held: dict[int, "_Piece"] = field(default_factory=dict, init=False)

    @classmethod
    def written(cls, frames: Iterable[pl.DataFrame], folder: Path) -> "FeatureTable":
        pieces: list[Path] = []
        ids: list[str] = []
        size = 1
        for number, frame in enumerate(each for each in frames if each.width):
            frame.write_ipc(path := folder / f"features-{number}")
            ids = numbers_as_text(frame.select(ids) if pieces else frame)
            pieces, size = [*pieces, path], max(size, len(frame))
        return cls(pieces, size, ids) if pieces else cls()

    def kept_in(self, folder: Path) -> "FeatureTable":
        """The table as it is read from a folder that holds its ``contents``."""
        return replace(self, pieces=[folder / path.name for path in self._files])

    def contents(self) -> Iterator[tuple[str, bytes]]:
        return ((path.name, path.read_bytes()) for path in self._files)

    @property
    def _files(self) -> list[Path]:
        return [each for each in self.pieces if isinstance(each, Path)]

    def piece(self, number: int) -> "_Piece":
        if (piece := self._held.get(number)) is None:
            stored = self.pieces[number] if self.pieces else pl.DataFrame()
            piece = _Piece(pl.read_ipc(stored.read_bytes()) if isinstance(stored, Path) else stored)
            for old in list(self._held)[: 1 - _HELD_PIECES]:
                self._held.pop(old, None)
            self._held[number] = piece
        return piece

    def take(self, rows: np.ndarray) -> pl.DataFrame:
        """These rows, which are in order."""
        if not self.pieces or not self.piece(rows[0] // self.size).frame.width:
            return pl.DataFrame()
        parts = np.split(rows, np.flatnonzero(np.diff(rows // self.size)) + 1)
        return pl.concat(self.piece(at[0] // self.size).frame[at % self.size] for at in parts)

    def notes(self) -> list[str]:
        note = f"Python policies get {listed(self.ids)} as text: compare with '7', not with 7."
        return [note] if self.ids else []


@dataclass(frozen=True)
class FeatureRows:
    """Call it with a step. Each step has one of ``types``. Unless they are empty, it also has one
    of the table's ``rows``, and a ``pattern`` that picks one of the ``lists``."""

    table: FeatureTable
    types: np.ndarray
    lists: Lists
    rows: np.ndarray = field(default_factory=lambda: np.zeros(0))
    pattern: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __call__(self, step: int) -> Mapping[str, Any]:
        number, row = divmod(int(self.rows[step]) if len(self.rows) else step, self.table.size)
        return _Row(self.table.piece(number), row)

    def batch(self, steps: np.ndarray) -> tuple[np.ndarray, pl.DataFrame, np.ndarray]:
        frame = self.table.take(self.rows[steps] if len(self.rows) else steps)
        pattern = self.pattern[steps] if len(self.pattern) else np.zeros(len(steps), int)
        return self.types[steps], frame, self.lists.take(pattern).table()


def numbers_as_text(frame: pl.DataFrame) -> list[str]:
    """The columns of whole numbers that the log keeps as text, because they are ids."""
    return [
        column.name
        for column in frame.iter_columns()
        if column.dtype == pl.String and column.str.contains(r"^-?\d{1,18}$").all()
    ]


class _Piece(dict[str, list[Any]]):
    """A frame's columns as lists, which are far quicker to index. Each is made when first read."""

    def __init__(self, frame: pl.DataFrame):
        self.frame = frame

    def __missing__(self, name: str) -> list[Any]:
        if name not in self.frame.columns:
            raise KeyError(f"{name} is not among the features {self.frame.columns}")
        return self.setdefault(name, self.frame.get_column(name).to_list())


class _Row(Mapping[str, Any]):
    __slots__ = ("_piece", "_row")

    def __init__(self, piece: _Piece, row: int):
        self._piece, self._row = piece, row

    def __getitem__(self, name: str) -> Any:
        return self._piece[name][self._row]

    def __iter__(self) -> Iterator[str]:
        return iter(self._piece.frame.columns)

    def __len__(self) -> int:
        return self._piece.frame.width

    def __repr__(self) -> str:
        return repr(dict(self))
