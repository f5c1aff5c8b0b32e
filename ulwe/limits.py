"""Limits: what an offer uses, what is left, and when it is renewed.

Shapes use n resources and m limits. The first n limits are the resources' own capacities for the
whole horizon, most of them infinite, and the further ones follow.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ulwe._kernels import Record, kernel, rare_kernel
from ulwe.profit import EVERY, Tariff

NEVER = np.iinfo(np.int64).max
UNITS = ("clicks", "impressions", "cost")
MOST_CAP = int(np.iinfo(np.uint16).max)
# Whether a cap keeps a resource from the current arrival: it does not, the page has the resource
# already, or the user has had enough of it.
FREE, ON_PAGE, CAPPED = range(3)
# Rounding can leave a sum just short of the capacity that it meets: ten costs of 0.1, or an offer
# that was cut to fit. Within this share, the limit has run out.
_ROUNDING = 1e-12
# An offer that takes less than this share of what is left surely fits, and needs no exact test.
_AMPLE = 0.25


@dataclass(frozen=True)
class Limit:
    """A limit that ``Problem.capacity`` cannot state: shared, renewed, on cost, or a cap.

    Attributes:
        resources: The names of the resources that draw on it.
        capacity: The most that they may use together in each period.
        unit: ``clicks``, ``impressions`` or ``cost``.
        renewals: The steps at which a new period starts. What is left then is lost.
        name, period: What to call the limit and its period, such as ``day``, in a report.
        shares: The shares of the capacity that the first and the last period get, if the horizon
            covers only a part of them. An only period gets the first.
        per: ``user`` or ``page`` for a cap, which counts the impressions of each of those apart.
    """

    resources: Sequence[str]
    capacity: float
    unit: str = "clicks"
    renewals: Sequence[int] = ()
    name: str = ""
    period: str | None = None
    per: str | None = None
    shares: tuple[float, float] = (1.0, 1.0)

    def __post_init__(self) -> None:
        names = (self.resources,) if isinstance(self.resources, str) else tuple(self.resources)
        object.__setattr__(self, "resources", names)
        object.__setattr__(self, "name", self.name or "|".join(names))
        steps = {int(step) for step in self.renewals if step > 0}
        object.__setattr__(self, "renewals", tuple(sorted(steps)))
        object.__setattr__(self, "shares", tuple(self.shares))
        if self.unit not in UNITS:
            raise ValueError(f"unit is {self.unit!r}. It must be one of {', '.join(UNITS)}.")
        if not self.capacity >= 0:
            raise ValueError(f"The limit on {self.name} must be a number, 0 or more.")
        if not all(0 < share <= 1 for share in self.shares):
            raise ValueError(f"The shares of the limit on {self.name} must be in (0, 1].")
        if self.per is not None:
            self._check_cap()

    def _check_cap(self) -> None:
        if self.per not in ("user", "page") or self.unit != "impressions":
            raise ValueError(f"The cap on {self.name} must count impressions, per user or page.")
        if self.capacity > MOST_CAP or self.capacity % 1:
            raise ValueError(f"The cap on {self.name} must be a whole number, up to {MOST_CAP:,}.")


class LimitTable(Record):
    """Limits as arrays. Resource i has the entries from ``first[i]`` up to ``first[i + 1]``.

    Attributes:
        capacity: For each whole period, shape (m,).
        largest_use: The most that one arrival can take from each limit, shape (m,).
        limit, per_offer, per_click: For each entry, the limit, and what an offer of the resource
            and a click on it take from that limit.
        per_paid: For each entry, 1 if the limit also counts what is paid, and otherwise 0.
        renewals: The steps of each calendar, one after another, each list ended by NEVER.
        shares: For each of those steps, the share of the capacity in the period that it ends.
        calendar: Where each limit's list starts, shape (m,). It is 0 if there are no renewals.
        further: Whether there are limits beyond the resources' own.
        counts_paid: Whether costs vary, and any limit counts them.
    """

    capacity: np.ndarray
    largest_use: np.ndarray
    first: np.ndarray
    limit: np.ndarray
    per_offer: np.ndarray
    per_click: np.ndarray
    per_paid: np.ndarray
    renewals: np.ndarray
    shares: np.ndarray
    calendar: np.ndarray
    horizon: int
    further: bool
    counts_paid: bool

    @classmethod
    def of(
        cls,
        limits: Sequence[Limit],
        resources: Sequence[str],
        tariff: Tariff,
        horizon: int,
    ) -> "LimitTable":
        index = {name: number for number, name in enumerate(resources)}
        entries = []
        renewals, shares = [NEVER], [1.0]
        calendar, capacity = [], []
        places: dict[object, int] = {}
        for number, limit in enumerate(limits):
            for i in {index[name] for name in limit.resources}:
                costs = tariff.offer_cost[i], tariff.click_cost[i], min(len(tariff.paid), 1)
                use = {"clicks": (0, 1, 0), "impressions": (1, 0, 0), "cost": costs}[limit.unit]
                if any(use):
                    entries.append((i, number, *use))
            steps = tuple(step for step in limit.renewals if step < horizon)
            first, last = limit.shares
            if steps and (steps, first, last) not in places:
                places[steps, first, last] = len(renewals)
                renewals += [*steps, NEVER]
                shares += [first, *[1.0] * (len(steps) - 1), last]
            calendar.append(places.get((steps, first, last), 0))
            capacity.append(limit.capacity if steps else limit.capacity * first)
        columns = np.array(sorted(entries), float).reshape(-1, 5).T.copy()
        resource, owner, per_offer, per_click, per_paid = columns
        most_paid = tariff.paid.max(axis=(0, 2), initial=0.0)[resource.astype(np.int64)]
        largest_use, most = (
            np.full(len(limits), 1e-12),
            per_offer + per_click + per_paid * most_paid,
        )
        np.maximum.at(largest_use, owner.astype(np.int64), most)
        return cls(
            capacity=np.array(capacity, float),
            largest_use=largest_use,
            first=resource.searchsorted(np.arange(len(resources) + 1)),
            limit=owner.astype(np.int64),
            per_offer=per_offer,
            per_click=per_click,
            per_paid=per_paid,
            renewals=np.array(renewals),
            shares=np.array(shares),
            calendar=np.array(calendar, np.int64),
            horizon=int(horizon),
            further=len(limits) > len(resources),
            counts_paid=bool(per_paid.any()),
        )

    @cached_property
    def resource(self) -> np.ndarray:
        """Each entry's resource."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    @cached_property
    def periods(self) -> np.ndarray:
        """How many periods each limit has, shape (m,)."""
        ends = np.flatnonzero(self.renewals == NEVER)
        return 1 + ends[ends.searchsorted(self.calendar)] - self.calendar

    @property
    def total(self) -> np.ndarray:
        """Each limit's capacity in all its periods together, shape (m,)."""
        return self.capacity * self.whole_periods

    @cached_property
    def whole_periods(self) -> np.ndarray:
        """How many whole periods each limit's periods add up to, shape (m,)."""
        return np.array([self.shares_of(at).sum() for at in self.calendar.tolist()])

    def shares_of(self, calendar: int) -> np.ndarray:
        """Each period's share of the capacity, for the calendar whose list starts there."""
        last = calendar + int(np.argmax(self.renewals[calendar:] == NEVER))
        return self.shares[calendar : last + 1]

    def calendars(self) -> dict[int, np.ndarray]:
        """The steps of each calendar, by where its list starts."""
        periods = dict(zip(self.calendar.tolist(), self.periods.tolist(), strict=True))
        return {at: self.renewals[at : at + count - 1] for at, count in periods.items() if at}

    def use(self, offers: np.ndarray, clicks: np.ndarray, paid: np.ndarray) -> np.ndarray:
        """What these amounts, shape (..., n), take from each limit, shape (..., m)."""
        each = use_of(self, EVERY, *(part[..., self.resource] for part in (offers, clicks, paid)))
        used = np.zeros((*each.shape[:-1], len(self.capacity)))
        np.add.at(used.T, self.limit, each.T)
        return used

    def least(self, values: np.ndarray) -> np.ndarray:
        """For each resource, the least of its limits' ``values``: (..., m) to (..., n)."""
        return np.minimum.reduceat(values[..., self.limit], self.first[:-1], axis=-1)

    def expected_use(self, rates: np.ndarray, paid: np.ndarray) -> np.ndarray:
        """One offer's use of each entry, from its click ``rates`` and ``paid``, shape (..., n)."""
        return use_of(self, EVERY, 1.0, rates[..., self.resource], paid[..., self.resource])

    def rent(self, prices: np.ndarray, rates: np.ndarray, paid: np.ndarray) -> np.ndarray:
        """What each resource's ``expected_use`` is worth at ``prices`` (m,), shape (..., n)."""
        each = prices[self.limit] * self.expected_use(rates, paid)
        return np.add.reduceat(each, self.first[:-1], axis=-1)


@kernel
def use_of(limits: LimitTable, entry: Any, offers: Any, clicks: Any, paid: Any) -> Any:
    """What offers of an entry's resource take from its limit. With one offer and its expected
    outcome, that is what the offer is expected to use. Python may ask for ``EVERY`` entry."""
    use = limits.per_offer[entry] * offers + limits.per_click[entry] * clicks
    return use + limits.per_paid[entry] * paid if limits.counts_paid else use


@kernel
def rent_of(
    limits: LimitTable, prices: np.ndarray, resource: int, rate: float, paid: float
) -> float:
    """``LimitTable.rent`` for one offer."""
    rent = 0.0
    for entry in range(limits.first[resource], limits.first[resource + 1]):
        rent += prices[limits.limit[entry]] * use_of(limits, entry, 1.0, rate, paid)
    return rent


class Stock(Record):
    """Where the limits stand in one run.

    Attributes:
        used, remaining: In the current period, shape (m,).
        earlier: Used in the periods before it, shape (m,).
        ran_out: In how many periods each limit has run out, shape (m,).
        length, ends: The current period's steps, and the step that ends it, shape (m,).
            A limit that is never renewed ends at NEVER.
        upcoming: The index in ``limits.renewals`` of each limit's next renewal, shape (m,).
        due, renewed: The position of the next renewal of any limit, and how many there have been.
        crowding: Under pacing by the clock, how many arrivals are expected for each step. Else 0.
        eligible: Whether this arrival may be offered each resource, shape (n,).
        barred: Whether a cap keeps each from this arrival, and why, shape (n,). Empty without caps.
        available: Whether it is eligible, not barred, and no limit of it has run out, shape (n,).
    """

    limits: LimitTable
    used: np.ndarray
    remaining: np.ndarray
    earlier: np.ndarray
    ran_out: np.ndarray
    length: np.ndarray
    ends: np.ndarray
    upcoming: np.ndarray
    due: np.ndarray
    renewed: np.ndarray
    crowding: np.ndarray
    eligible: np.ndarray
    barred: np.ndarray
    available: np.ndarray

    @classmethod
    def full(cls, limits: LimitTable, pace: float = 1.0, has_caps: bool = False) -> "Stock":
        """For a policy that takes ``pace`` steps per arrival, and gets that share of each limit."""
        limits = limits if pace == 1 else replace(limits, capacity=limits.capacity * pace)
        size, upcoming = len(limits.capacity), limits.renewals[limits.calendar]
        length = np.rint(np.minimum(upcoming, limits.horizon) * pace).clip(1).astype(np.int64)
        return cls(
            limits=limits,
            used=np.zeros(size),
            remaining=limits.capacity * limits.shares[limits.calendar],
            earlier=np.zeros(size),
            ran_out=np.zeros(size),
            length=length,
            ends=np.where(upcoming == NEVER, NEVER, length),
            upcoming=limits.calendar.copy(),
            due=np.array([upcoming.min()]),
            renewed=np.array([0]),
            crowding=np.zeros(1),
            eligible=np.ones(len(limits.first) - 1, bool),
            barred=np.full(len(limits.first) - 1 if has_caps else 0, FREE, np.uint8),
            available=limits.least(limits.capacity) > 0,
        )

    @property
    def must_last(self) -> bool:
        """Whether a limit may not be spent early, even where that would earn as much."""
        return bool(self.crowding[0])

    def allowance(self, step: int, horizon: int, overbook: float = 0.0) -> np.ndarray:
        """Capacity to plan the rest of the horizon on, at the pace that each period now allows.

        What is left over is lost, while running out a little early costs little. So ``overbook``
        standard deviations of the use are added.
        """
        room = self.remaining
        if overbook:
            room = room + overbook * np.sqrt(room.clip(0) * self.limits.largest_use)
        room = room / self.crowding[0] if self.must_last else room
        if len(self.limits.renewals) == 1:
            return room
        return room * (
            max(horizon - step, 1) / np.maximum(np.minimum(self.ends, horizon) - step, 1)
        )


@kernel
def capacity_of(stock: Stock, limit: int) -> float:
    """In the current period."""
    return stock.limits.capacity[limit] * stock.limits.shares[stock.upcoming[limit]]


@kernel
def renew(stock: Stock, position: int, step: int, pace: float) -> None:
    """Start the periods that have begun by ``position``, where the policy is at ``step``."""
    if position >= stock.due[0]:
        _start_periods(stock, position, step, pace)


@rare_kernel
def _start_periods(stock: Stock, position: int, step: int, pace: float) -> None:
    limits, stock.due[0] = stock.limits, NEVER
    for limit in range(len(limits.capacity)):
        while limits.renewals[stock.upcoming[limit]] <= position:
            start = limits.renewals[stock.upcoming[limit]]
            stock.upcoming[limit] += 1
            end = min(limits.renewals[stock.upcoming[limit]], limits.horizon)
            stock.length[limit] = max(round((end - start) * pace), 1)
            stock.ends[limit] = step + max(round((end - position) * pace), 1)
            stock.earlier[limit] += stock.used[limit]
            stock.used[limit], stock.remaining[limit] = 0.0, capacity_of(stock, limit)
        stock.due[0] = min(stock.due[0], limits.renewals[stock.upcoming[limit]])
    stock.renewed[0] += 1
    find_available(stock)


@kernel
def is_open(stock: Stock, resource: int) -> bool:
    """Whether this arrival could be offered the resource, if its limits have room."""
    return stock.eligible[resource] and not (len(stock.barred) and stock.barred[resource] != FREE)


@kernel
def find_available(stock: Stock) -> None:
    limits = stock.limits
    for resource in range(len(stock.available)):
        available = is_open(stock, resource)
        for entry in range(limits.first[resource], limits.first[resource + 1]):
            available &= stock.remaining[limits.limit[entry]] > 0
        stock.available[resource] = available


@kernel
def spend(stock: Stock, resource: int, offers: float, clicks: float, paid: float) -> float:
    """Take these amounts from the resource's limits, and return the share that those allow.

    The last offer is cut to what is left, so that no limit is passed. A limit that runs out stays
    out until it is renewed.
    """
    if not stock.available[resource]:
        return 0.0
    limits, (first, last) = stock.limits, entries_of(stock.limits, resource)
    for entry in range(first, last):
        use = use_of(limits, entry, offers, clicks, paid)
        if use >= _AMPLE * stock.remaining[limits.limit[entry]]:
            return _spend_last(stock, resource, offers, clicks, paid)
    for entry in range(first, last):
        use = use_of(limits, entry, offers, clicks, paid)
        _take(stock, limits.limit[entry], use)
    return 1.0


@kernel
def entries_of(limits: LimitTable, resource: int) -> tuple[int, int]:
    """The range of a resource's entries. Without further limits it needs no look-up."""
    if limits.further:
        return limits.first[resource], limits.first[resource + 1]
    return resource, resource + 1


@kernel
def _take(stock: Stock, limit: int, use: float) -> None:
    capacity, used = capacity_of(stock, limit), stock.used[limit]
    stock.used[limit], stock.remaining[limit] = used + use, min(capacity - used - use, capacity)


@rare_kernel
def _spend_last(stock: Stock, resource: int, offers: float, clicks: float, paid: float) -> float:
    limits, share, emptied = stock.limits, 1.0, False
    for entry in range(limits.first[resource], limits.first[resource + 1]):
        use = use_of(limits, entry, offers, clicks, paid)
        room = capacity_of(stock, limits.limit[entry]) - stock.used[limits.limit[entry]]
        if use > room:
            share = min(share, room / use)
    for entry in range(limits.first[resource], limits.first[resource + 1]):
        limit, capacity = limits.limit[entry], capacity_of(stock, limits.limit[entry])
        use = share * use_of(limits, entry, offers, clicks, paid)
        room = capacity - stock.used[limit]
        if share < 1 or limit >= len(stock.available):
            room -= _ROUNDING * abs(stock.used[limit] + use)
        if use < room:
            _take(stock, limit, use)
        else:
            stock.used[limit], stock.remaining[limit], emptied = capacity, 0.0, True
            stock.ran_out[limit] += 1
    if emptied:
        find_available(stock)
    return share
