"""Where the limits stand in one run: what is left, what is available, and renewals."""

import math
from dataclasses import replace

import numpy as np

from ulwe._kernels import Record, kernel, rare_kernel
from ulwe.limits import NEVER, LimitTable, entries_of, is_floor, use_of

# Whether a cap keeps a resource from the current arrival: it does not, the page has the resource
# already, or the user has had enough of it.
FREE, ON_PAGE, CAPPED = range(3)
# Rounding can leave a sum just short of the capacity that it meets: ten costs of 0.1, or an offer
# that was cut to fit. Within this share, the limit has run out.
_ROUNDING = 1e-12
# An offer that takes less than this share of what is left surely fits, and needs no exact test.
_AMPLE = 0.25
# Falling short of a floor costs far more than being early, and near the end a ceiling may bar its
# offers. So it is to be met with this share of its time to spare, and after that within this share
# of the time that is left. So many standard deviations of its use are planned on top.
_TO_SPARE, _IN_A_HURRY, _TO_BE_SURE = 0.15, 0.3, 1.0


class Stock(Record):
    """Where the limits stand in one run.

    Attributes:
        used, remaining: In the current period, shape (m,). What remains of a floor is owed.
        earlier: Used in the periods before it, shape (m,).
        ran_out: In how many periods each ceiling has run out, shape (m,).
        unpaid: What was still owed when those earlier periods ended, shape (m,).
        span: The current period's, in the policy's own steps, shape (m, 2).
        length, ends: The current period's steps, and the step that ends it, shape (m,).
            A limit that is never renewed ends at NEVER.
        upcoming: The index in ``limits.renewals`` of each limit's next renewal, shape (m,).
        due, renewed: The position of the next renewal of any limit, and how many there have been.
        crowding: Under pacing by the clock, how many arrivals are expected for each step. Else 0.
        candidates, count: This arrival's candidates are the first so many, shape (n,).
        place: Where each of them is among those, by resource, shape (n,).
        eligible: Whether this arrival may be offered each resource, shape (n,).
        barred: Whether a cap keeps each from this arrival, and why, shape (n,). Empty without caps.
        available: Whether it is eligible, not barred, and no limit of it has run out, shape (n,).
    """

    limits: LimitTable
    used: np.ndarray
    remaining: np.ndarray
    earlier: np.ndarray
    ran_out: np.ndarray
    unpaid: np.ndarray
    span: np.ndarray
    length: np.ndarray
    ends: np.ndarray
    upcoming: np.ndarray
    due: np.ndarray
    renewed: np.ndarray
    crowding: np.ndarray
    candidates: np.ndarray
    count: np.ndarray
    place: np.ndarray
    eligible: np.ndarray
    barred: np.ndarray
    available: np.ndarray

    @classmethod
    def full(cls, limits: LimitTable, pace: float = 1.0, has_caps: bool = False) -> "Stock":
        """For a policy that takes ``pace`` steps per arrival, and gets that share of each limit."""
        limits = limits if pace == 1 else replace(limits, capacity=limits.capacity * pace)
        size, resources = len(limits.capacity), limits.resources
        upcoming = limits.renewals[limits.calendar]
        length = np.rint(np.minimum(upcoming, limits.horizon) * pace).clip(1).astype(np.int64)
        return cls(
            limits=limits,
            used=np.zeros(size),
            remaining=limits.capacity * limits.shares[limits.calendar],
            earlier=np.zeros(size),
            ran_out=np.zeros(size),
            unpaid=np.zeros(size),
            span=np.rint(limits.spans[limits.first_span] * pace).astype(np.int64),
            length=length,
            ends=np.where(upcoming == NEVER, NEVER, length),
            upcoming=limits.calendar.copy(),
            due=np.array([upcoming.min()]),
            renewed=np.array([0]),
            crowding=np.zeros(1),
            candidates=np.arange(resources),
            count=np.array([resources]),
            place=np.arange(resources),
            eligible=np.ones(resources, bool),
            barred=np.full(resources if has_caps else 0, FREE, np.uint8),
            available=limits.least(limits.capacity) > 0,
        )

    @property
    def must_last(self) -> bool:
        """Whether a limit may not be spent early, even where that would earn as much."""
        return bool(self.crowding[0])

    @property
    def short(self) -> np.ndarray:
        """By how much each floor has been missed, in all its periods, if the run ends now."""
        return np.where(self.limits.is_floor, self.unpaid + self.remaining.clip(0), 0.0)

    def admit_only(self, candidates: np.ndarray | None, eligible: np.ndarray) -> None:
        """``admit`` from Python, where some of the ``candidates`` may not be ``eligible``. None
        stands for all resources."""
        size = len(self.place)
        if candidates is not None or self.count[0] < size:
            listed = np.arange(size) if candidates is None else candidates
            self.available[:] = False
            self.count[0], self.candidates[: len(listed)] = len(listed), listed
            self.place[listed] = np.arange(len(listed))
        self.eligible[:] = eligible

    def allowance(self, step: int, horizon: int, overbook: float = 0.0) -> np.ndarray:
        """Capacity to plan the rest of the horizon on, at the pace that each period now allows.

        What is left over is lost, while running out a little early costs little, unless that bars
        the offers of a floor. So ``overbook`` standard deviations of the use are added.
        """
        room = self.remaining
        if overbook:
            more = overbook * np.sqrt(room.clip(0) * self.limits.largest_use)
            room = np.where(self.limits.bars_floor, room, room + more)
        room = room / self.crowding[0] if self.must_last else room
        left = max(horizon - step, 1)
        if len(self.limits.renewals) > 1:
            room = room * (left / np.maximum(np.minimum(self.ends, horizon) - step, 1))
        if self.limits.has_floors:
            # A plan spreads a resource's chances over the horizon, and they all lie in its spans.
            room, within = room.copy(), self.limits.open_share
            for limit in np.flatnonzero(self.limits.is_floor).tolist():
                room[limit] = pace_of_floor(self, limit, step, math.inf) * left * within[limit]
        return room


@kernel
def steps_left(stock: Stock, limit: int, step: int) -> int:
    """In which the limit can still be drawn on in this period."""
    return min(stock.ends[limit], stock.span[limit, 1]) - step


@kernel
def pace_of_floor(stock: Stock, limit: int, step: int, most_steps: float) -> float:
    """What is to be delivered for each step from now on, if it can be for ``most_steps``."""
    owed, left = stock.remaining[limit], min(steps_left(stock, limit, step), most_steps)
    if owed <= 0 or step < stock.span[limit, 0] or step >= stock.span[limit, 1]:
        return 0.0
    owed += _TO_BE_SURE * math.sqrt(owed * stock.limits.largest_use[limit])
    spare = _TO_SPARE * min(stock.length[limit], stock.span[limit, 1] - stock.span[limit, 0])
    return owed / (max(left - spare, _IN_A_HURRY * left, 1) * (stock.crowding[0] or 1.0))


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
    for limit in range(len(stock.available), len(limits.capacity)):  # own limits are not renewed
        while limits.renewals[stock.upcoming[limit]] <= position:
            start = limits.renewals[stock.upcoming[limit]]
            stock.upcoming[limit] += 1
            end = min(limits.renewals[stock.upcoming[limit]], limits.horizon)
            stock.length[limit] = max(round((end - start) * pace), 1)
            stock.ends[limit] = step + max(round((end - position) * pace), 1)
            if limits.first_span[limit]:
                at = limits.first_span[limit] + stock.upcoming[limit] - limits.calendar[limit]
                for side in range(2):
                    ahead = limits.spans[at, side] - position
                    stock.span[limit, side] = step + round(ahead * pace)
            stock.earlier[limit] += stock.used[limit]
            stock.unpaid[limit] += max(stock.remaining[limit], 0.0)
            stock.used[limit], stock.remaining[limit] = 0.0, capacity_of(stock, limit)
        stock.due[0] = min(stock.due[0], limits.renewals[stock.upcoming[limit]])
    stock.renewed[0] += 1
    find_available(stock)


@kernel
def is_open(stock: Stock, resource: int) -> bool:
    """Whether this arrival could be offered the resource, if its limits have room."""
    return stock.eligible[resource] and not (len(stock.barred) and stock.barred[resource] != FREE)


@kernel
def admit(stock: Stock, listed: np.ndarray, first: int, stop: int) -> None:
    """Let the candidates be the ``listed`` resources from ``first`` up to ``stop``. The others are
    not touched, so this takes no longer in a large catalogue."""
    for place in range(stock.count[0]):
        stock.eligible[stock.candidates[place]] = False
        stock.available[stock.candidates[place]] = False
        if len(stock.barred):
            stock.barred[stock.candidates[place]] = FREE
    stock.count[0] = stop - first
    for place in range(stop - first):
        resource = listed[first + place]
        stock.candidates[place] = resource
        stock.place[resource] = place
        stock.eligible[resource] = True
    find_available(stock)


@kernel
def has_room(stock: Stock, limit: int) -> bool:
    return (stock.remaining[limit] > 0) | is_floor(stock.limits, limit)


@kernel
def find_available(stock: Stock) -> None:
    limits = stock.limits
    for place in range(stock.count[0]):
        resource = stock.candidates[place]
        available = is_open(stock, resource)
        for entry in range(limits.first[resource], limits.first[resource + 1]):
            available &= has_room(stock, limits.limit[entry])
        stock.available[resource] = available


@kernel
def spend(stock: Stock, resource: int, offers: float, clicks: float, further: np.ndarray) -> float:
    """Take these amounts from the resource's limits, and return the share that those allow.

    The last offer is cut to what is left, so that no limit is passed. A limit that runs out stays
    out until it is renewed.
    """
    if not stock.available[resource]:
        return 0.0
    limits, (first, last) = stock.limits, entries_of(stock.limits, resource)
    for entry in range(first, last):
        use = use_of(limits, entry, offers, clicks, further)
        limit = limits.limit[entry]
        if use >= _AMPLE * stock.remaining[limit] and not is_floor(limits, limit):
            return _spend_last(stock, resource, offers, clicks, further)
    for entry in range(first, last):
        use = use_of(limits, entry, offers, clicks, further)
        _take(stock, limits.limit[entry], use)
    return 1.0


@kernel
def _take(stock: Stock, limit: int, use: float) -> None:
    capacity, used = capacity_of(stock, limit), stock.used[limit]
    stock.used[limit], stock.remaining[limit] = used + use, min(capacity - used - use, capacity)


@rare_kernel
def _spend_last(
    stock: Stock, resource: int, offers: float, clicks: float, further: np.ndarray
) -> float:
    limits, share, emptied = stock.limits, 1.0, False
    for entry in range(limits.first[resource], limits.first[resource + 1]):
        use = use_of(limits, entry, offers, clicks, further)
        room = capacity_of(stock, limits.limit[entry]) - stock.used[limits.limit[entry]]
        if use > room and not is_floor(limits, limits.limit[entry]):
            share = min(share, room / use)
    for entry in range(limits.first[resource], limits.first[resource + 1]):
        limit, capacity = limits.limit[entry], capacity_of(stock, limits.limit[entry])
        use = share * use_of(limits, entry, offers, clicks, further)
        room = capacity - stock.used[limit]
        if share < 1 or limit >= len(stock.available):
            room -= _ROUNDING * abs(stock.used[limit] + use)
        if use < room or is_floor(limits, limit):
            _take(stock, limit, use)
        else:
            stock.used[limit], stock.remaining[limit], emptied = capacity, 0.0, True
            stock.ran_out[limit] += 1
    if emptied:
        find_available(stock)
    return share
