"""Caps: limits on offers that are counted for each key, which is a user or a page.

"Three coupons a week" is a cap for each user. "No resource twice on a page" is a cap of one for
each page. A resource whose cap is reached is barred, for that arrival alone.
"""

from dataclasses import replace

import numpy as np

from ulwe._kernels import Record, kernel, rare_kernel
from ulwe.limits import NEVER, Limit, LimitTable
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
        renewed, due: The positions of the latest renewal of any cap, and of the next.
    """

    limits: LimitTable
    counts: np.ndarray
    last: np.ndarray
    opened: np.ndarray
    upcoming: np.ndarray
    renewed: np.ndarray
    due: np.ndarray

    @classmethod
    def empty(cls, problem: Problem, per: str, keys: int) -> "Counts":
        caps = [each for each in problem.caps if each.per == per]
        limits = LimitTable.of(caps, problem.index, problem.tariff, problem.horizon)
        keys = keys if caps else 0
        return cls(
            limits=limits,
            counts=np.zeros((keys, len(caps)), np.uint16),
            last=np.zeros(keys, np.int64),
            opened=np.zeros(len(caps), np.int64),
            upcoming=limits.calendar.copy(),
            renewed=np.array([0]),
            due=np.array([0]),
        )


class Caps(Record):
    """One run's counts. A page's slots come in a row, so one key serves all pages in turn. The
    first ``filled`` of ``on_page`` are the caps that the current page has drawn on."""

    by_user: Counts
    by_page: Counts
    on_page: np.ndarray
    filled: np.ndarray

    @classmethod
    def empty(cls, problem: Problem, users: int) -> "Caps":
        by_user, by_page = Counts.empty(problem, "user", users), Counts.empty(problem, "page", 1)
        return cls(by_user, by_page, np.zeros(len(by_page.opened), np.int64), np.array([0]))


@kernel
def bar_capped(caps: Caps, stock: Stock, position: int, user: int, slot: int) -> None:
    """Make unavailable what this ``user`` may not get in this ``slot`` of a page."""
    for place in range(stock.count[0]):
        stock.barred[stock.candidates[place]] = FREE
    if len(caps.by_page.last):
        if slot == 0:
            for place in range(caps.filled[0]):
                caps.by_page.counts[0, caps.on_page[place]] = 0
            caps.filled[0] = 0
        _bar(caps.by_page, 0, stock, ON_PAGE)
    if len(caps.by_user.last):
        _catch_up(caps.by_user, user, position)
        _bar(caps.by_user, user, stock, CAPPED)
    find_available(stock)


@kernel
def count_offer(caps: Caps, user: int, resource: int) -> None:
    if len(caps.by_page.last):
        limits, counts = caps.by_page.limits, caps.by_page.counts[0]
        for entry in range(limits.first[resource], limits.first[resource + 1]):
            if counts[limits.limit[entry]] == 0:
                caps.on_page[caps.filled[0]] = limits.limit[entry]
                caps.filled[0] += 1
        _count(caps.by_page, 0, resource)
    if len(caps.by_user.last):
        _count(caps.by_user, user, resource)


@kernel
def _catch_up(counts: Counts, key: int, position: int) -> None:
    """Clear the key's counts of the periods that have ended since it last came."""
    if position >= counts.due[0]:
        _start_periods(counts, position)
    if counts.last[key] < counts.renewed[0]:
        for cap in range(len(counts.opened)):
            if counts.last[key] < counts.opened[cap]:
                counts.counts[key, cap] = 0
    counts.last[key] = position


@rare_kernel
def _start_periods(counts: Counts, position: int) -> None:
    renewals, counts.due[0] = counts.limits.renewals, NEVER
    for cap in range(len(counts.opened)):
        while renewals[counts.upcoming[cap]] <= position:
            counts.opened[cap] = renewals[counts.upcoming[cap]]
            counts.upcoming[cap] += 1
        counts.renewed[0] = max(counts.renewed[0], counts.opened[cap])
        counts.due[0] = min(counts.due[0], renewals[counts.upcoming[cap]])


@kernel
def _bar(counts: Counts, key: int, stock: Stock, reason: int) -> None:
    limits, own = counts.limits, counts.counts[key]
    for place in range(stock.count[0]):
        resource = stock.candidates[place]
        for entry in range(limits.first[resource], limits.first[resource + 1]):
            if own[limits.limit[entry]] >= limits.capacity[limits.limit[entry]]:
                stock.barred[resource] = reason


@kernel
def _count(counts: Counts, key: int, resource: int) -> None:
    limits = counts.limits
    for entry in range(limits.first[resource], limits.first[resource + 1]):
        counts.counts[key, limits.limit[entry]] += 1
