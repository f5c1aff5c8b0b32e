"""``--update-every`` and ``--delay``: when learners get their lessons."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from replay.logs.calendars import microseconds
from replay.logs.store.stream import Rows
from replay.utils.errors import InputError
from replay.utils.phrases import shown
from ulwe.runtime.lessons import Updates

Duration = str | timedelta
_DAY = 86_400 * 10**6


@dataclass(frozen=True)
class Timing:
    """Updates come every so many ``rows`` or every ``interval``. Durations are microseconds."""

    rows: int = 0
    interval: int = 0
    delay: int = 0

    @classmethod
    def parse(cls, every: int | Duration | None, delay: Duration | None) -> "Timing":
        count = str(every).replace(",", "").replace("_", "")
        rows = int(count) if count.isascii() and count.isdigit() else 0
        interval = 0 if every is None or rows else microseconds(every)
        if every is not None and not (rows or interval):
            raise InputError(
                f"--update-every is {shown(every)}. Give a number of rows, such as 1000, or a "
                "duration, such as 1h or 1d."
            )
        if (wait := 0 if delay in (None, 0, "0") else microseconds(delay)) is None:
            raise InputError(f"--delay is {shown(delay)}. Give a duration such as 30m, 2h or 7d.")
        return cls(rows, interval or 0, wait)

    def updates(self, log: Rows, rows: np.ndarray) -> Updates | None:
        """``rows`` has the log's row at each step. None if lessons are given at once."""
        if self.rows <= 1 and not self.interval and not self.delay:
            return None
        starts, utc = np.arange(0, len(rows), self.rows) if self.rows else None, None
        if self.interval or self.delay:
            if not log.dated:
                raise InputError(
                    f"{'--delay' if self.delay else '--update-every'} is a duration, which needs a "
                    "time column with dates. Name it with --time, say with --time-format how its "
                    "numbers are dates, or give --update-every in rows."
                )
            utc, offset = log.times(rows)
        if utc is not None and self.interval:
            # On the local clock, so that a day ends at midnight and a week on Sunday night.
            period = np.maximum.accumulate(
                (utc + offset + 3 * _DAY * (self.interval >= 7 * _DAY)) // self.interval
            )
            starts = np.flatnonzero(np.diff(period)) + 1
        return Updates.of(len(rows), starts, utc, self.delay)


def timing_notes(updates: Updates | None) -> list[str]:
    if updates is None:
        return []
    return [f"Learners saw their outcomes in {updates.number:,} updates. Limits held at once."]
