"""What a server is set up with, and the problem that its policy faces."""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from replay.logs.budgets.terms import Budgets
from replay.logs.calendars import Times, offset_minutes
from replay.serving.discretion import number_or_type
from replay.serving.items import Items
from replay.theta.model import Theta
from replay.utils.errors import InputError
from ulwe import Problem

_EPOCH, _TICK = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_QUARTER_HOUR = 900_000_000
_DAY = 96 * _QUARTER_HOUR
_PRICES = ("offer_cost", "click_cost", "revenue")

#: The number of the current hour, day, week and month, for those that a limit goes by.
Periods = dict[str | None, int]


def zone_of(name: str) -> tzinfo:
    try:
        if name == "UTC" or offset_minutes(name) is not None:
            return timezone(timedelta(minutes=offset_minutes(name) or 0))
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"timezone is {name!r}. Use a name such as Europe/Paris.") from None


def instant(time: datetime | None, zone: str) -> int:
    """Microseconds since 1970. None is now, and a time that states no zone is in ``zone``."""
    time = datetime.now(UTC) if time is None else time
    # pandas' missing time is a datetime that does not equal itself.
    if not isinstance(time, datetime) or time != time:
        raise InputError(f"The time is {number_or_type(time)}. It must be a datetime.")
    return ((time if time.tzinfo else time.replace(tzinfo=zone_of(zone))) - _EPOCH) // _TICK


@dataclass(frozen=True)
class EarlierCosts:
    """Each resource's prices before a change of budgets or items, which came after ``until``
    decisions. No limit counted the ``revenue`` where a file lacks that."""

    offer_cost: list[float]
    click_cost: list[float]
    until: int
    revenue: list[float] | None = None


@dataclass(frozen=True)
class Campaign:
    """Times and durations are in microseconds. ``horizon`` arrivals are expected, evenly over the
    ``duration`` from ``start``.

    Attributes:
        wait_is_given: Whether the user has said that no click comes after the ``wait``.
        earlier: One for each change of prices.
    """

    theta: Theta
    items: Items
    budgets: Budgets
    horizon: int
    start: int
    duration: int | None
    zone: str
    wait: int
    explore: float
    seed: int
    wait_is_given: bool
    earlier: tuple[EarlierCosts, ...] = ()

    @property
    def resources(self) -> tuple[str, ...]:
        return self.items.catalogue.resources

    def under(self, budgets: Budgets, items: Items, decisions: int) -> "Campaign":
        """With other budgets or items, once so many decisions have been made."""
        changed, count = replace(self, budgets=budgets, items=items), len(self.resources)
        before = [getattr(self.problem, role) for role in _PRICES]
        after = [
            np.broadcast_to(getattr(budgets, role), len(changed.resources))[:count]
            for role in _PRICES
        ]
        if np.array_equal(before, after):
            return changed
        offer_cost, click_cost, revenue = (each.tolist() for each in before)
        return replace(
            changed,
            earlier=(*self.earlier, EarlierCosts(offer_cost, click_cost, decisions, revenue)),
        )

    def prices_of(self, decision: int, resource: int) -> tuple[float, float, float]:
        """The offer's cost, and the click's cost and revenue, when that decision was made."""
        problem = self.problem
        # A resource that is newer than some prices had its first ones after them.
        then = (x for x in self.earlier if decision < x.until and resource < len(x.offer_cost))
        if (costs := next(then, None)) is None:
            return (
                problem.offer_cost.item(resource),
                problem.click_cost.item(resource),
                problem.revenue.item(resource),
            )
        revenue = costs.revenue[resource] if costs.revenue else problem.revenue.item(resource)
        return costs.offer_cost[resource], costs.click_cost[resource], revenue

    @cached_property
    def problem(self) -> Problem:
        theta, catalogue = self.theta, self.items.catalogue
        problem = self.budgets.problem(
            {period: self._steps(times) for period, times in self._renewals.items()},
            resources=self.resources,
            horizon=self.horizon,
            arrivals=theta.shares * self.horizon,
            candidates=theta.candidates_for(self.resources),
            vector_size=theta.vector_size,
            model=theta.model_for(catalogue),
            outcomes=list(theta.outcomes_for(catalogue).values()),
            is_catalogue=catalogue.is_large,
        )
        if (rewards := theta.rewards_for(self.resources)) is None:
            return problem
        means, errors, spread = rewards
        return replace(problem, rewards=means, reward_errors=errors, reward_spread=spread)

    @cached_property
    def caps_on(self) -> dict[int, list[int]]:
        """The caps that each resource draws on, by their place in the budgets."""
        found: dict[int, list[int]] = {}
        for place, cap in enumerate(self.budgets.caps):
            for name in cap.resources:
                found.setdefault(self.problem.index[name], []).append(place)
        return found

    def periods_at(self, time: int) -> Periods:
        """The number of each kind of period that ``time`` lies in. It is not to be changed."""
        quarter = time // _QUARTER_HOUR
        if quarter not in self._periods:
            local = self._local(np.array([quarter * _QUARTER_HOUR]))
            kinds = {each.period for each in self.budgets.limits + self.budgets.caps if each.period}
            self._periods[quarter] = {kind: int(local.periods(kind)[0]) for kind in kinds}
        return self._periods[quarter]

    def period_start(self, period: str | None, time: int) -> int:
        """When the ``period`` began that ``time`` lies in."""
        if period is None:
            return -(2**63)
        number, last = self.periods_at(time)[period], time // _QUARTER_HOUR
        if (period, number) not in self._starts:
            quarters = range(last - 32 * _DAY // _QUARTER_HOUR, last + 1)
            first = bisect_left(
                quarters, number, key=lambda k: self.periods_at(k * _QUARTER_HOUR)[period]
            )
            self._starts[period, number] = quarters[first] * _QUARTER_HOUR
        return self._starts[period, number]

    @cached_property
    def _periods(self) -> dict[int, Periods]:
        return {}

    @cached_property
    def _starts(self) -> dict[tuple[str, int], int]:
        return {}

    def clock_at(self, time: int) -> int | None:
        """The step that the policy's plan has reached, or None if that is the count of arrivals."""
        return None if self.duration is None else max(self._steps([time])[0], 0)

    @cached_property
    def memory(self) -> float:
        """Over how long the traffic is averaged: a whole day, if the campaign is long enough."""
        return min(_DAY, (self.duration or _DAY) / 7)

    def crowding_at(self, time: int, recent: float) -> float | None:
        """The arrivals for each one that was planned, from their count as it fades over the
        ``memory``. The plan counts as a quarter of that much evidence."""
        if self.duration is None:
            return None
        planned = self.horizon * self.memory / self.duration
        expected = planned * -math.expm1(min(self.start - time, 0) / self.memory)
        return (recent + planned / 4) / (expected + planned / 4)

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
