"""What a server is set up with, and the problem that its policy faces."""

from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from replay.logs.budgets.terms import Budgets
from replay.logs.calendars import Times, offset_minutes
from replay.theta.model import Theta, from_json, to_json
from replay.utils.errors import InputError
from ulwe import Limit, Problem

_EPOCH, _TICK = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_QUARTER_HOUR = 900_000_000
_ARRAYS = ("revenue", "capacity", "impressions", "offer_cost", "click_cost")


def zone_of(name: str) -> tzinfo:
    try:
        if name == "UTC" or offset_minutes(name) is not None:
            return timezone(timedelta(minutes=offset_minutes(name) or 0))
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"timezone is {name!r}. Use a name such as Europe/Paris.") from None


def instant(time: datetime | None, zone: str) -> int:
    """Microseconds since 1970. None is now, and a time that states no zone is in ``zone``."""
    if not isinstance(time := datetime.now(UTC) if time is None else time, datetime):
        raise InputError(f"The time is {time!r}. It must be a datetime.")
    return ((time if time.tzinfo else time.replace(tzinfo=zone_of(zone))) - _EPOCH) // _TICK


@dataclass(frozen=True)
class Campaign:
    """Times and durations are in microseconds. ``horizon`` arrivals are expected, evenly over the
    ``duration`` from ``start``."""

    theta: Theta
    budgets: Budgets
    horizon: int
    start: int
    duration: int | None
    zone: str
    wait: int
    explore: float
    seed: int

    def to_dict(self) -> dict[str, Any]:
        budgets = {name: getattr(self.budgets, name).tolist() for name in _ARRAYS}
        budgets |= {"limits": [*map(asdict, self.budgets.limits)], "default": self.budgets.default}
        plain = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return plain | {"theta": to_json(self.theta), "budgets": budgets}

    @classmethod
    def from_dict(cls, stored: dict[str, Any], source: str) -> "Campaign":
        terms = stored["budgets"] | {name: np.array(stored["budgets"][name]) for name in _ARRAYS}
        budgets = Budgets(**terms | {"limits": tuple(Limit(**each) for each in terms["limits"])})
        rest = {name: value for name, value in stored.items() if name not in ("theta", "budgets")}
        return cls(from_json(stored["theta"], source), budgets, **rest)

    @cached_property
    def problem(self) -> Problem:
        theta = self.theta
        problem = self.budgets.problem(
            {period: self._steps(times) for period, times in self._renewals.items()},
            resources=theta.resources,
            horizon=self.horizon,
            arrivals=theta.shares * self.horizon,
            candidates=theta.candidates,
            vector_size=theta.vector_size,
            model=theta.model_for(theta.resources),
        )
        if (rewards := theta.rewards_for(theta.resources)) is None:
            return problem
        means, errors, spread = rewards
        return replace(problem, rewards=means, reward_errors=errors, reward_spread=spread)

    def periods_at(self, time: int) -> tuple[int, ...]:
        """For each limit, the number of the period that ``time`` lies in."""
        numbers = {
            period: int(self._local(np.array([time])).periods(period)[0])
            for period in self._renewals
        }
        return tuple(numbers.get(limit.period or "", 0) for limit in self.problem.all_limits)

    def step_at(self, time: int, counted: int) -> int:
        """The policy plans in steps, and the clock renews the limits. So the count of arrivals is
        held within the steps that were planned for the current period."""
        times, steps = self._boundaries
        place = times.searchsorted(time, "right")
        last = steps[place + 1] - 1 if place < len(times) else counted
        return int(max(min(counted, last), steps[place]))

    @cached_property
    def _boundaries(self) -> tuple[np.ndarray, list[int]]:
        times = np.unique([time for each in self._renewals.values() for time in each])
        return times, [0, *self._steps(times)]

    @cached_property
    def _renewals(self) -> dict[str, Any]:
        """The times at which each kind of period starts again."""
        if not (periods := {limit.period for limit in self.budgets.limits if limit.period}):
            return {}
        if self.duration is None:
            raise InputError(
                f"A limit is renewed each {min(periods)}, so say how long the horizon lasts, as in "
                'duration="30d".'
            )
        first = self.start - self.start % _QUARTER_HOUR
        times = self._local(np.arange(first, self.start + self.duration, _QUARTER_HOUR))
        numbers = {period: np.maximum.accumulate(times.periods(period)) for period in periods}
        return {period: times.utc[1:][np.diff(each) > 0] for period, each in numbers.items()}

    def _steps(self, times: Any) -> list[int]:
        return [self.horizon * (int(time) - self.start) // (self.duration or 1) for time in times]

    def _local(self, times: np.ndarray) -> Times:
        zone = zone_of(self.zone)
        offsets = ((_EPOCH + int(time) * _TICK).astimezone(zone).utcoffset() for time in times)
        return Times(times, np.array([(each or 0 * _TICK) // _TICK for each in offsets]))
