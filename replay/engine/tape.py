"""The replay window as flat arrays, one entry per step."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from replay.logs.store.stream import Rows, stream
from replay.utils.errors import InputError

if TYPE_CHECKING:
    from replay.logs.store.log import Batch
    from replay.theta.model import Theta

CHUNK_STEPS = 1 << 20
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
}


class Chunk(NamedTuple):
    """Steps from ``start`` on. A column that the log does not have is empty.

    A row of weight w stands for w arrivals, and a learner must see that many. So it fills about
    w steps, which hold its ``row`` number, its ``weight``, and each an equal ``share`` of it.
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


@dataclass(frozen=True)
class Tape:
    """``columns`` are arrays or files. ``eligibility`` has shape (patterns, n), and ``unseen``
    counts, for each of Θ's features, the rows with a value that is new to it. ``clicks``
    counts the clicked rows, and ``click_weight`` is the typical weight of one."""

    rows: int
    steps: int
    types: int
    eligibility: np.ndarray
    columns: dict[str, np.ndarray | Path]
    unseen: np.ndarray
    clicks: int = 0
    click_weight: float = 1.0

    def column(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """A read-only view. Only the part asked for is mapped, which bounds memory."""
        stop = self.steps if stop is None else stop
        stored, dtype = self.columns.get(name), np.dtype(_DTYPES[name])
        if isinstance(stored, Path):
            view = np.asarray(np.memmap(stored, dtype, "r", start * dtype.itemsize, stop - start))
        else:
            view = np.empty(0, dtype) if stored is None else stored[start:stop]
        view.flags.writeable = False
        return view

    def chunks(self, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        stop = self.steps if stop is None else stop
        for first in range(start, stop, CHUNK_STEPS):
            last = min(first + CHUNK_STEPS, stop)
            yield Chunk(first, *(self.column(name, first, last) for name in _DTYPES))

    def blocks(self, count: int) -> Iterator[tuple[int, Chunk]]:
        """Chunks, each with the number of the time block that it lies in."""
        for block in range(count):
            for chunk in self.chunks(
                block * self.steps // count, (block + 1) * self.steps // count
            ):
                yield block, chunk

    def rows_of(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The row of the replay window behind each step."""
        if "row" in self.columns:
            return self.column("row", start, stop)
        return np.arange(start, self.steps if stop is None else stop)

    def in_memory(self) -> "Tape":
        return replace(self, columns={name: np.array(self.column(name)) for name in self.columns})


def record(log: Rows, start: int, theta: "Theta | None", folder: Path) -> Tape:
    """Give rows from ``start`` on their types, and write them to files in ``folder``."""
    features = theta.features if theta else ()
    rows, steps, clicks, arrivals, clicked = 0, 0, 0, 0.0, np.zeros(2)
    unseen = np.zeros(len(features), int)
    with ExitStack() as stack:
        files = {}
        for batch in stream(log, start, log.rows, features):
            types = np.zeros(len(batch.click), np.uint8)
            if theta and features:
                types = theta.assign(batch.features)
                unseen += theta.count_unseen(batch.features)
            for part in _as_steps(batch, types, rows, arrivals):
                for name, values in part.items():
                    if name not in files:
                        files[name] = stack.enter_context((folder / name).open("wb"))
                    files[name].write(np.ascontiguousarray(values, _DTYPES[name]).data)
                steps += len(part["click"])
            rows += len(batch.click)
            clicks += int(batch.click.sum())
            if batch.weight is not None:
                arrivals += batch.weight.sum()
                clicked += batch.click @ batch.weight, batch.click @ batch.weight**2
    everything = np.ones((1, len(log.resources)), bool)
    eligibility = np.array(everything if log.eligibility is None else log.eligibility, order="C")
    columns: dict[str, np.ndarray | Path] = {name: folder / name for name in files}
    weight = clicked[1] / clicked[0] if clicked[0] else max(arrivals / rows, 1.0)
    count = len(theta.types) if theta else 1
    tape = Tape(rows, steps, count, eligibility, columns, unseen, clicks, float(weight))
    return tape.in_memory() if steps <= 4 * CHUNK_STEPS else tape


def _as_steps(
    batch: "Batch", types: np.ndarray, rows_before: int, arrivals_before: float
) -> Iterator[dict[str, np.ndarray]]:
    columns = {
        "type": types,
        "resource": batch.resource,
        "click": batch.click,
        "propensity": batch.propensity,
    }
    if batch.pattern is not None:
        columns["pattern"] = batch.pattern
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
