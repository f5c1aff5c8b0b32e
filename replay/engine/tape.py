"""The replay window as flat arrays, one entry per step."""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import numpy as np

from replay.engine.mapping import let_go, mapped
from replay.engine.silence import Silence
from replay.logs.store.stream import Rows, stream
from replay.theta.holdout import scoring_weights, weights_of
from replay.utils.errors import InputError
from ulwe._kernels import Record, kernel

if TYPE_CHECKING:
    from replay.logs.store.log import Batch
    from replay.theta.bins import Bins
    from replay.theta.model import Theta

CHUNK_STEPS = 1 << 20
# A chunk is shorter if its matrices have more numbers than this for each step.
_USUAL_WIDTH = 16
_PIECE_BYTES = 1 << 23
MAX_STEPS = 4_000_000_000
_DTYPES = {
    "type": np.uint8,
    "resource": np.int16,
    "click": np.uint8,
    "propensity": np.float64,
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
    """A row of ``width`` single-precision numbers for each step, in memory or in a file. One that
    has its own number of ``rows`` is about some of the steps only."""

    stored: np.ndarray | Path
    width: int
    rows: int | None = None


class Chunk(Record):
    """Steps from ``start`` on. A column that the log does not have is empty.

    A row of weight w stands for w arrivals, and a learner must see that many. So it fills about
    w steps, which hold its ``row`` number, its ``weight``, and each an equal ``share`` of it.
    Caps go by ``user``, and resampling by ``unit``.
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

    def of_costs(self) -> "Tape":
        """With the costs in place of the rewards, so that they are estimated in the same way."""
        parts = zip(PARTS[1:], COST_PARTS, strict=True)
        matrices = {name: self.matrices[own] for name, own in parts if own in self.matrices}
        columns = self.columns | {"reward": self.columns["paid"]}
        return replace(self, columns=columns, matrices=matrices)

    def column(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """A read-only view. One that the tape lacks has no rows."""
        return self._view(self.columns.get(name), _DTYPES[name], (), start, stop)

    def matrix(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """As ``column``."""
        stored, width, rows = self.matrices.get(name, (None, 0, None))
        return self._view(stored, np.float32, (width,), start, rows if stop is None else stop)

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
        return sum(each.width for each in self.matrices.values() if each.rows is None)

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
        return self.including(added)

    def including(self, matrices: dict[str, Matrix]) -> "Tape":
        """With matrices that have been written. A short tape is then held in memory."""
        tape = replace(self, matrices=self.matrices | matrices)
        short = self.steps <= min(4 * CHUNK_STEPS, _USUAL_WIDTH * CHUNK_STEPS // max(tape.width, 1))
        return tape.in_memory() if short else tape

    def chunks(
        self, start: int = 0, stop: int | None = None, most: int | None = None
    ) -> Iterator[Chunk]:
        stop = self.steps if stop is None else stop
        size = min(most or CHUNK_STEPS, max(CHUNK_STEPS // (1 + self.width // _USUAL_WIDTH), 1))
        for first in range(start, stop, size):
            let_go()
            last = min(first + size, stop)
            columns = (self.column(name, first, last) for name in _DTYPES)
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
            rows = (name in self.matrices and self.matrices[name].rows) or self.steps
            for start in range(0, rows, size):
                yield name, read(name, start, min(start + size, rows)).tobytes()


def _require_room(size: int, folder: Path) -> None:
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"Replaying with features needs {size / 1e9:,.1f} GB of disk in {folder}, which has "
            f"{free / 1e9:,.1f} GB free. Choose another --workspace, name fewer --features, or use "
            "--outcome-model types."
        )


def record(
    log: Rows,
    start: int,
    theta: "Theta | None",
    folder: Path,
    by: "Bins | None" = None,
    silence: Silence | None = None,
    held_out: bool = True,
) -> Tape:
    """Give rows from ``start`` on their types, and write them to files in ``folder``. With
    ``held_out``, units that Θ was fitted on are not scored."""
    features = theta.features if theta else ()
    rows, steps, clicks, arrivals, clicked = 0, 0, 0, 0.0, np.zeros(2)
    unseen, count = np.zeros(len(features), int), len(theta.types) if theta else 1
    users, units = 0, 0
    splits = held_out and theta is not None and theta.splits_users(log, start)
    scored = scoring_weights(log, start) if splits else None
    with ExitStack() as stack:
        files = {}
        read = list(dict.fromkeys([*features, *([by.name] if by else [])]))
        for batch in stream(log, start, log.rows, read):
            types = np.zeros(len(batch.click), np.uint8)
            if theta and features:
                types = theta.assign(batch.features)
                unseen += theta.count_unseen(batch.features)
            _require_indices(log, batch, types, count)
            if silence is not None:
                batch = replace(
                    batch, pattern=silence.patterns(start + rows, len(types), batch.pattern)
                )
            if batch.slot is not None and batch.unit is None:
                batch = replace(batch, unit=max(units - 1, 0) + np.cumsum(batch.slot == 0))
            derived = {"type": types}
            derived |= {"segment": by.assign(batch.features[by.name])} if by else {}
            for part in _as_steps(batch, derived, rows, arrivals):
                if scored is not None:
                    part["scored"] = weights_of(part["unit"], scored)
                for name, values in part.items():
                    if name not in files:
                        files[name] = stack.enter_context((folder / name).open("wb"))
                    files[name].write(np.ascontiguousarray(values, _DTYPES[name]).data)
                steps += len(part["click"])
            rows += len(batch.click)
            clicks += int(batch.click.sum())
            if batch.user is not None:
                users = max(users, int(batch.user.max()) + 1)
            if batch.unit is not None:
                units = max(units, int(batch.unit.max()) + 1)
            if batch.weight is not None:
                arrivals += batch.weight.sum()
                clicked += batch.click @ batch.weight, batch.click @ batch.weight**2
    everything = np.ones((1, len(log.resources)), bool)
    eligibility = np.array(everything if log.eligibility is None else log.eligibility, order="C")
    columns: dict[str, np.ndarray | Path] = {name: folder / name for name in files}
    weight = clicked[1] / clicked[0] if clicked[0] else max(arrivals / rows, 1.0)
    tape = Tape(rows, steps, count, eligibility, columns, unseen, clicks, float(weight), users)
    tape = replace(tape, segments=by.size if by else 0, units=units)
    if silence is not None:
        eligibility, silent = silence.tables()
        tape = replace(tape, eligibility=eligibility, silent=silent)
    return tape.in_memory() if steps <= 4 * CHUNK_STEPS else tape


def _require_indices(log: Rows, batch: "Batch", types: np.ndarray, count: int) -> None:
    """Kernels check no index, and the stored log is a file that anything may have changed."""
    patterns = 1 if log.eligibility is None else len(log.eligibility)
    indices: list[tuple[np.ndarray | None, int]]
    indices = [(types, count), (batch.resource, len(log.resources)), (batch.click, 2)]
    indices += [(batch.pattern, patterns), (batch.user, 2**31), (batch.unit, 2**31)]
    for values, size in indices:
        if values is not None and not 0 <= values.min() <= values.max() < size:
            raise InputError(
                "The workspace's copy of the log is damaged. Run `replay fit-theta LOG` to rebuild "
                "it."
            )


def _as_steps(
    batch: "Batch", derived: dict[str, np.ndarray], rows_before: int, arrivals_before: float
) -> Iterator[dict[str, np.ndarray]]:
    columns = derived | {
        "resource": batch.resource,
        "click": batch.click,
        "propensity": batch.propensity,
    }
    optional = {"pattern": batch.pattern, "reward": batch.reward, "user": batch.user}
    optional |= {"paid": batch.paid, "slot": batch.slot, "unit": batch.unit}
    columns |= {name: values for name, values in optional.items() if values is not None}
    if batch.weight is None:
        yield columns
        return
    if arrivals_before + batch.weight.sum() > MAX_STEPS:
        raise InputError(
            f"The weights stand for more than {MAX_STEPS:,} arrivals, and each is replayed. "
            "Check the weight column, or evaluate a shorter period."
        )
    # Rounding the running total keeps the horizon within a step of the summed weights.
    ends = np.floor(arrivals_before % 1 + np.cumsum(batch.weight) + 0.5)
    repeats = np.maximum(np.diff(ends, prepend=np.floor(arrivals_before % 1 + 0.5)), 1).astype(int)
    columns["row"] = rows_before + np.arange(len(repeats))
    columns["weight"], columns["share"] = batch.weight, batch.weight / repeats
    ends = np.cumsum(repeats)
    for first in range(0, ends[-1], CHUNK_STEPS):
        source = ends.searchsorted(np.arange(first, min(first + CHUNK_STEPS, ends[-1])), "right")
        yield {name: values[source] for name, values in columns.items()}
