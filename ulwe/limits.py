"""Limits, and what an offer uses of them.

Shapes use n resources and m limits. The first n limits are the resources' own capacities for the
whole horizon, most of them infinite, and the further ones follow.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ulwe._kernels import Record, kernel
from ulwe.profit import EVERY, Tariff

NEVER = np.iinfo(np.int64).max
UNITS = ("clicks", "impressions", "cost", "revenue")
MOST_CAP = int(np.iinfo(np.uint16).max)


@dataclass(frozen=True)
class Limit:
    """A limit that ``Problem.capacity`` cannot state: shared, renewed, on money, or a cap.

    Attributes:
        resources: The names of the resources that draw on it.
        capacity: The most that they may use together in each period.
        unit: ``clicks``, ``impressions``, ``cost``, or ``revenue`` where a click's reward is 1.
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


class Capacities(NamedTuple):
    """Each resource's own limit: its ``size``, and whether that counts ``impressions``."""

    size: np.ndarray
    impressions: np.ndarray


class LimitTable(Record):
    """Limits as arrays. Resource i has the entries from ``first[i]`` up to ``first[i + 1]``.

    Attributes:
        capacity: For each whole period, shape (m,).
        unit: What each counts, as an index into ``UNITS``, shape (m,).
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
    unit: np.ndarray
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
        index: Mapping[str, int],
        tariff: Tariff,
        horizon: int,
        own: Capacities | None = None,
    ) -> "LimitTable":
        """``index`` numbers the resources. Their ``own`` limits come before the others."""
        own = own or Capacities(np.zeros(0), np.zeros(0, bool))
        owners, size = np.arange(len(own.size)), len(own.size) + len(limits)
        unit = np.array([*own.impressions.tolist(), *(UNITS.index(x.unit) for x in limits)], int)
        members = [{index[name] for name in each.resources} for each in limits]
        resource = np.append(owners, np.fromiter(chain(*members), np.int64))
        limit = np.repeat(np.arange(size), [1] * len(owners) + [*map(len, members)])
        uses = _uses(unit[limit], resource, tariff)
        order = np.lexsort((limit, resource))
        order = order[uses[:, order].any(axis=0)]
        resource, limit = resource[order], limit[order]
        per_offer, per_click, per_paid = np.ascontiguousarray(uses[:, order])
        most_paid = tariff.paid.max(axis=(0, 2), initial=0.0)[resource]
        largest_use = np.full(size, 1e-12)
        np.maximum.at(largest_use, limit, per_offer + per_click + per_paid * most_paid)
        calendars = _Calendars.of(limits, horizon)
        return cls(
            capacity=np.append(own.size, calendars.capacity),
            unit=unit,
            largest_use=largest_use,
            first=resource.searchsorted(np.arange(len(index) + 1)),
            limit=limit,
            per_offer=per_offer,
            per_click=per_click,
            per_paid=per_paid,
            renewals=np.array(calendars.renewals),
            shares=np.array(calendars.shares),
            calendar=np.append(0 * owners, np.array(calendars.starts, np.int64)),
            horizon=int(horizon),
            further=size > len(index),
            counts_paid=bool(per_paid.any()),
        )

    @property
    def resources(self) -> int:
        return len(self.first) - 1

    @cached_property
    def finite(self) -> np.ndarray:
        """The indices of the limits that have a capacity."""
        return np.flatnonzero(np.isfinite(self.capacity))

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


def _uses(unit: np.ndarray, resource: np.ndarray, tariff: Tariff) -> np.ndarray:
    """What an offer, a click and what is paid take from each entry's limit, shape (3, entries)."""
    clicks, impressions, cost, revenue = (unit == number for number in range(len(UNITS)))
    per_offer = impressions + cost * tariff.offer_cost[resource]
    per_click = clicks + cost * tariff.click_cost[resource]
    per_click += revenue * tariff.revenue[resource].clip(0)
    return np.array([per_offer, per_click, cost & (len(tariff.paid) > 0)], float)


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
            if steps and (steps, first, last) not in places:
                places[steps, first, last] = len(found.renewals)
                found.renewals.extend([*steps, NEVER])
                found.shares.extend([first, *[1.0] * (len(steps) - 1), last])
            found.starts.append(places.get((steps, first, last), 0))
            found.capacity.append(limit.capacity if steps else limit.capacity * first)
        return found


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


@kernel
def entries_of(limits: LimitTable, resource: int) -> tuple[int, int]:
    """The range of a resource's entries. Without further limits it needs no look-up."""
    if limits.further:
        return limits.first[resource], limits.first[resource + 1]
    return resource, resource + 1
