"""A world: true click rates, budgets, and who arrives when."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from itertools import product

import numpy as np

from replay.logs.budgets.terms import Budgets
from replay.logs.calendars import window_shares
from replay.logs.catalogue import NAME
from replay.simulation.assortment import Assortment
from replay.simulation.further import UNSUBSCRIBED, Further
from replay.simulation.scenario import Scenario
from ulwe import Limit

# Drifting rates move in this many small steps.
MOMENTS = 100
# The log starts on a Monday.
_FIRST_DAY = int(datetime(2025, 1, 6, tzinfo=UTC).timestamp() * 1e6)
_LENGTHS = {"hour": 3_600 * 10**6, "day": 86_400 * 10**6, "week": 7 * 86_400 * 10**6}
_MEAN_AMOUNT = 20.0
# Total capacity, as a multiple of the clicks that the best allocation gets without budgets.
_TOTAL_CAPACITY = {"tight": 0.75, "loose": 2.0, "none": np.inf}
# Under skewed logging, a type's likeliest resource is this many times as likely as its rarest.
_SKEW = 20.0
# The standard deviation of a continuous feature. Products and categories are scaled to it.
_FEATURE_SPREAD = 3**-0.5
# A page's k-th slot, from 0, has its click rates divided by 1 + k times this.
_LOWER_SLOT = 0.7
# So many arrivals show what the best of their candidates earns.
_SAMPLED_ARRIVALS = 1_000


@dataclass(frozen=True)
class World:
    """A customer of type j, with continuous features x and the values v of the wide categories,
    clicks resource i at moment b with probability
    ``rates[b, j, i] * exp(drivers(x) @ slopes[:, i] + effects[v, i].sum())``, at most 1. A click's
    reward is lognormal with the mean ``amounts[j, i]``.

    Attributes:
        rows, start: The log's length, and that of its history window.
        rates: Shape (moments, L, n).
        amounts: Shape (L, n).
        further: Any costs that vary, and unsubscribes.
        swings: What each day multiplies every rate by.
        slopes: Shape (continuous, n).
        effects: A row for each value of each wide category in turn, shape (values, n).
        skew: The skewed logging policy's probabilities, shape (L, n).
        phase_ends: Where in the replay window each phase ends, as a share of it.
        mixes: Each phase's probabilities of the types, shape (phases, L).
        assortment: The items' attributes, where each arrival has only some as candidates.
    """

    scenario: Scenario
    rows: int
    start: int
    rates: np.ndarray
    amounts: np.ndarray
    further: Further
    swings: np.ndarray
    slopes: np.ndarray
    effects: np.ndarray
    skew: np.ndarray
    phase_ends: np.ndarray
    mixes: np.ndarray
    budgets: Budgets
    assortment: Assortment | None = None

    @classmethod
    def of(cls, scenario: Scenario, rows: int | None = None) -> "World":
        rows = scenario.rows if rows is None else rows
        shape = len(type_values(scenario)), len(scenario.resource_names)
        # Each part has a stream of its own, so that changing one key leaves the others as they are.
        streams = np.random.default_rng(scenario.world).spawn(13)
        items = Assortment.of(scenario, streams[11]) if scenario.candidates else None
        base = (
            items.rates(shape[0], streams[0]) if items else _base_rates(scenario, shape, streams[0])
        )
        moments = np.linspace(-1, 1, MOMENTS) if scenario.drift else np.zeros(1)
        trend = np.exp(scenario.drift * moments[:, None, None] * streams[1].normal(size=shape))
        skew = streams[3].permuted(np.tile(np.geomspace(1, _SKEW, shape[1]), (shape[0], 1)), axis=1)
        lengths, mixes = _phases(scenario, shape[0])
        start = int(rows * scenario.history + 1e-6)
        revenue = np.array(scenario.revenue or streams[4].uniform(1, 2, shape[1]).round(2), float)
        if items:
            capacity = np.full(shape[1], np.inf)
        elif scenario.capacity is None:
            best = base[np.arange(shape[0]), (base * revenue).argmax(axis=1)]
            clicks = (rows - start) * (lengths @ mixes) @ best
            split = streams[5].uniform(0.5, 1.5, shape[1])
            capacity = np.ceil(
                _TOTAL_CAPACITY[scenario.budgets] * max(clicks, 1) * split / split.sum()
            )
        else:
            capacity = np.ceil(np.array(scenario.capacity, float) * rows / scenario.rows - 1e-9)
        if scenario.fallback:
            revenue[-1], capacity[-1] = scenario.fallback * revenue[-1], np.inf
        amounts, days = np.ones(shape), scenario.days * rows // (rows - start) + 1
        if scenario.amounts:
            amounts = _MEAN_AMOUNT * streams[6].lognormal(0, scenario.spread / 2, shape)
        budgets = _budgets(scenario, rows, revenue, capacity)
        if scenario.minimum:
            floor = _floor(scenario, (base * revenue).mean(axis=0), rows - start)
            budgets = replace(budgets, limits=(*budgets.limits, floor))
        if items and scenario.budgets != "none":
            of_advertisers = _advertisers_budgets(items, base * revenue, rows - start, streams[12])
            budgets = replace(budgets, limits=(*of_advertisers, *budgets.limits))
        return cls(
            scenario=scenario,
            rows=rows,
            start=start,
            rates=np.minimum(base * trend / trend.mean(axis=0), 1.0),
            amounts=amounts,
            further=Further.of(scenario, shape, _strength(scenario), streams[10]),
            swings=streams[7].lognormal(-(scenario.swing**2) / 2, scenario.swing, days),
            slopes=_slopes(scenario, items, streams[2], streams[8]),
            effects=_effects(scenario, streams[9]),
            skew=skew / skew.sum(axis=1, keepdims=True),
            phase_ends=np.cumsum(lengths),
            mixes=mixes,
            budgets=budgets,
            assortment=items,
        )

    def moment_of(self, rows: np.ndarray) -> np.ndarray:
        return rows * len(self.rates) // self.rows

    def time_of(self, rows: np.ndarray) -> np.ndarray:
        """In microseconds since 1970."""
        window, rows = self.scenario.days * _LENGTHS["day"], rows - self.slot_of(rows)
        return _FIRST_DAY + (rows * (window / (self.rows - self.start))).astype(np.int64)

    def slot_of(self, rows: np.ndarray) -> np.ndarray:
        return rows % self.scenario.slots

    def renewals(self, period: str | None) -> list[int]:
        """The steps of the replay window that open a period."""
        if period is None:
            return []
        periods = self.period_of(np.arange(self.start, self.rows), period)
        return (np.flatnonzero(np.diff(periods)) + 1).tolist()

    def shares(self, period: str) -> tuple[float, float]:
        """Of a limit, for the first and the last period of the replay window."""
        starts = np.flatnonzero(np.diff(self.period_of(np.arange(self.rows), period))) + 1
        ends = self.time_of(np.array([0, self.rows - 1])).astype("datetime64[us]")
        return window_shares(np.concatenate([[0], starts, [self.rows]]), self.start, ends, period)

    def period_of(self, rows: np.ndarray, period: str) -> np.ndarray:
        return (self.time_of(rows) - _FIRST_DAY) // _LENGTHS[period]

    def drivers(self, x: np.ndarray) -> np.ndarray:
        """What the slopes multiply. Only in a linear world has it any linear part."""
        if self.scenario.shape == "linear":
            return x
        if self.scenario.shape == "products":
            return x * np.roll(x, 1, axis=1) / _FEATURE_SPREAD
        if self.scenario.shape == "niches":
            near = np.abs(np.stack([x - 0.4, np.roll(x, 1, 1) + 0.3, np.roll(x, 2, 1)])) < 0.5
            return (near.all(axis=0) - 0.125) * 1.75
        bends = np.cos(np.pi * x) * 0.8
        crossings = np.sign(x * np.roll(x, 1, axis=1)) * 0.58
        return np.where(np.arange(x.shape[1]) % 2, crossings, bends)

    def swing_of(self, rows: np.ndarray) -> np.ndarray:
        """What the day and the slot multiply every rate by."""
        return self.swings[self.period_of(rows, "day")] / (1 + _LOWER_SLOT * self.slot_of(rows))

    @property
    def users_per_type(self) -> int:
        """0 if every row is another customer's."""
        visits = self.scenario.visits
        return (
            max(round(self.rows / self.scenario.slots / visits / len(self.skew)), 1)
            if visits > 1
            else 0
        )

    def draw_tastes(self, rng: np.random.Generator) -> np.ndarray:
        """What each user multiplies each resource's rate by, with mean 1, shape (users, n). Part
        of it is their appetite for all resources."""
        users, resources = self.users_per_type * len(self.skew), self.skew.shape[1]
        return rng.gamma(2, 0.5, (users, 1)) * rng.gamma(2, 0.5, (users, resources))

    def draw_sizes(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """What single rewards multiply their mean by."""
        spread = self.scenario.amounts
        return rng.lognormal(-(spread**2) / 2, spread, count) if spread else np.ones(count)

    def draw_values(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Rows of ``effects``, shape (count, categories). A category's k-th value is 1/k as common
        as its first."""
        sizes = self.scenario.category_sizes.values()
        dice = rng.random((count, len(sizes)))
        values = []
        first = 0
        for column, size in enumerate(sizes):
            edges = np.cumsum(1 / np.arange(1, size + 1))
            values.append(first + edges.searchsorted(dice[:, column] * edges[-1]))
            first += size
        return np.array(values, np.int64).reshape(len(sizes), count).T.copy()

    def draw_types(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The history window has the replay window's overall mix, without its changes, or else
        the first phase's."""
        overall = np.diff(self.phase_ends, prepend=0) @ self.mixes
        earlier = overall if self.scenario.foretold else self.mixes[0]
        moment = (rows - self.start + 0.5) / (self.rows - self.start)
        phase = np.where(moment < 0, len(self.mixes), self.phase_ends[:-1].searchsorted(moment))
        return pick(np.vstack([self.mixes, earlier]), phase, rng.random(len(phase)))


def pick(table: np.ndarray, rows: np.ndarray, dice: np.ndarray) -> np.ndarray:
    """For each of ``rows``, a column drawn with the probabilities in that row of ``table``."""
    edges = np.minimum(table.cumsum(axis=1), 1.0) + np.arange(len(table))[:, None]
    columns = edges.ravel().searchsorted(rows + dice, "right") - rows * table.shape[1]
    return columns.clip(0, table.shape[1] - 1)


def type_values(scenario: Scenario) -> list[tuple[str, ...]]:
    return list(product(*scenario.features.values()))


def _budgets(scenario: Scenario, rows: int, revenue: np.ndarray, capacity: np.ndarray) -> Budgets:
    """The default is free and unlimited. With a period, each gets its share of the limits."""
    names, default = scenario.resource_names, str(scenario.default) or None
    others, period = np.array(names) != default, scenario.period or None
    offer_cost, click_cost = (
        np.array(cost, float) if isinstance(cost, list) else cost * others.astype(float)
        for cost in (scenario.offer_cost, scenario.click_cost)
    )
    capacity = np.where(others, capacity, np.inf)
    limits = []
    share = _period_share(scenario)
    if period:
        each = zip(names, np.ceil(capacity * share - 1e-9).tolist(), strict=True)
        limits = [Limit([name], most, period=period) for name, most in each if most < np.inf]
        capacity = np.full(len(names), np.inf)
    members = [name for name in names if name != default]
    shared = {
        "*": ("cost", scenario.cost_limit),
        "unsubscribes": (UNSUBSCRIBED, scenario.unsubscribe_limit),
    }
    for name, (counted, whole) in shared.items():
        if whole < np.inf:
            most = whole * share * rows / scenario.rows
            limits.append(Limit(members, most, counted, name=name, period=period))
    unit = np.zeros(len(names), bool)
    cap = partial(Limit, unit="impressions", period=scenario.cap_period or None, per="user")
    caps = tuple(cap([name], scenario.cap) for name in names if scenario.cap and name != default)
    return Budgets(
        revenue, capacity, unit, offer_cost, click_cost, tuple(limits), default, caps=caps
    )


def _floor(scenario: Scenario, worth: np.ndarray, arrivals: int) -> Limit:
    """On the impressions of the offer that is ``worth`` least."""
    names = scenario.resource_names
    weakest = min((k for k, x in enumerate(names) if x != str(scenario.default)), key=worth.item)
    least = math.ceil(scenario.minimum * arrivals * _period_share(scenario))
    period = scenario.period or None
    return Limit(
        [names[weakest]], least, "impressions", name="contract", period=period, is_floor=True
    )


def _period_share(scenario: Scenario) -> float:
    """Of the replay window."""
    return _LENGTHS[scenario.period] / (scenario.days * _LENGTHS["day"]) if scenario.period else 1.0


def _advertisers_budgets(
    items: Assortment, worth: np.ndarray, arrivals: int, rng: np.random.Generator
) -> Iterator[Limit]:
    """Limits on revenue, which go by each one's number of items. ``worth`` has shape (L, n)."""
    scenario, table = items.scenario, items.table
    candidates = items.draw_candidates(rng.random(_SAMPLED_ARRIVALS), rng)
    total = _TOTAL_CAPACITY[scenario.budgets] * arrivals * worth[:, candidates].max(axis=2).mean()
    members = table.group_by("advertiser", maintain_order=True).agg(NAME).rows()
    sizes = rng.uniform(0.5, 1.5, len(members)) * [len(names) for _, names in members]
    for (name, names), share in zip(members, sizes / sizes.sum(), strict=True):
        budget = math.ceil(total * share * _period_share(scenario))
        yield Limit(names, budget, "revenue", name=name, period=scenario.period or None)


def _base_rates(scenario: Scenario, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    if scenario.rates is not None:
        return np.array(scenario.rates, float)
    rates = rng.lognormal(0, scenario.spread, shape)
    return np.minimum(rates * scenario.click_rate / rates.mean(), 1.0)


def _strength(scenario: Scenario) -> float:
    return scenario.spread if scenario.strength is None else scenario.strength


def _slopes(
    scenario: Scenario,
    items: Assortment | None,
    own: np.random.Generator,
    shared: np.random.Generator,
) -> np.ndarray:
    """Each resource's own slopes, and on top those that all share."""
    count = scenario.continuous
    slopes = items.slopes(own) if items else own.normal(size=(count, len(scenario.resource_names)))
    slopes *= _strength(scenario)
    slopes += shared.choice([-1, 1], (count, 1)) * scenario.keenness
    return slopes / np.sqrt(max(count, 1))


def _effects(scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    """Each value's effect on all resources, and each resource's departure from it."""
    count = sum(scenario.category_sizes.values())
    effects = rng.normal(size=(count, 1)) * scenario.keenness
    departures = rng.normal(size=(count, len(scenario.resource_names))) * _strength(scenario)
    return (effects + departures) * _FEATURE_SPREAD / np.sqrt(max(scenario.categories, 1))


def _phases(scenario: Scenario, types: int) -> tuple[np.ndarray, np.ndarray]:
    """Each phase's share of the replay window, and its mix of types."""
    if scenario.phases:
        mixes = np.array([phase["mix"] for phase in scenario.phases], float)
    elif scenario.arrivals == "shift":
        early = np.arange(types) < types / 2
        mixes = np.where([early, ~early], 3.0, 1.0)
        return np.array([scenario.turn, 1 - scenario.turn]), mixes / mixes.sum(1, keepdims=True)
    elif scenario.arrivals == "daily":
        hours = np.arange(24 * scenario.days)[:, None] / 24
        mixes = 1 + 0.8 * np.sin(2 * np.pi * (hours + np.arange(types) / types))
    else:
        mixes = np.ones((1, types))
    lengths = np.array([phase["length"] for phase in scenario.phases] or [1.0] * len(mixes))
    return lengths / lengths.sum(), mixes / mixes.sum(axis=1, keepdims=True)
