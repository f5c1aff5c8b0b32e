"""What fitting and replaying need from a log, whether it was loaded or simulated."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import polars as pl

from replay.logs.calendars import Times, window_shares
from replay.logs.catalogue import Catalogue
from replay.logs.lists import Lists
from replay.utils.errors import InputError

if TYPE_CHECKING:
    from replay.logs.store.log import Batch


_CELLS = 2_000_000


class Rows(Protocol):
    @property
    def rows(self) -> int: ...

    @property
    def resources(self) -> tuple[str, ...]: ...

    @property
    def features(self) -> Mapping[str, str]: ...

    @property
    def catalogue(self) -> Catalogue: ...
    @property
    def lists(self) -> Lists | None: ...

    @property
    def outcomes(self) -> tuple[str, ...]: ...

    @property
    def dated(self) -> bool: ...

    def time_slots(self, start: int) -> np.ndarray: ...

    def times(self, rows: np.ndarray) -> Times: ...

    def pair_values(self, entries: np.ndarray, names: Sequence[str]) -> pl.DataFrame: ...
    def batches(
        self,
        start: int = ...,
        stop: int | None = ...,
        features: Sequence[str] = ...,
        size: int = ...,
    ) -> Iterator["Batch"]: ...


def stream(
    log: Rows, start: int, stop: int, features: Sequence[str] = (), width: int = 0
) -> Iterator["Batch"]:
    """Batches of rows [start, stop), sized so that a wide log takes no more memory. Nor does making
    ``width`` values of each row."""
    return log.batches(start, stop, features, _CELLS // max(len(features), width, 4))


def stream_for_pairs(
    log: Rows, start: int, stop: int, features: Sequence[str] = (), width: int = 1
) -> Iterator["Batch"]:
    """The same, where each pair of a row and a candidate is to have ``width`` values."""
    each = len(log.resources) if log.lists is None else len(log.lists.resource) / len(log.lists)
    size = int(_CELLS / max(len(features), 4, each * width))
    return log.batches(start, stop, features, max(size, 1))


class Offers(NamedTuple):
    """A list of ``candidates`` for each of some rows, and the ``values`` of those pairs."""

    candidates: Lists
    values: pl.DataFrame


def candidates_of(log: Rows, batch: "Batch") -> Lists:
    if log.lists is None or batch.pattern is None:
        return Lists.of_all(len(log.resources), len(batch.click))
    return log.lists.take(batch.pattern)


def offers_of(
    log: Rows, pattern: np.ndarray | None, candidates: Lists, names: Sequence[str]
) -> Offers:
    """With the columns ``names`` of items and of pairs, for rows of these patterns. A pair's are
    null for a candidate that the log does not list."""
    of_items = {name: log.catalogue.column(name) for name in names}
    columns = {name: x.gather(candidates.resource) for name, x in of_items.items() if x is not None}
    if of_pairs := [name for name in names if name not in columns]:
        assert log.lists is not None and pattern is not None
        own = log.lists.entries_of(pattern)
        if not np.array_equal(log.lists.resource[own], candidates.resource):
            own = log.lists.find(pattern[candidates.owner], candidates.resource)
        entries = np.arange(own.start, own.stop) if isinstance(own, slice) else own
        columns |= log.pair_values(entries, of_pairs).to_dict()
    values = pl.DataFrame(
        [columns[name] for name in names] or None, height=len(candidates.resource)
    )
    return Offers(candidates, values)


def period_starts(log: Rows, start: int, period: str) -> np.ndarray:
    """The rows after ``start`` that open a new period, counted from ``start``."""
    if not log.dated:
        raise InputError(
            f"A limit is renewed each {period}, which needs a time column with dates. Name it with "
            "--time, say with --time-format how its numbers are dates, such as %y%m%d%H or excel, "
            "or leave the budgets' period empty."
        )
    slots = log.time_slots(start)
    times = log.times(slots)
    if period == "hour" and (times.local == times.local.astype("datetime64[D]")).all():
        raise InputError(
            "A limit is renewed each hour, but the log's times are whole days. Log the time of "
            "day, or use a longer period."
        )
    # A clock that is put back across midnight does not reopen the day before.
    periods = np.maximum.accumulate(times.periods(period))
    return slots[1:][np.diff(periods) > 0] - start


def period_shares(log: Rows, start: int, period: str) -> tuple[float, float]:
    """``window_shares`` for the rows from ``start`` on."""
    edges = np.concatenate([[0], period_starts(log, 0, period), [log.rows]])
    return window_shares(edges, start, log.times(np.array([0, log.rows - 1])).local, period)


def rows_of(frame: pl.DataFrame, rows: np.ndarray) -> pl.DataFrame:
    """It keeps their count also where the frame has no columns."""
    return frame[rows] if frame.width else pl.DataFrame(height=len(rows))
