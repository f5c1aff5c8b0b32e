"""How long after their offers the history's clicks came, as counts in bins of delay."""

import numpy as np

from replay.logs.store.log import Log
from replay.logs.store.stream import Rows

#: In microseconds, as all times here are.
QUARTER_HOUR = 900_000_000
#: The delay at which each bin ends: 15, 30, 45, 60 and 90 minutes, 2, 3, 4 and 6 hours, and so on
#: to 32 days. The last bin also takes all longer delays. They are part of Θ's format.
BIN_ENDS = QUARTER_HOUR * np.array([1, *(step * 2**k for k in range(11) for step in (2, 3))])


def bin_of(delays: np.ndarray | int) -> np.ndarray:
    return BIN_ENDS[:-1].searchsorted(np.asarray(delays), "right")


def count_delays(log: Rows, stop: int) -> np.ndarray | None:
    """The clicks of the first ``stop`` rows, shape (resources, bins). None if none has a time."""
    if not (isinstance(log, Log) and log.dated):
        return None
    with log.cursor() as cursor:
        if "delay" not in cursor.sql("FROM events").columns:
            return None
        cells = cursor.execute(
            "SELECT resource, least(delay // ?, ?)::BIGINT AS quarters, count(*) FROM "
            "(SELECT resource, delay::BIGINT AS delay FROM events "
            "WHERE rowid < ? AND click = 1 AND delay >= 0 AND isfinite(delay)) GROUP BY ALL",
            [QUARTER_HOUR, int(BIN_ENDS[-1]) // QUARTER_HOUR, int(stop)],
        ).fetchall()
    if not cells:
        return None
    resources, quarters, clicks = np.array(cells).T
    counts = np.zeros((len(log.resources), len(BIN_ENDS)), np.int64)
    np.add.at(counts, (resources, bin_of(quarters * QUARTER_HOUR)), clicks)
    return counts
