"""The replay window as flat arrays, one entry per step."""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from replay.engine.mapping import let_go, mapped
from replay.utils.errors import InputError
from ulwe._kernels import Record, kernel

CHUNK_STEPS = 1 << 20
# A chunk is shorter if its matrices have more numbers than this for each step.
_USUAL_WIDTH = 16
_PIECE_BYTES = 1 << 23
DTYPES = {
    "type": np.uint8,
    "resource": np.int16,
    "click": np.uint8,
    "propensity": np.float64,
    "bucket": np.uint16,
    "pattern": np.int32,
    "row": np.int64,
    "weight": np.float64,
    "share": np.float64,
    "reward": np.float64,
    "user": np.int32,
    "unit": np.int32,
    "scored": np.uint8,
    "segment": np.uint8,
    "paid": np.float64,
    "slot": np.uint8,
}
#: What a per-row model may predict: the click, and the reward and the cost without and with one.
PARTS, COST_PARTS = ("rate", "missed", "clicked"), ("paid_missed", "paid_clicked")


class Matrix(NamedTuple):
    """A row of ``width`` single-precision numbers for each step, in memory or in a file."""

    stored: np.ndarray | Path
    width: int


class Chunk(Record):
    """Steps from ``start`` on. A column that the log does not have is empty.

    A row of weight w stands for w arrivals, and a learner must see that many. So it fills about
    w steps, which hold its ``row`` number, its ``weight``, and each an equal ``share`` of it.
    Caps go by ``user``. A step's ``bucket`` is that of its ``unit``, or else of its row.
    ``scored`` is how often a step counts as evidence, where some units are kept for Θ.
    ``segment`` is its bin of the feature that results are broken down by. ``paid`` is its
    logged cost, and ``slot`` its place on a page, from 0.

    The last five are a per-row outcome model's predictions, shape (steps, n).
    """

    start: int
    type: np.ndarray
    resource: np.ndarray
    click: np.ndarray
    propensity: np.ndarray
    bucket: np.ndarray
    pattern: np.ndarray
    row: np.ndarray
    weight: np.ndarray
    share: np.ndarray
    reward: np.ndarray
    user: np.ndarray
    unit: np.ndarray
    scored: np.ndarray
    segment: np.ndarray
    paid: np.ndarray
    slot: np.ndarray
    rate: np.ndarray
    missed: np.ndarray
    clicked: np.ndarray
    paid_missed: np.ndarray
    paid_clicked: np.ndarray


@kernel
def share_of(chunk: Chunk, index: int) -> float:
    """How many arrivals a step stands for."""
    return chunk.share[index] if len(chunk.share) else 1.0


@kernel
def scored_of(chunk: Chunk, index: int) -> float:
    return float(chunk.scored[index]) if len(chunk.scored) else 1.0


@kernel
def reward_of(chunk: Chunk, index: int) -> float:
    return chunk.reward[index] if len(chunk.reward) else float(chunk.click[index])


@dataclass(frozen=True)
class Tape:
    """``columns`` are arrays or files. ``eligibility`` has shape (patterns, n), and ``unseen``
    counts, for each of Θ's features, the rows with a value that is new to it. ``clicks``
    counts the clicked rows, and ``click_weight`` is the typical weight of one. Users are numbered
    below ``users``, and units below ``units``, which is 0 if rows are independent. In a log of
    pages without another unit, each page is one. ``silent`` marks the eligible resources of each
    pattern that the log says nothing of."""

    rows: int
    steps: int
    types: int
    eligibility: np.ndarray
    columns: dict[str, np.ndarray | Path]
    unseen: np.ndarray
    clicks: int = 0
    click_weight: float = 1.0
    users: int = 0
    segments: int = 0
    matrices: dict[str, Matrix] = field(default_factory=dict)
    silent: np.ndarray | None = None
    units: int = 0

    @property
    def logged(self) -> np.ndarray:
        """For each pattern, the resources that the log could have shown."""
        return self.eligibility if self.silent is None else self.eligibility & ~self.silent

    @property
    def has_rewards(self) -> bool:
        """Whether rewards are amounts, and not just the clicks."""
        return "reward" in self.columns

    @property
    def has_costs(self) -> bool:
        return "paid" in self.columns

    def without_row_model(self) -> "Tape":
        return replace(self, matrices={})

    def of_costs(self) -> "Tape":
        """With the costs in place of the rewards, so that they are estimated in the same way."""
        parts = zip(PARTS[1:], COST_PARTS, strict=True)
        matrices = {name: self.matrices[own] for name, own in parts if own in self.matrices}
        columns = self.columns | {"reward": self.columns["paid"]}
        return replace(self, columns=columns, matrices=matrices)

    def column(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """A read-only view. One that the tape lacks has no rows."""
        return self._view(self.columns.get(name), DTYPES[name], (), start, stop)

    def matrix(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """As ``column``."""
        stored, width = self.matrices.get(name, (None, 0))
        return self._view(stored, np.float32, (width,), start, stop)

    def _view(
        self, stored: Any, dtype: Any, shape: tuple[int, ...], start: int, stop: int | None
    ) -> np.ndarray:
        if isinstance(stored, Path):
            size = (self.steps if stop is None else stop) - start
            return mapped(stored, dtype, start, (size, *shape), lasting=stop is None)
        view = np.empty((0, *shape), dtype) if stored is None else stored[start:stop]
        view.flags.writeable = False
        return view

    @property
    def width(self) -> int:
        """The matrices' numbers for each step."""
        return sum(each.width for each in self.matrices.values())

    def with_matrices(self, blocks: Iterable[dict[str, np.ndarray]], folder: Path) -> "Tape":
        """Add matrices, from blocks that hold the replay window's rows in turn."""
        added, row = {}, 0
        with ExitStack() as stack:
            files: dict[str, BinaryIO] = {}
            for block in blocks:
                size = len(next(iter(block.values())))
                if not files:
                    _require_room(self.steps * sum(v.shape[1] * 4 for v in block.values()), folder)
                repeats = np.diff(self.first_steps(np.arange(row, (row := row + size) + 1)))
                for name, values in block.items():
                    if name not in files:
                        files[name] = stack.enter_context((folder / name).open("wb"))
                        added[name] = Matrix(folder / name, values.shape[1])
                    steps = values.repeat(repeats, axis=0) if "row" in self.columns else values
                    files[name].write(np.ascontiguousarray(steps, np.float32).data)
        tape = replace(self, matrices=self.matrices | added)
        return tape.in_memory() if tape.is_short else tape

    @property
    def is_short(self) -> bool:
        """Whether it is held in memory."""
        return self.steps <= min(4 * CHUNK_STEPS, _USUAL_WIDTH * CHUNK_STEPS // max(self.width, 1))

    def chunks(
        self, start: int = 0, stop: int | None = None, most: int | None = None
    ) -> Iterator[Chunk]:
        stop = self.steps if stop is None else stop
        size = min(most or CHUNK_STEPS, max(CHUNK_STEPS // (1 + self.width // _USUAL_WIDTH), 1))
        for first in range(start, stop, size):
            let_go()
            last = min(first + size, stop)
            columns = (self.column(name, first, last) for name in DTYPES)
            matrices = (self.matrix(name, first, last) for name in PARTS + COST_PARTS)
            yield Chunk(first, *columns, *matrices)

    def blocks(self, count: int, most: int | None = None) -> Iterator[tuple[int, Chunk]]:
        """Chunks, each with the number of the time block that it lies in."""
        for block in range(count):
            start, stop = block * self.steps // count, (block + 1) * self.steps // count
            for chunk in self.chunks(start, stop, most):
                yield block, chunk

    def first_steps(self, rows: np.ndarray) -> np.ndarray:
        """The step at which each of these rows of the replay window starts."""
        return self.column("row").searchsorted(rows) if "row" in self.columns else rows

    def rows_of(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The row of the replay window behind each step."""
        if "row" in self.columns:
            return self.column("row", start, stop)
        return np.arange(start, self.steps if stop is None else stop)

    def in_memory(self) -> "Tape":
        def held(stored: np.ndarray | Path, view: np.ndarray) -> np.ndarray:
            return np.array(view) if isinstance(stored, Path) else stored

        columns: Any = {name: held(each, self.column(name)) for name, each in self.columns.items()}
        matrices = {
            name: each._replace(stored=held(each.stored, self.matrix(name)))
            for name, each in self.matrices.items()
        }
        return replace(self, columns=columns, matrices=matrices)

    def kept_in(self, folder: Path) -> "Tape":
        """The tape as it is read from a folder that holds its ``contents``."""
        columns: Any = {name: folder / name for name in self.columns}
        matrices = {
            name: each._replace(stored=folder / name) for name, each in self.matrices.items()
        }
        return replace(self, columns=columns, matrices=matrices)

    def contents(self) -> Iterator[tuple[str, bytes]]:
        """Each file's name with the next piece of it."""
        for name in [*self.columns, *self.matrices]:
            read = self.matrix if name in self.matrices else self.column
            size = _PIECE_BYTES // read(name, 0, 1).nbytes
            for start in range(0, self.steps, size):
                yield name, read(name, start, min(start + size, self.steps)).tobytes()


def _require_room(size: int, folder: Path) -> None:
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"Replaying with features needs {size / 1e9:,.1f} GB of disk in {folder}, which has "
            f"{free / 1e9:,.1f} GB free. Choose another --workspace, name fewer --features, or use "
            "--outcome-model types."
        )
