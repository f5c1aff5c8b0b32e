"""Limits: what an offer uses, what is left, and when it is renewed.

Shapes use n resources and m limits. The first n limits are the resources' own capacities for the
whole horizon, most of them infinite, and the further ones follow.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ulwe._kernels.compiling import kernel, rare_kernel
from ulwe._kernels.records import Record

NEVER = np.iinfo(np.int64).max
UNITS = ("clicks", "impressions", "cost")
# An offer that is cut to fit, or ten costs of 0.1, can fall short of a capacity that they meet.
_ROUNDING = 1e-12
# Below this share of what is left, an offer surely fits. Nothing then waits for the exact sums.
_AMPLE = 0.25


@dataclass(frozen=True)
class Limit:
    """A limit that ``Problem.capacity`` cannot state: shared, renewed, or on cost.

    Attributes:
        resources: The names of the resources that draw on it.
        capacity: The most that they may use together in each period.
        unit: ``clicks``, ``impressions`` or ``cost``.
        renewals: The steps at which a new period starts. What is left then is lost.
        name, period: What to call the limit and its period, such as ``day``, in a report.
    """

    resources: Sequence[str]
    capacity: float
    unit: str = "clicks"
    renewals: Sequence[int] = ()
    name: str = ""
    period: str | None = None

    def __post_init__(self) -> None:
        names = (self.resources,) if isinstance(self.resources, str) else tuple(self.resources)
        object.__setattr__(self, "resources", names)
        object.__setattr__(self, "name", self.name or "|".join(names))
        steps = {int(step) for step in self.renewals if step > 0}
        object.__setattr__(self, "renewals", tuple(sorted(steps)))
        if self.unit not in UNITS:
            raise ValueError(f"unit is {self.unit!r}. It must be one of {', '.join(UNITS)}.")
        if not self.capacity >= 0:
            raise ValueError(f"The limit on {self.name} must be a number, 0 or more.")


class LimitTable(Record):
    """Limits as arrays. Resource i has the entries from ``first[i]`` up to ``first[i + 1]``.

    Attributes:
        capacity: For each period, shape (m,).
        largest_use: The most that one arrival can take from each limit, shape (m,).
        limit, per_offer, per_click: For each entry, the limit, and what an offer of the resource
            and a click on it take from that limit.
        renewals: The steps of each calendar, one after another, each list ended by NEVER.
        calendar: Where each limit's list starts, shape (m,). It is 0 if there are no renewals.
    """

    capacity: np.ndarray
    largest_use: np.ndarray
    first: np.ndarray
    limit: np.ndarray
    per_offer: np.ndarray
    per_click: np.ndarray
    renewals: np.ndarray
    calendar: np.ndarray
    horizon: int
    further: bool

    @classmethod
    def of(
        cls,
        limits: Sequence[Limit],
        resources: Sequence[str],
        offer_cost: np.ndarray,
        click_cost: np.ndarray,
        horizon: int,
    ) -> "LimitTable":
        index = {name: number for number, name in enumerate(resources)}
        entries = []
        renewals, calendar = [NEVER], []
        places: dict[tuple[int, ...], int] = {(): 0}
        for number, limit in enumerate(limits):
            for i in {index[name] for name in limit.resources}:
                use = {"clicks": (0, 1), "impressions": (1, 0)}.get(limit.unit)
                if any(use := use or (offer_cost[i], click_cost[i])):
                    entries.append((i, number, *use))
            steps = tuple(step for step in limit.renewals if step < horizon)
            if steps not in places:
                places[steps] = len(renewals)
                renewals += [*steps, NEVER]
            calendar.append(places[steps])
        resource, owner, per_offer, per_click = np.array(sorted(entries), float).T.copy()
        largest_use = np.full(len(limits), 1e-12)
        np.maximum.at(largest_use, owner.astype(np.int64), per_offer + per_click)
        return cls(
            capacity=np.array([limit.capacity for limit in limits], float),
            largest_use=largest_use,
            first=resource.searchsorted(np.arange(len(resources) + 1)),
            limit=owner.astype(np.int64),
            per_offer=per_offer,
            per_click=per_click,
            renewals=np.array(renewals),
            calendar=np.array(calendar),
            horizon=int(horizon),
            further=len(limits) > len(resources),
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
        return self.capacity * self.periods

    def calendars(self) -> dict[int, np.ndarray]:
        """The steps of each calendar, by where its list starts."""
        periods = dict(zip(self.calendar.tolist(), self.periods.tolist(), strict=True))
        return {at: self.renewals[at : at + count - 1] for at, count in periods.items() if at}

    def use(self, offers: np.ndarray, clicks: np.ndarray) -> np.ndarray:
        """What these offers and clicks, shape (..., n), take from each limit, shape (..., m)."""
        resource = self.resource
        each = offers[..., resource] * self.per_offer + clicks[..., resource] * self.per_click
        used = np.zeros((*each.shape[:-1], len(self.capacity)))
        np.add.at(used.T, self.limit, each.T)
        return used

    def least(self, values: np.ndarray) -> np.ndarray:
        """For each resource, the least of its limits' ``values``: (..., m) to (..., n)."""
        return np.minimum.reduceat(values[..., self.limit], self.first[:-1], axis=-1)

    def rent(self, prices: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """What an offer's use is worth at ``prices`` (m,) and click ``rates`` (..., n)."""
        per_offer, per_click = (
            np.add.reduceat(prices[self.limit] * use, self.first[:-1])
            for use in (self.per_offer, self.per_click)
        )
        return per_offer + per_click * rates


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
        eligible: Whether this arrival may be offered each resource, shape (n,).
        available: Whether it is eligible and none of its limits has run out, shape (n,).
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
    eligible: np.ndarray
    available: np.ndarray

    @classmethod
    def full(cls, limits: LimitTable, pace: float = 1.0) -> "Stock":
        """For a policy that takes ``pace`` steps per arrival, and gets that share of each limit."""
        limits = limits if pace == 1 else replace(limits, capacity=limits.capacity * pace)
        size, upcoming = len(limits.capacity), limits.renewals[limits.calendar]
        length = np.rint(np.minimum(upcoming, limits.horizon) * pace).clip(1).astype(np.int64)
        return cls(
            limits=limits,
            used=np.zeros(size),
            remaining=limits.capacity.copy(),
            earlier=np.zeros(size),
            ran_out=np.zeros(size),
            length=length,
            ends=np.where(upcoming == NEVER, NEVER, length),
            upcoming=limits.calendar.copy(),
            due=np.array([upcoming.min()]),
            renewed=np.array([0]),
            eligible=np.ones(len(limits.first) - 1, bool),
            available=limits.least(limits.capacity) > 0,
        )

    def allowance(self, step: int, horizon: int, overbook: float = 0.0) -> np.ndarray:
        """Capacity to plan the rest of the horizon on, at the pace that each period now allows.

        What is left over is lost, while running out a little early costs little. So ``overbook``
        standard deviations of the use are added.
        """
        room = self.remaining
        if overbook:
            room = room + overbook * np.sqrt(room.clip(0) * self.limits.largest_use)
        if len(self.limits.renewals) == 1:
            return room
        return room * (
            max(horizon - step, 1) / np.maximum(np.minimum(self.ends, horizon) - step, 1)
        )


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
            stock.used[limit], stock.remaining[limit] = 0.0, limits.capacity[limit]
        stock.due[0] = min(stock.due[0], limits.renewals[stock.upcoming[limit]])
    stock.renewed[0] += 1
    find_available(stock)


@kernel
def find_available(stock: Stock) -> None:
    limits = stock.limits
    for resource in range(len(stock.available)):
        available = stock.eligible[resource]
        for entry in range(limits.first[resource], limits.first[resource + 1]):
            available &= stock.remaining[limits.limit[entry]] > 0
        stock.available[resource] = available


@kernel
def spend(stock: Stock, resource: int, offers: float, clicks: float) -> float:
    """Take offers and clicks from the resource's limits, and return the share that they allow.

    The last offer is cut to what is left, so that no limit is passed. A limit that runs out stays
    out until it is renewed.
    """
    if not stock.available[resource]:
        return 0.0
    limits, (first, last) = stock.limits, entries_of(stock.limits, resource)
    for entry in range(first, last):
        use = limits.per_offer[entry] * offers + limits.per_click[entry] * clicks
        if use >= _AMPLE * stock.remaining[limits.limit[entry]]:
            return _spend_last(stock, resource, offers, clicks)
    for entry in range(first, last):
        use = limits.per_offer[entry] * offers + limits.per_click[entry] * clicks
        _take(stock, limits.limit[entry], use)
    return 1.0


@kernel
def entries_of(limits: LimitTable, resource: int) -> tuple[int, int]:
    if limits.further:
        return limits.first[resource], limits.first[resource + 1]
    return resource, resource + 1


@kernel
def _take(stock: Stock, limit: int, use: float) -> None:
    capacity, used = stock.limits.capacity[limit], stock.used[limit]
    stock.used[limit], stock.remaining[limit] = used + use, min(capacity - used - use, capacity)


@rare_kernel
def _spend_last(stock: Stock, resource: int, offers: float, clicks: float) -> float:
    limits, share, emptied = stock.limits, 1.0, False
    for entry in range(limits.first[resource], limits.first[resource + 1]):
        use = limits.per_offer[entry] * offers + limits.per_click[entry] * clicks
        room = limits.capacity[limits.limit[entry]] - stock.used[limits.limit[entry]]
        if use > room:
            share = min(share, room / use)
    for entry in range(limits.first[resource], limits.first[resource + 1]):
        limit, capacity = limits.limit[entry], limits.capacity[limits.limit[entry]]
        use = share * (limits.per_offer[entry] * offers + limits.per_click[entry] * clicks)
        room = capacity - stock.used[limit]
        rounded = share < 1 or limit >= len(stock.available)
        if use < room - rounded * _ROUNDING * abs(stock.used[limit] + use):
            _take(stock, limit, use)
        else:
            stock.used[limit], stock.remaining[limit], emptied = capacity, 0.0, True
            stock.ran_out[limit] += 1
    if emptied:
        find_available(stock)
    return share
