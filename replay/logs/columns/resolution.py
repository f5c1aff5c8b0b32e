"""How finely a column of times is written."""

from replay.logs.columns.clock import Clock
from replay.logs.columns.times import DAY
from replay.logs.sources.raw import Raw

SECOND = 1e6
_STEPS = (DAY, 3_600 * SECOND, 60 * SECOND, SECOND, SECOND / 1_000)
_SAMPLED_ROWS = 10_000


def resolution(raw: Raw, clock: Clock, fewest: int = 1) -> float:
    """The longest step, from a day to a millisecond, that all the times are whole multiples of.
    Whole numbers that are not dates have 1. Anything finer has 0, and so have fewer different times
    than the ``fewest``."""
    steps, time = (_STEPS, _wall_time(clock)) if clock.dated else ((1.0,), clock.sql)
    enough = f"count(DISTINCT time) >= {fewest}"
    tests = ", ".join(f"bool_and(time % {step} = 0) AND {enough}" for step in steps)
    times = f"SELECT {time} AS time FROM {raw.view} WHERE fault IS NULL LIMIT {_SAMPLED_ROWS}"
    [whole] = raw.connection.execute(f"SELECT {tests} FROM ({times})").fetchall()
    return next((step for step, fits in zip(steps, whole, strict=True) if fits), 0.0)


def _wall_time(clock: Clock) -> str:
    return f"epoch_us(make_timestamptz(try_cast(({clock.sql}) AS BIGINT))::TIMESTAMP)"
