"""Writing the replay window to a tape."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from replay.engine import tape as tape_module
from replay.engine.buckets import buckets_of
from replay.engine.silence import Silence
from replay.engine.tape import Tape, dtype_of, outcome_key
from replay.logs.lists import Lists
from replay.logs.store.log import Batch
from replay.logs.store.stream import Rows, stream
from replay.logs.stored_lists import require_within
from replay.theta.bins import Bins
from replay.theta.holdout import scoring_weights, weights_of
from replay.theta.model import Theta
from replay.utils.errors import InputError

MAX_STEPS = 4_000_000_000


@dataclass
class _Counts:
    """Of the rows so far. ``clicked`` sums the weights of those with a click."""

    rows: int = 0
    clicks: int = 0
    users: int = 0
    units: int = 0
    arrivals: float = 0.0
    clicked: float = 0.0
    clicked_squares: float = 0.0

    def add(self, batch: Batch) -> None:
        self.rows += len(batch.click)
        self.clicks += int(batch.click.sum())
        if batch.user is not None:
            self.users = max(self.users, int(batch.user.max()) + 1)
        if batch.unit is not None:
            self.units = max(self.units, int(batch.unit.max()) + 1)
        if batch.weight is not None:
            self.arrivals += float(batch.weight.sum())
            self.clicked += float(batch.click @ batch.weight)
            self.clicked_squares += float(batch.click @ batch.weight**2)

    @property
    def click_weight(self) -> float:
        if self.clicked:
            return self.clicked_squares / self.clicked
        return max(self.arrivals / self.rows, 1.0)


def record(
    log: Rows,
    start: int,
    theta: Theta | None,
    folder: Path,
    by: Bins | None = None,
    silence: Silence | None = None,
    held_out: bool = True,
    groups: np.ndarray | None = None,
) -> Tape:
    """Give rows from ``start`` on their types, and write them to files in ``folder``. With
    ``held_out``, units that Θ was fitted on are not scored. ``groups`` are the tape's."""
    features = theta.features if theta else ()
    type_count = len(theta.types) if theta else 1
    splits = held_out and theta is not None and theta.splits_users(log, start)
    scored = scoring_weights(log, start) if splits else None
    read = list(dict.fromkeys([*features, *([by.name] if by else [])]))
    counts, steps = _Counts(), 0
    unseen = np.zeros(len(features), int)
    with ExitStack() as stack:
        files: dict[str, BinaryIO] = {}
        for batch in stream(log, start, log.rows, read):
            types = np.zeros(len(batch.click), np.uint8)
            if theta and features:
                types = theta.assign(batch.features)
                unseen += theta.count_unseen(batch.features)
            _require_indices(log, batch, types, type_count)
            if silence is not None:
                pattern = silence.patterns(start + counts.rows, len(types), batch.pattern)
                batch = replace(batch, pattern=pattern)
            if batch.slot is not None and batch.unit is None:
                batch = replace(batch, unit=max(counts.units - 1, 0) + np.cumsum(batch.slot == 0))
            columns = _columns_of(batch, counts.rows) | {"type": types}
            if groups is not None:
                columns["group"] = groups[batch.resource]
            if by:
                columns["segment"] = by.assign(batch.features[by.name])
            if scored is not None:
                columns["scored"] = weights_of(columns["unit"], scored)
            for part in _as_steps(columns, batch.weight, counts):
                for name, values in part.items():
                    if name not in files:
                        files[name] = stack.enter_context((folder / name).open("wb"))
                    files[name].write(np.ascontiguousarray(values, dtype_of(name)).data)
                steps += len(part["click"])
            counts.add(batch)
    lists = silence.lists() if silence else log.lists or Lists.of_all(len(log.resources))
    tape = Tape(
        rows=counts.rows,
        steps=steps,
        types=type_count,
        lists=lists,
        columns={name: folder / name for name in files},
        unseen=unseen,
        clicks=counts.clicks,
        click_weight=counts.click_weight,
        users=counts.users,
        segments=by.size if by else 0,
        units=counts.units,
        groups=groups,
        outcomes=log.outcomes,
    )
    if {"pattern", "row", "group"} & set(files):
        tape = _with_pairs(tape, folder)
    return tape.in_memory() if tape.is_short else tape


def _with_pairs(tape: Tape, folder: Path) -> Tape:
    """With the columns that number the pairs. The steps of one row share theirs."""
    lists, lengths, pairs, row = tape.lists, tape.lists.lengths, 0, -1
    with (folder / "pair").open("wb") as firsts, (folder / "place").open("wb") as places:
        for chunk in tape.chunks():
            pattern = chunk.pattern if len(chunk.pattern) else np.zeros(len(chunk.type), int)
            sizes = added = lengths[pattern]
            if len(chunk.row):
                added, row = sizes * (np.diff(chunk.row, prepend=row) > 0), chunk.row[-1]
            ends = pairs + added.cumsum()
            place = chunk.resource
            if len(chunk.pattern):
                place = lists.find(pattern, chunk.resource) - lists.first[pattern]
            require_within(place, np.iinfo(dtype_of("place")).max)
            firsts.write((ends - sizes).data)
            places.write(place.astype(dtype_of("place")).data)
            pairs = ends[-1]
    require_within(lengths, tape.resources + 1)
    return replace(tape, columns=tape.columns | {name: folder / name for name in ("pair", "place")})


def _require_indices(log: Rows, batch: Batch, types: np.ndarray, count: int) -> None:
    """Kernels check no index, and the stored log is a file that anything may have changed."""
    patterns = 1 if log.lists is None else len(log.lists)
    indices: list[tuple[np.ndarray | None, int]]
    indices = [(types, count), (batch.resource, len(log.resources)), (batch.click, 2)]
    indices += [(batch.pattern, patterns), (batch.user, 2**31), (batch.unit, 2**31)]
    for values, size in indices:
        if values is not None:
            require_within(values, size)


def _columns_of(batch: Batch, rows_before: int) -> dict[str, np.ndarray]:
    units = rows_before + np.arange(len(batch.click)) if batch.unit is None else batch.unit
    names = "resource", "click", "propensity", "pattern", "reward", "user", "slot", "unit"
    columns = {name: getattr(batch, name) for name in names} | {"bucket": buckets_of(units)}
    columns |= {outcome_key(k): each for k, each in enumerate(batch.further.T)}
    return {name: values for name, values in columns.items() if values is not None}


def _as_steps(
    columns: dict[str, np.ndarray], weight: np.ndarray | None, before: _Counts
) -> Iterator[dict[str, np.ndarray]]:
    """A row of weight w fills about w steps."""
    if weight is None:
        yield columns
        return
    if before.arrivals + weight.sum() > MAX_STEPS:
        raise InputError(
            f"The weights stand for more than {MAX_STEPS:,} arrivals, and each is replayed. "
            "Check the weight column, or evaluate a shorter period."
        )
    # Rounding the running total keeps the horizon within a step of the summed weights.
    carried = before.arrivals % 1
    ends = np.floor(carried + np.cumsum(weight) + 0.5)
    repeats = np.maximum(np.diff(ends, prepend=np.floor(carried + 0.5)), 1).astype(int)
    columns["row"] = before.rows + np.arange(len(repeats))
    columns["weight"] = weight
    columns["share"] = weight / repeats
    ends, size = np.cumsum(repeats), tape_module.CHUNK_STEPS
    for first in range(0, ends[-1], size):
        source = ends.searchsorted(np.arange(first, min(first + size, ends[-1])), "right")
        yield {name: values[source] for name, values in columns.items()}
