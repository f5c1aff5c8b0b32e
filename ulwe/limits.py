"""Limits, and what an offer uses of them.

Shapes use n resources and m limits. The first n limits are the resources' own capacities for the
whole horizon, most of them infinite, and the further ones follow. A limit is a ceiling, unless it
is said to be a floor.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ulwe._kernels import Record, kernel
from ulwe.outcomes import Outcome
from ulwe.profit import EVERY, Tariff

NEVER = np.iinfo(np.int64).max
UNITS = ("clicks", "impressions", "cost", "revenue")
MOST_CAP = int(np.iinfo(np.uint16).max)


@dataclass(frozen=True)
class Limit:
    """A limit that ``Problem.capacity`` cannot state: shared, renewed, on money, a floor or a cap.

    Attributes:
        resources: The names of the resources that draw on it.
        capacity: The most that they may use together in each period, or for a floor the least.
        unit: ``clicks``, ``impressions``, ``cost``, ``revenue`` where a click's reward is 1, or the
            name of one of the problem's outcomes.
        renewals: The steps at which a new period starts. What is left then is lost.
        name, period: What to call the limit and its period, such as ``day``, in a report.
        shares: The shares of the capacity that the first and the last period get, if the horizon
            covers only a part of them. An only period gets the first.
        per: ``user`` or ``page`` for a cap, which counts the impressions of each of those apart.
        is_floor: Whether it is to be reached. A floor bars no offer.
        spans: For each period of a floor, the steps from and before which its resources can be
            offered. Nothing is owed where those are the same. If empty, they always can.
    """

    resources: Sequence[str]
    capacity: float
    unit: str = "clicks"
    renewals: Sequence[int] = ()
    name: str = ""
    period: str | None = None
    per: str | None = None
    shares: tuple[float, float] = (1.0, 1.0)
    is_floor: bool = False
    spans: Sequence[tuple[int, int]] = ()

    def __post_init__(self) -> None:
        names = (self.resources,) if isinstance(self.resources, str) else tuple(self.resources)
        object.__setattr__(self, "resources", names)
        object.__setattr__(self, "name", self.name or "|".join(names))
        steps = {int(step) for step in self.renewals if step > 0}
        object.__setattr__(self, "renewals", tuple(sorted(steps)))
        object.__setattr__(self, "shares", tuple(self.shares))
        object.__setattr__(self, "spans", tuple(map(tuple, self.spans)))
        if self.is_floor and (self.per or self.capacity == np.inf):
            raise ValueError(f"The floor on {self.name} must be finite, and for all customers.")
        if self.spans and len(self.spans) <= len(self.renewals):
            raise ValueError(f"The floor on {self.name} needs a span for each of its periods.")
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


class Capacities(NamedTuple):
    """Each resource's own limit: its ``size``, and whether that counts ``impressions``."""

    size: np.ndarray
    impressions: np.ndarray


class LimitTable(Record):
    """Limits as arrays. Resource i has the entries from ``first[i]`` up to ``first[i + 1]``.

    Attributes:
        capacity: For each whole period, shape (m,).
        unit: What each counts, as an index into ``UNITS``, or -1 for another outcome, shape (m,).
        bars_floor: Whether each is a finite ceiling on some resource that has a floor, shape (m,).
        is_floor: As in ``Limit``, shape (m,).
        spans: The whole horizon, and then each limit's ``spans`` in turn, shape (..., 2).
        first_span: Where each limit's start, or 0 if it has none, shape (m,).
        open_share: The share of the horizon that lies in each limit's spans, shape (m,).
        largest_use: About the most that one arrival can take from each limit, shape (m,).
        limit, per_offer, per_click: For each entry, the limit, and what an offer of the resource
            and a click on it take from that limit.
        outcome: For each entry, the further outcome that the limit counts, or -1.
        renewals: The steps of each calendar, one after another, each list ended by NEVER.
        shares: For each of those steps, the share of the capacity in the period that it ends.
        calendar: Where each limit's list starts, shape (m,). It is 0 if there are no renewals.
        outcomes: K.
        has_others: Whether there are limits beyond the resources' own.
        has_floors: Whether any of those is a floor.
    """

    capacity: np.ndarray
    unit: np.ndarray
    is_floor: np.ndarray
    spans: np.ndarray
    first_span: np.ndarray
    open_share: np.ndarray
    bars_floor: np.ndarray
    largest_use: np.ndarray
    first: np.ndarray
    limit: np.ndarray
    per_offer: np.ndarray
    per_click: np.ndarray
    outcome: np.ndarray
    renewals: np.ndarray
    shares: np.ndarray
    calendar: np.ndarray
    horizon: int
    outcomes: int
    has_others: bool
    has_floors: bool

    @classmethod
    def of(
        cls,
        limits: Sequence[Limit],
        index: Mapping[str, int],
        tariff: Tariff,
        horizon: int,
        own: Capacities | None = None,
        outcomes: Sequence[Outcome] = (),
    ) -> "LimitTable":
        """``index`` numbers the resources. Their ``own`` limits come before the others."""
        own = own or Capacities(np.zeros(0), np.zeros(0, bool))
        owners, size = np.arange(len(own.size)), len(own.size) + len(limits)
        units = [UNITS[each] for each in own.impressions.tolist()] + [each.unit for each in limits]
        unit, counted = (_places(units, x) for x in (UNITS, [each.name for each in outcomes]))
        members = [{index[name] for name in each.resources} for each in limits]
        resource = np.append(owners, np.fromiter(chain(*members), np.int64))
        limit = np.repeat(np.arange(size), [1] * len(owners) + [*map(len, members)])
        uses = _uses(unit[limit], resource, tariff)
        order = np.lexsort((limit, resource))
        order = order[uses[:, order].any(axis=0) | (counted[limit[order]] >= 0)]
        resource, limit = resource[order], limit[order]
        per_offer, per_click = np.ascontiguousarray(uses[:, order])
        sizes = [each.means.max(axis=(0, 2)) + each.dispersion for each in outcomes]
        of_outcome = np.array([*sizes, np.zeros(len(index))])[counted[limit], resource]
        largest_use = np.full(size, 1e-12)
        np.maximum.at(largest_use, limit, per_offer + per_click + of_outcome)
        calendars = _Calendars.of(limits, horizon)
        floors = np.array([False] * len(owners) + [each.is_floor for each in limits], bool)
        spans = np.array([(0, horizon), *chain(*(x.spans for x in limits))]).clip(max=horizon)
        counts = np.array([0] * len(owners) + [len(each.spans) for each in limits], np.int64)
        open_steps = np.bincount(np.arange(size).repeat(counts), np.diff(spans)[1:, 0], size)
        capacity = np.append(own.size, calendars.capacity)
        is_shared = np.bincount(limit, np.isin(resource, resource[floors[limit]]), size) > 0
        return cls(
            capacity=capacity,
            unit=unit,
            is_floor=floors,
            bars_floor=is_shared & ~floors & np.isfinite(capacity),
            spans=spans,
            first_span=np.where(counts, 1 + counts.cumsum() - counts, 0),
            open_share=np.where(counts, open_steps / horizon, 1.0),
            largest_use=largest_use,
            first=resource.searchsorted(np.arange(len(index) + 1)),
            limit=limit,
            per_offer=per_offer,
            per_click=per_click,
            outcome=counted[limit],
            renewals=np.array(calendars.renewals),
            shares=np.array(calendars.shares),
            calendar=np.append(0 * owners, np.array(calendars.starts, np.int64)),
            horizon=int(horizon),
            outcomes=len(outcomes),
            has_others=size > len(index),
            has_floors=any(each.is_floor for each in limits),
        )

    @property
    def resources(self) -> int:
        return len(self.first) - 1

    @cached_property
    def finite(self) -> np.ndarray:
        """The indices of the limits that have a capacity."""
        return np.flatnonzero(np.isfinite(self.capacity))

    @cached_property
    def by_outcomes(self) -> np.ndarray:
        """Whether each limit's use depends on what comes of the offers, shape (m,)."""
        depends = (self.per_click > 0) | (self.outcome >= 0)
        return np.bincount(self.limit, depends, len(self.capacity)) > 0

    @cached_property
    def is_owed(self) -> np.ndarray:
        """Whether each resource has a floor, shape (n,)."""
        return np.bincount(self.resource, self.is_floor[self.limit], self.resources) > 0

    @cached_property
    def resource(self) -> np.ndarray:
        """Each entry's resource."""
        return np.repeat(np.arange(self.resources), np.diff(self.first))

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
        calendars, own = np.unique(self.calendar, return_inverse=True)
        return np.array([self.shares_of(at).sum() for at in calendars.tolist()])[own]

    def shares_of(self, calendar: int) -> np.ndarray:
        """Each period's share of the capacity, for the calendar whose list starts there."""
        last = calendar + int(np.argmax(self.renewals[calendar:] == NEVER))
        return self.shares[calendar : last + 1]

    def calendars(self) -> dict[int, np.ndarray]:
        """The steps of each calendar, by where its list starts."""
        starts = np.unique(self.calendar[self.calendar > 0]).tolist()
        return {at: self.renewals[at : at + len(self.shares_of(at)) - 1] for at in starts}

    def use(self, offers: np.ndarray, clicks: np.ndarray, further: np.ndarray) -> np.ndarray:
        """What these amounts, shapes (..., n) and (..., n, K), take from each limit: (..., m)."""
        own = self.resource
        each = self.use_at(EVERY, offers[..., own], clicks[..., own], further[..., own, :])
        used = np.zeros((*each.shape[:-1], len(self.capacity)))
        np.add.at(used.T, self.limit, each.T)
        return used

    def use_at(self, entries: Any, offers: Any, clicks: Any, further: np.ndarray) -> np.ndarray:
        """``use_of`` for some entries, with amounts for each of them."""
        use = self.per_offer[entries] * offers + self.per_click[entries] * clicks
        for outcome in range(further.shape[-1]):
            use = use + (self.outcome[entries] == outcome) * further[..., outcome]
        return use

    def least(self, values: np.ndarray) -> np.ndarray:
        """For each resource, the least of its ceilings' ``values``: (..., m) to (..., n)."""
        values = np.where(self.is_floor, np.inf, values) if self.has_floors else values
        return np.minimum.reduceat(values[..., self.limit], self.first[:-1], axis=-1)

    def expected_use(self, rates: np.ndarray, further: np.ndarray) -> np.ndarray:
        """One offer's use of each entry, from its click ``rates`` (..., n) and outcomes."""
        return self.use_at(EVERY, 1.0, rates[..., self.resource], further[..., self.resource, :])

    def rent(self, prices: np.ndarray, rates: np.ndarray, further: np.ndarray) -> np.ndarray:
        """What each resource's ``expected_use`` is worth at ``prices`` (m,), shape (..., n). A
        floor's price is 0 or less."""
        each = prices[self.limit] * self.expected_use(rates, further)
        return np.add.reduceat(each, self.first[:-1], axis=-1)

    def rent_per_unit(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a click on each resource adds to its rent, shape (n,), and what a unit of each
        further outcome does, shape (n, K)."""
        counts = self.outcome[:, None] == np.arange(self.outcomes)
        each = prices[self.limit, None] * np.column_stack([self.per_click, counts])
        sums = np.add.reduceat(each, self.first[:-1])
        return sums[:, 0], sums[:, 1:]

    def signed(self, prices: np.ndarray) -> np.ndarray:
        """With 0 for any of these ``prices``, shape (..., m), that is on the wrong side of it."""
        return np.where(self.is_floor, np.minimum(prices, 0.0), np.maximum(prices, 0.0))


def _places(names: Sequence[str], among: Sequence[str]) -> np.ndarray:
    places = {name: place for place, name in enumerate(among)}
    return np.array([places.get(name, -1) for name in names], np.int64)


def _uses(unit: np.ndarray, resource: np.ndarray, tariff: Tariff) -> np.ndarray:
    """What an offer and a click take from each entry's limit, shape (2, entries)."""
    clicks, impressions, cost, revenue = (unit == number for number in range(len(UNITS)))
    per_offer = impressions + cost * tariff.offer_cost[resource]
    per_click = clicks + cost * tariff.click_cost[resource]
    per_click += revenue * tariff.revenue[resource].clip(0)
    return np.array([per_offer, per_click], float)


class _Calendars(NamedTuple):
    """The fields of ``LimitTable`` for some limits. Those that are renewed alike share a list."""

    renewals: list[int]
    shares: list[float]
    starts: list[int]
    capacity: list[float]

    @classmethod
    def of(cls, limits: Sequence[Limit], horizon: int) -> "_Calendars":
        found = cls([NEVER], [1.0], [], [])
        places: dict[object, int] = {}
        for limit in limits:
            steps = tuple(step for step in limit.renewals if step < horizon)
            first, last = limit.shares
            idle = frozenset(k for k, (start, stop) in enumerate(limit.spans) if start >= stop)
            if steps and (steps, first, last, idle) not in places:
                places[steps, first, last, idle] = len(found.renewals)
                found.renewals.extend([*steps, NEVER])
                shares = [first, *[1.0] * (len(steps) - 1), last]
                found.shares.extend(0.0 if k in idle else x for k, x in enumerate(shares))
            found.starts.append(places.get((steps, first, last, idle), 0))
            found.capacity.append(limit.capacity * (1 if steps else 0 if 0 in idle else first))
        return found


@kernel
def use_of(
    limits: LimitTable, entry: int, offers: float, clicks: float, further: np.ndarray
) -> float:
    """What offers of an entry's resource take from its limit. With one offer and its expected
    outcomes, that is what the offer is expected to use."""
    use = limits.per_offer[entry] * offers + limits.per_click[entry] * clicks
    if len(further) and limits.outcome[entry] >= 0:
        use += further[limits.outcome[entry]]
    return use


@kernel
def is_floor(limits: LimitTable, limit: int) -> bool:
    return limits.has_others and limits.has_floors and limits.is_floor[limit]


@kernel
def rent_of(
    limits: LimitTable, prices: np.ndarray, resource: int, rate: float, further: np.ndarray
) -> float:
    """``LimitTable.rent`` for one offer."""
    rent = 0.0
    for entry in range(limits.first[resource], limits.first[resource + 1]):
        rent += prices[limits.limit[entry]] * use_of(limits, entry, 1.0, rate, further)
    return rent


@kernel
def entries_of(limits: LimitTable, resource: int) -> tuple[int, int]:
    """The range of a resource's entries. Without further limits it needs no look-up."""
    if limits.has_others:
        return limits.first[resource], limits.first[resource + 1]
    return resource, resource + 1


@kernel
def draws_on(limits: LimitTable, resource: int, limit: int) -> bool:
    draws = False
    for entry in range(limits.first[resource], limits.first[resource + 1]):
        draws |= limits.limit[entry] == limit
    return draws
