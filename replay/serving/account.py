"""What a server has used of its limits, while some offers still wait for their outcome."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from replay.serving.campaign import Campaign, Periods
from replay.serving.late_clicks import LateClicks
from ulwe import Limit

# Capacity is held back for the clicks that open offers may bring, up to this many standard
# deviations above their mean.
_MARGIN = 3.0
_BY_CLICKS = ("clicks", "cost", "revenue")


@dataclass(slots=True)
class Sums:
    """A limit in one period: its use, and the most, mean and variance of what open offers add."""

    used: float = 0.0
    most: float = 0.0
    mean: float = 0.0
    variance: float = 0.0


class Sale(NamedTuple):
    """An offer of a ``resource``, at the prices and in the ``periods`` of its day. ``rate`` is a
    high guess of its chance of a click."""

    resource: int
    offer_cost: float
    click_cost: float
    revenue: float
    rate: float
    time: int
    periods: Periods


class Account:
    """A click and any further outcome count in the period of their offer. Nothing is held back
    under a floor.

    Attributes:
        late: What judges the clicks to come. None if the user has said how long to wait for them,
            so that they are those of the offers that wait.
    """

    def __init__(self, campaign: Campaign):
        self._campaign, problem = campaign, campaign.problem
        table = self._table = problem.limit_table
        self._limits = {index: problem.limit_at(index) for index in table.finite.tolist()}
        further = problem.further.max(axis=(0, 2))
        self._need = table.expected_use(np.ones(len(further)), further) * (1 - 1e-7)
        self._need[table.is_floor[table.limit]] = -np.inf
        self._needs: dict[int, dict[int, float]] = {}
        self._free = table.capacity.copy()
        # The limits that have changed since they were last worked out.
        self._stale: set[int] = set()
        self._periods: Periods | None = None
        self.sums: dict[tuple[int, int], Sums] = defaultdict(Sums)
        by_clicks = [
            index
            for index, limit in self._limits.items()
            if limit.unit in _BY_CLICKS and not limit.is_floor
        ]
        self._by_clicks = set(by_clicks)
        judges = by_clicks and not campaign.wait_is_given
        self.late = LateClicks(campaign.theta, problem, by_clicks) if judges else None

    def _drawn_on(self, resource: int) -> dict[int, float]:
        """Its finite limits, each with what one offer with a click takes from it."""
        if resource not in self._needs:
            own = slice(*self._table.first[resource : resource + 2])
            entries = zip(self._table.limit[own].tolist(), self._need[own].tolist(), strict=True)
            self._needs[resource] = {
                limit: need for limit, need in entries if limit in self._limits
            }
        return self._needs[resource]

    def offer(self, sale: Sale, expected: float) -> None:
        """``expected`` is Θ's chance of a click."""
        self.use(sale, {"impressions": 1.0, "cost": sale.offer_cost})
        self._hold(sale, 1)
        if self.late:
            for limit, use in self._click_uses(sale):
                if limit in self._by_clicks:
                    self.late.offer(limit, sale.time, use, sale.rate, expected)

    def stop_waiting(self, sale: Sale) -> None:
        self._hold(sale, -1)

    def outcome(self, sale: Sale, click: bool) -> None:
        """Whether or not its offer still waits."""
        for limit, use in self._click_uses(sale):
            self._now(limit, sale.periods).used += use * click
            self._stale.add(limit)
            if self.late and limit in self._by_clicks:
                self.late.outcome(limit, sale.time, use, sale.rate, click)

    def left(self, periods: Periods) -> list[tuple[Limit, float]]:
        """Of each limit that is finite."""
        return [(x, x.capacity - self._now(k, periods).used) for k, x in self._limits.items()]

    def free(self, time: int, candidates: Iterable[int]) -> tuple[np.ndarray, set[int]]:
        """What is left beyond what is held back, and the candidates whose click would not fit."""
        periods = self._campaign.periods_at(time)
        aged = self.late is not None and self.late.advance(time)
        if aged or periods != self._periods:
            self._periods = periods
            self._stale = set(self._limits)
        while self._stale:
            self._refresh(self._stale.pop(), time, periods)
        free, kept_back = self._free.item, set()
        for resource in candidates if self._limits else ():
            for limit, need in self._drawn_on(resource).items():
                if need > free(limit):
                    kept_back.add(resource)
        return self._free.copy(), kept_back

    def use(self, sale: Sale, amounts: Mapping[str, float]) -> None:
        """Count these ``amounts``, by unit."""
        for limit in self._drawn_on(sale.resource):
            self._now(limit, sale.periods).used += amounts.get(self._limits[limit].unit, 0.0)
            self._stale.add(limit)

    def _click_uses(self, sale: Sale) -> Iterator[tuple[int, float]]:
        """Each limit that its click would draw on, and by how much."""
        uses = {"clicks": 1.0, "cost": sale.click_cost, "revenue": max(sale.revenue, 0.0)}
        for limit in self._drawn_on(sale.resource):
            if use := uses.get(self._limits[limit].unit):
                yield limit, use

    def _hold(self, sale: Sale, sign: int) -> None:
        for limit, use in self._click_uses(sale):
            sums = self._now(limit, sale.periods)
            sums.most += sign * use
            sums.mean += sign * use * sale.rate
            sums.variance += sign * use**2 * sale.rate
            self._stale.add(limit)

    def _refresh(self, limit: int, time: int, periods: Periods) -> None:
        sums = self._now(limit, periods)
        if self._limits[limit].is_floor:
            self._free[limit] = self._limits[limit].capacity - sums.used
            return
        most, mean, variance = sums.most, sums.mean, sums.variance
        if self.late and limit in self._by_clicks:
            since = self._campaign.period_start(self._limits[limit].period, time)
            most, mean, variance = self.late.to_come(limit, since)
        held = max(min(most, mean + _MARGIN * math.sqrt(max(variance, 0.0))), 0.0)
        self._free[limit] = max(self._limits[limit].capacity - max(sums.used, 0.0) - held, 0.0)

    def _now(self, limit: int, periods: Periods) -> Sums:
        return self.sums[limit, periods.get(self._limits[limit].period, 0)]
