"""The replay window as flat arrays, one entry per step."""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from replay.engine.mapping import let_go, mapped
from replay.logs.lists import Lists
from replay.utils.errors import InputError
from ulwe._kernels import Record, kernel

CHUNK_STEPS = 1 << 20
# A chunk is shorter if its matrices have more numbers than this for each step.
_USUAL_WIDTH = 16
_PIECE_BYTES = 1 << 23
DTYPES = {
    "type": np.uint8,
    "resource": np.int32,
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
    "slot": np.uint8,
    "pair": np.int64,
    "place": np.uint16,
}
#: What a per-row model may predict: the click, and the reward without and with one.
PARTS = ("rate", "missed", "clicked")
#: The matrix of what it predicts of the further outcomes, in the order of ``further_parts``.
PREDICTED = "predicted"
#: The matrices that have a row for each step. The others have one for each pair.
BY_STEP = ("vector", "context")


def dtype_of(column: str) -> Any:
    if column.startswith("outcome"):
        return np.float64
    return DTYPES["resource" if column == "group" else column]


def outcome_key(index: int) -> str:
    return f"outcome{index}"


class Matrix(NamedTuple):
    """A row of ``width`` single-precision numbers for each step or pair, in memory or a file.
    It may stand for only some of those ``columns``."""

    stored: np.ndarray | Path | None
    width: int
    columns: tuple[int, int] | None = None


class Chunk(Record):
    """Steps from ``start`` on. A column that the log does not have is empty.

    A row of weight w stands for w arrivals, and a learner must see that many. So it fills about
    w steps, which hold its ``row`` number, its ``weight``, and each an equal ``share`` of it.
    Caps go by ``user``. A step's ``bucket`` is that of its ``unit``, or else of its row.
    ``scored`` is how often a step counts as evidence, where some units are kept for Θ.
    ``segment`` is its bin of the feature that results are broken down by. ``slot`` is its
    place on a page, from 0. ``further`` has a row for each further outcome.

    The pairs of a row and a candidate are numbered in turn. ``pair`` is a step's first, and
    ``place`` that of the logged resource among its candidates. Without those two columns, each step
    has all the ``resources``. The last four are a per-row outcome model's predictions, for the
    pairs from ``first_pair`` on.
    """

    start: int
    first_pair: int
    resources: int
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
    slot: np.ndarray
    pair: np.ndarray
    place: np.ndarray
    further: np.ndarray
    rate: np.ndarray
    missed: np.ndarray
    clicked: np.ndarray
    predicted: np.ndarray


@kernel
def pair_of(chunk: Chunk, index: Any) -> Any:
    """A step's first pair."""
    return chunk.pair[index] if len(chunk.pair) else (chunk.start + index) * chunk.resources


@kernel
def logged_place(chunk: Chunk, index: Any) -> Any:
    return np.int64(chunk.place[index]) if len(chunk.place) else np.int64(chunk.resource[index])


@kernel
def cell_of(chunk: Chunk, index: Any, place: Any) -> Any:
    """Where the predictions have a step's candidate. Python may ask for an array of steps."""
    return pair_of(chunk, index) - chunk.first_pair + place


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
    """
    Attributes:
        lists: The candidates of each pattern. Without that column there is only one.
        columns: Arrays or files.
        unseen: For each of Θ's features, how many rows have a value that is new to it.
        clicks, click_weight: How many rows have a click, and the typical weight of one.
        users, units: They are numbered below these. There are no units if rows are independent. In
            a log of pages without another unit, each page is one.
        groups: In a large catalogue, each resource's. The table of outcomes goes by those.
        outcomes: The names of the further outcomes.
        predicted: The ``further_parts`` that a per-row model has. Its matrix is 0 for the others.
    """

    rows: int
    steps: int
    types: int
    lists: Lists
    columns: dict[str, np.ndarray | Path]
    unseen: np.ndarray
    clicks: int = 0
    click_weight: float = 1.0
    users: int = 0
    segments: int = 0
    matrices: dict[str, Matrix] = field(default_factory=dict)
    units: int = 0
    groups: np.ndarray | None = None
    outcomes: tuple[str, ...] = ()
    predicted: tuple[str, ...] = ()

    @property
    def resources(self) -> int:
        return self.lists.size

    @property
    def pairs(self) -> int:
        return self._pairs_of(0, self.steps).stop

    def _pairs_of(self, start: int, stop: int) -> slice:
        if "pair" not in self.columns:
            return slice(start * self.resources, stop * self.resources)
        first, last = (int(self.column("pair", k, k + 1)[0]) for k in (start, stop - 1))
        return slice(first, last + len(self.candidates(np.array([stop - 1])).resource))

    def candidates(self, steps: np.ndarray) -> Lists:
        """A list for each of these steps."""
        has_patterns = "pattern" in self.columns
        return self.lists.take(self.column("pattern")[steps] if has_patterns else 0 * steps)

    def first_pairs(self, steps: np.ndarray) -> np.ndarray:
        return self.column("pair")[steps] if "pair" in self.columns else steps * self.resources

    @property
    def grouped(self) -> "Tape":
        """With each resource's group in its place, if there are groups."""
        if self.groups is None:
            return self
        lists = _grouped_lists.get(self.lists) or self.lists.grouped(self.groups)
        columns = self.columns | {"resource": self.columns["group"]}
        lists = _grouped_lists.setdefault(self.lists, lists)
        return replace(self, lists=lists, columns=columns, groups=None)

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """The sums of ``values`` of shape (L, n) over each group."""
        groups = self.groups
        return values if groups is None else np.array([np.bincount(groups, x) for x in values])

    def by_resource(self, values: np.ndarray) -> np.ndarray:
        """Each resource's group's, from ``values`` of shape (L, groups, ...)."""
        return values if self.groups is None or not len(values) else values.take(self.groups, 1)

    @property
    def has_rewards(self) -> bool:
        """Whether rewards are amounts, and not just the clicks."""
        return "reward" in self.columns

    @property
    def further_parts(self) -> list[str]:
        """Each further outcome without a click, and then each with one."""
        return [f"{name} {how} a click" for how in ("without", "with") for name in self.outcomes]

    @property
    def is_predicted(self) -> np.ndarray:
        """Whether a per-row model has each of those, shape (2, K)."""
        return np.array([x in self.predicted for x in self.further_parts], bool).reshape(2, -1)

    def without_row_model(self) -> "Tape":
        return replace(self, matrices={}, predicted=())

    def of_outcome(self, index: int) -> "Tape":
        """With a further outcome in place of the rewards, so that it is estimated in the same
        way."""
        matrices = {}
        for click in np.flatnonzero(self.is_predicted[:, index]).tolist():
            column = click * len(self.outcomes) + index
            matrices[PARTS[1 + click]] = self.matrices[PREDICTED]._replace(
                columns=(column, column + 1)
            )
        columns = self.columns | {"reward": self.columns[outcome_key(index)]}
        return replace(self, columns=columns, matrices=matrices, outcomes=(), predicted=())

    def column(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """A read-only view. One that the tape lacks has no rows."""
        rows = slice(start, self.steps if stop is None else stop)
        return _view(self.columns.get(name), dtype_of(name), (), rows, stop is None)

    def column_or(self, name: str, otherwise: Any) -> np.ndarray:
        """With that value at every step, if the tape lacks the column."""
        return self.column(name) if name in self.columns else np.broadcast_to(otherwise, self.steps)

    @property
    def never_explored(self) -> bool:
        return bool((self.column("propensity") == 1).all())

    def matrix(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """As ``column``, for the rows of those steps."""
        stored, width, columns = self.matrices.get(name, Matrix(None, 0))
        rows = slice(start, self.steps if stop is None else stop)
        if stored is not None and name not in BY_STEP:
            rows = self._pairs_of(rows.start, rows.stop)
        view = _view(stored, np.float32, (width,), rows, stop is None)
        return view if columns is None else view[:, slice(*columns)]

    @property
    def width(self) -> int:
        """The matrices' numbers for each step."""
        candidates = -(-self.pairs // self.steps)
        return sum(x.width * (1 if k in BY_STEP else candidates) for k, x in self.matrices.items())

    def with_matrices(self, blocks: Iterable[dict[str, np.ndarray]], folder: Path) -> "Tape":
        """Add matrices, from blocks that hold the replay window's rows, or their pairs, in turn."""
        added, row = {}, 0
        with ExitStack() as stack:
            files: dict[str, BinaryIO] = {}
            for block in blocks:
                if not files:
                    sizes = (self._rows_in(k) * x[:1].size * 4 for k, x in block.items())
                    _require_room(sum(sizes), folder)
                for name, values in block.items():
                    if name not in files:
                        files[name] = stack.enter_context((folder / name).open("wb"))
                        added[name] = Matrix(folder / name, values[:1].size)
                    if name in BY_STEP and "row" in self.columns:
                        steps = self.first_steps(np.arange(row, (row := row + len(values)) + 1))
                        values = values.repeat(np.diff(steps), axis=0)
                    files[name].write(np.ascontiguousarray(values, np.float32).data)
        tape = replace(self, matrices=self.matrices | added)
        return tape.in_memory() if tape.is_short else tape

    def _rows_in(self, matrix: str) -> int:
        return self.steps if matrix in BY_STEP else self.pairs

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
            matrices = (self.matrix(name, first, last).ravel() for name in PARTS)
            further, predicted = self.further(first, last), self.matrix(PREDICTED, first, last)
            first_pair = self._pairs_of(first, last).start
            arrays = [*columns, further, *matrices, predicted]
            yield Chunk(first, first_pair, self.resources, *arrays)

    def further(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The further outcomes of those steps, shape (K, steps)."""
        stop = self.steps if stop is None else stop
        columns = [self.column(outcome_key(k), start, stop) for k in range(len(self.outcomes))]
        return (
            columns[0][None]
            if len(columns) == 1
            else np.reshape(columns, (len(columns), stop - start))
        )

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
        def held(stored: Any, view: np.ndarray) -> np.ndarray:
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
            whole = self.matrix(name) if name in self.matrices else self.column(name)
            size = _PIECE_BYTES // whole[:1].nbytes
            for start in range(0, len(whole), size):
                yield name, whole[start : start + size].tobytes()
                let_go()


# A tape is copied with small changes again and again, and its lists are large.
_grouped_lists: WeakKeyDictionary[Lists, Lists] = WeakKeyDictionary()


def _view(
    stored: Any, dtype: Any, shape: tuple[int, ...], rows: slice, lasting: bool
) -> np.ndarray:
    if isinstance(stored, Path):
        return mapped(stored, dtype, rows.start, (rows.stop - rows.start, *shape), lasting)
    view = np.empty((0, *shape), dtype) if stored is None else stored[rows]
    view.flags.writeable = False
    return view


def _require_room(size: int, folder: Path) -> None:
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"Replaying with features needs {size / 1e9:,.1f} GB of disk in {folder}, which has "
            f"{free / 1e9:,.1f} GB free. Choose another --workspace, name fewer --features, or use "
            "--outcome-model types."
        )
