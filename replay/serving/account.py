"""What a server has used of its limits, while some offers still wait for their outcome."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ulwe import Problem

# Capacity is held back for the clicks that open offers may bring, up to this many standard
# deviations above their mean.
_MARGIN = 3.0
# A limit's sums in a period: its use, and the most, mean and variance of what open offers add.
_USED, _MOST, _MEAN, _VARIANCE = range(4)

#: The number of the current hour, day, week and month, for those that a limit goes by.
Periods = dict[str | None, int]


class Sale(NamedTuple):
    """An offer of a ``resource``, at the prices and in the ``periods`` of its day. ``rate`` is a
    high guess of its chance of a click."""

    resource: int
    offer_cost: float
    click_cost: float
    rate: float
    periods: Periods


class Account:
    """A click and a cost count in the period of their offer."""

    def __init__(self, problem: Problem):
        self._limits, count = problem.all_limits, len(problem.resources)
        self._limited = [k for k, limit in enumerate(self._limits) if limit.capacity < math.inf]
        self._drawn_on = [
            [k for k in self._limited if name in self._limits[k].resources]
            for name in problem.resources
        ]
        paid = problem.tariff.paid.max(axis=(0, 2), initial=0.0)
        needed = problem.limit_table.use(np.eye(count), np.eye(count), np.diag(paid)) * (1 - 1e-7)
        # For each limit, the resources that draw on it, and what one offer with a click takes.
        self._needs = [[(k, x) for k, x in enumerate(each) if x > 0] for each in needed.T.tolist()]
        self._free = problem.limit_table.capacity.copy()
        # The limits that have changed since they were last worked out, and the resources that each
        # limit then had no room for.
        self._stale: set[int] = set()
        self._kept_back: dict[int, list[int]] = {}
        self._periods: Periods | None = None
        self.sums: dict[tuple[int, int], list[float]] = defaultdict(lambda: [0.0] * 4)

    def offer(self, sale: Sale, paid: float) -> None:
        self._use(sale, {"impressions": 1.0, "cost": sale.offer_cost + paid})
        self._hold(sale, 1)

    def close(self, sale: Sale) -> None:
        self._hold(sale, -1)

    def click(self, sale: Sale) -> None:
        self._use(sale, {"clicks": 1.0, "cost": sale.click_cost})

    def pay(self, sale: Sale, more: float) -> None:
        self._use(sale, {"cost": more})

    def left(self, periods: Periods) -> dict[int, float]:
        """By the index of each limit that is finite."""
        return {k: self._limits[k].capacity - self._now(k, periods)[_USED] for k in self._limited}

    def free(self, periods: Periods) -> tuple[np.ndarray, set[int]]:
        """What is left beyond what is held back, and the resources whose click would not fit it."""
        if periods != self._periods:
            self._periods, self._stale = periods, set(self._limited)
        while self._stale:
            self._refresh(self._stale.pop(), periods)
        return self._free.copy(), set[int]().union(*self._kept_back.values())

    def _use(self, sale: Sale, amounts: dict[str, float]) -> None:
        for limit in self._drawn_on[sale.resource]:
            self._now(limit, sale.periods)[_USED] += amounts.get(self._limits[limit].unit, 0.0)
            self._stale.add(limit)

    def _hold(self, sale: Sale, sign: int) -> None:
        uses = {"clicks": 1.0, "cost": sale.click_cost}
        for limit in self._drawn_on[sale.resource]:
            if use := uses.get(self._limits[limit].unit):
                sums = self._now(limit, sale.periods)
                sums[_MOST] += sign * use
                sums[_MEAN] += sign * use * sale.rate
                sums[_VARIANCE] += sign * use**2 * sale.rate
                self._stale.add(limit)

    def _refresh(self, limit: int, periods: Periods) -> None:
        used, most, mean, variance = self._now(limit, periods)
        held = max(min(most, mean + _MARGIN * math.sqrt(max(variance, 0.0))), 0.0)
        self._free[limit] = free = max(self._limits[limit].capacity - max(used, 0.0) - held, 0.0)
        self._kept_back[limit] = [resource for resource, need in self._needs[limit] if need > free]

    def _now(self, limit: int, periods: Periods) -> list[float]:
        return self.sums[limit, periods.get(self._limits[limit].period, 0)]
