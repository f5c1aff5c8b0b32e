"""What fitting and replaying need from a log, whether it was loaded or simulated."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from replay.logs.calendars import Times, window_shares
from replay.utils.errors import InputError

if TYPE_CHECKING:
    from replay.logs.store.log import Batch


class Rows(Protocol):
    @property
    def rows(self) -> int: ...

    @property
    def resources(self) -> tuple[str, ...]: ...

    @property
    def features(self) -> Mapping[str, str]: ...

    @property
    def eligibility(self) -> np.ndarray | None: ...

    @property
    def dated(self) -> bool: ...

    def time_slots(self, start: int) -> np.ndarray: ...

    def times(self, rows: np.ndarray) -> Times: ...

    def batches(
        self,
        start: int = ...,
        stop: int | None = ...,
        features: Sequence[str] = ...,
        size: int = ...,
    ) -> Iterator["Batch"]: ...


def stream(log: Rows, start: int, stop: int, features: Sequence[str] = ()) -> Iterator["Batch"]:
    """Batches of rows [start, stop), sized so that a wide log takes no more memory."""
    return log.batches(start, stop, features, 2_000_000 // max(len(features), 4))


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
