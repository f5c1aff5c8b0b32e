"""The calendar's periods, in a log's own time zone."""

from typing import NamedTuple

import numpy as np

PERIODS = ("hour", "day", "week", "month")
#: In place of a zone's name, where a log's files have different ones.
SEVERAL_ZONES = "several"
_HOUR = 3_600_000_000


class Times(NamedTuple):
    """Microseconds since 1970, and each time's ``offset`` from UTC in microseconds."""

    utc: np.ndarray
    offset: np.ndarray

    @property
    def local(self) -> np.ndarray:
        return (self.utc + self.offset).astype("datetime64[us]")

    def periods(self, period: str) -> np.ndarray:
        """A number for each time's period. A week starts on Monday, and an hour that the clock
        shows twice counts as two."""
        if period == "hour":
            return (self.utc + self.offset % _HOUR) // _HOUR
        numbers = self.local.astype("datetime64[M]" if period == "month" else "datetime64[D]")
        return (numbers.astype(np.int64) + 3) // 7 if period == "week" else numbers.astype(np.int64)
