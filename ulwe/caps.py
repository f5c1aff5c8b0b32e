"""Caps: limits on offers that are counted for each key, which is a user or a page.

"Three coupons a week" is a cap for each user. "No resource twice on a page" is a cap of one for
each page. A resource whose cap is reached is barred, for that arrival alone.
"""

from dataclasses import replace

import numpy as np

from ulwe._kernels import Record, kernel
from ulwe.limits import Limit, LimitTable
from ulwe.problem import Problem
from ulwe.stock import CAPPED, FREE, ON_PAGE, Stock, find_available


def on_pages(problem: Problem) -> Problem:
    """With no resource twice on a page, but for the default."""
    names = (name for name in problem.resources if name != problem.default)
    once = (Limit([name], 1, "impressions", per="page") for name in names)
    return replace(problem, caps=(*problem.caps, *once))


class Counts(Record):
    """Shapes use K keys and c caps.

    Attributes:
        counts: Each key's offers in the current period, shape (K, c).
        last: The position of each key's latest arrival, shape (K,).
        opened: The position at which each cap's current period began, shape (c,).
        upcoming: The index in ``limits.renewals`` of each cap's next renewal, shape (c,).
    """

    limits: LimitTable
    counts: np.ndarray
    last: np.ndarray
    opened: np.ndarray
    upcoming: np.ndarray

    @classmethod
    def empty(cls, problem: Problem, per: str, keys: int) -> "Counts":
        caps = [each for each in problem.caps if each.per == per]
        limits = LimitTable.of(caps, problem.resources, problem.tariff, problem.horizon)
        keys = keys if caps else 0
        return cls(
            limits=limits,
            counts=np.zeros((keys, len(caps)), np.uint16),
            last=np.zeros(keys, np.int64),
            opened=np.zeros(len(caps), np.int64),
            upcoming=limits.calendar.copy(),
        )


class Caps(Record):
    """One run's counts. A page's slots come in a row, so one key serves all pages in turn."""

    by_user: Counts
    by_page: Counts

    @classmethod
    def empty(cls, problem: Problem, users: int) -> "Caps":
        return cls(Counts.empty(problem, "user", users), Counts.empty(problem, "page", 1))


@kernel
def bar_capped(caps: Caps, stock: Stock, position: int, user: int, slot: int) -> None:
    """Make unavailable what this ``user`` may not get in this ``slot`` of a page."""
    for resource in range(len(stock.barred)):
        stock.barred[resource] = FREE
    if len(caps.by_page.last):
        if slot == 0:
            caps.by_page.last[0] = -1
        _bar(caps.by_page, 0, position, stock.barred, ON_PAGE)
    if len(caps.by_user.last):
        _bar(caps.by_user, user, position, stock.barred, CAPPED)
    find_available(stock)


@kernel
def count_offer(caps: Caps, user: int, resource: int) -> None:
    if len(caps.by_page.last):
        _count(caps.by_page, 0, resource)
    if len(caps.by_user.last):
        _count(caps.by_user, user, resource)


@kernel
def _bar(counts: Counts, key: int, position: int, barred: np.ndarray, reason: int) -> None:
    limits, own = counts.limits, counts.counts[key]
    for cap in range(len(own)):
        while limits.renewals[counts.upcoming[cap]] <= position:
            counts.opened[cap] = limits.renewals[counts.upcoming[cap]]
            counts.upcoming[cap] += 1
        if counts.last[key] < counts.opened[cap]:
            own[cap] = 0
    counts.last[key] = position
    for resource in range(len(barred)):
        for entry in range(limits.first[resource], limits.first[resource + 1]):
            if own[limits.limit[entry]] >= limits.capacity[limits.limit[entry]]:
                barred[resource] = reason


@kernel
def _count(counts: Counts, key: int, resource: int) -> None:
    limits = counts.limits
    for entry in range(limits.first[resource], limits.first[resource + 1]):
        counts.counts[key, limits.limit[entry]] += 1
