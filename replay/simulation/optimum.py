"""The best allocation in a world whose rates are known: by single arrivals, or by type."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from replay.engine.traffic import marks_of
from replay.estimate.benchmark.duality import COARSE, FINE, Dual, Prospects
from replay.simulation.live import Stage
from ulwe import Limit, Problem
from ulwe.planning.lp import AllocationLP
from ulwe.profit import profit_of

# Pairs of arrival and resource: the most in an exact LP, in the LP that gives the first prices, in
# the sample that refines them, and in memory at a time.
_EXACT_CELLS, _FIRST_CELLS, _REFINED_CELLS, _CHUNK_CELLS = 12_000, 4_000, 500_000, 1_000_000
# A catalogue has many limits, and so needs a larger sample for their prices.
_CATALOGUE_CELLS = 2_000_000


class Optimum(NamedTuple):
    """The profit that has come by each mark, and each limit's mean shadow price."""

    profit_at: np.ndarray
    prices: np.ndarray

    @property
    def value(self) -> float:
        return float(self.profit_at[-1])


def optimum_by_arrival(stage: Stage) -> Optimum:
    """The most that a policy could expect if it knew each arrival's own rates, and who will come.

    It does not know the tastes of single users, since each run meets new ones.
    """
    if stage.world.assortment:
        return _by_duality(stage)
    group = _alike(stage)
    if (group.max() + 1) * len(stage.problem.resources) > _EXACT_CELLS and not stage.problem.caps:
        return _by_duality(stage)
    return _solve(stage, group, lambda steps: true_outcomes(stage, steps))


def optimum_by_type(stage: Stage) -> Optimum:
    """LP(θ*) on the types that policies are told, with a plan for each period."""
    told, means = stage.customers.told, true_means(stage)
    periods = _periods(stage.problem, np.arange(len(told)))
    return _solve(
        stage, periods * len(means[0]) + told, lambda steps: [each[told[steps]] for each in means]
    )


#: The true optimum behind each kind of benchmark.
OPTIMA = {"features": optimum_by_arrival, "types": optimum_by_type}


def true_means(stage: Stage) -> list[np.ndarray]:
    """The means of the ``true_outcomes`` over the arrivals of each type."""
    cells = stage.problem.eligible.shape
    sums = [np.zeros(cells), np.zeros(cells), np.zeros((*cells, len(stage.problem.outcomes)))]
    for steps in _chunks(stage):
        for total, values in zip(sums, true_outcomes(stage, steps), strict=True):
            np.add.at(total, stage.customers.told[steps], values)
    return [(each.T / np.maximum(stage.arrived()[-1], 1)).T for each in sums]


def _solve(stage: Stage, group: np.ndarray, outcomes: Callable[[np.ndarray], Any]) -> Optimum:
    """The LP in which the steps of a ``group`` have the same ``outcomes``. Keys with the same true
    type and as many arrivals keep a cap together."""
    problem, dual = stage.problem, Dual(stage.problem.limit_table)
    kinds = {(cap.per, cap.renewals): cap for cap in problem.caps}
    classes = {kind: _classes(stage, cap) for kind, cap in kinds.items()}
    for of_step, _ in classes.values():
        group = _numbered(group, of_step)
    _, first, group, arrivals = np.unique(group, True, True, True)
    prospects = _prospects(stage, first, *outcomes(first))
    limits = np.arange(len(problem.limit_table.capacity))
    constraints, capacity = dual.constraint(prospects.period[:, None], limits), dual.capacity
    for cap in problem.caps:
        of_step, keys = classes[cap.per, cap.renewals]
        constraints = np.column_stack([constraints, len(capacity) + of_step[first]])
        capacity = np.append(capacity, cap.capacity * keys)
    lp = AllocationLP(problem.limits_and_caps, np.ones(prospects.gains.shape), constraints)
    best = lp.solve(prospects.gains, prospects.rates, prospects.further, arrivals, capacity)
    earned = prospects.base + (best.shares * prospects.gains).sum(axis=1)
    prices = dual.by_limit(best.prices[: len(dual.capacity)])
    return Optimum(earned[group].cumsum()[marks_of(problem.horizon) - 1], prices)


def _classes(stage: Stage, cap: Limit) -> tuple[np.ndarray, np.ndarray]:
    """Each step's class under a cap, and each class's keys in all periods."""
    customers, steps = stage.customers, np.arange(stage.problem.horizon)
    key = customers.user if cap.per == "user" else np.cumsum(customers.slot == 0)
    key = _numbered(key, np.searchsorted(cap.renewals, steps, "right"))
    visits = np.bincount(key)[key]
    of_step = _numbered(visits, customers.type)
    return of_step, np.bincount(of_step, 1 / visits)


def _numbered(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A number from 0 for each pair that occurs."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def _by_duality(stage: Stage) -> Optimum:
    """At any prices, the best margins and the capacities' worth add up to at least the optimum.
    At the best prices they equal it."""
    problem, limits = stage.problem, stage.problem.limit_table
    dual = Dual(limits)
    prices = np.zeros(len(dual.capacity))
    if len(limits.finite) and stage.world.assortment:
        prices = dual.refined(prices, *_sample(stage, _CATALOGUE_CELLS), COARSE + FINE)
    elif len(limits.finite):
        few, weight = _sample(stage, _FIRST_CELLS)
        lp = AllocationLP(limits, np.ones(few.gains.shape))
        pooled = lp.solve(
            few.gains, few.rates, few.further, np.full(len(few.gains), weight), limits.total
        )
        first = np.repeat(pooled.prices, limits.periods)
        prices = dual.refined(first, *_sample(stage, _REFINED_CELLS))
    parts = [dual.split(prices, _prospects_at(stage, steps)) for steps in _chunks(stage)]
    kept, rent = np.concatenate(parts, axis=1).cumsum(axis=1)[:, marks_of(problem.horizon) - 1]
    # The capacities' worth comes in as they are used.
    used = rent / rent[-1] if rent[-1] > 0 else np.ones(len(rent))
    if limits.has_floors:
        used = marks_of(problem.horizon) / problem.horizon
    return Optimum(kept + dual.worth(prices) * used, dual.by_limit(prices))


def _alike(stage: Stage) -> np.ndarray:
    """Each step's group. Its arrivals have the same true rates, and fall in the same period."""
    customers, steps = stage.customers, np.arange(stage.problem.horizon)
    if customers.x.shape[1] or customers.values.shape[1]:
        return steps
    swing = np.unique(customers.swing, return_inverse=True)[1]
    return reduce(
        _numbered, (customers.moment, swing, _periods(stage.problem, steps), customers.type)
    )


def _width(stage: Stage) -> int:
    return stage.customers.candidates.shape[1] or len(stage.problem.resources)


def _candidates(stage: Stage, steps: np.ndarray) -> np.ndarray:
    if stage.world.assortment:
        return stage.customers.candidates[steps]
    return np.broadcast_to(np.arange(_width(stage)), (len(steps), _width(stage)))


def true_outcomes(stage: Stage, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The click rate, mean reward and mean further outcomes of each candidate at these steps."""
    customers, resource = stage.customers, _candidates(stage, steps)
    cell = customers.type[steps, None], resource
    if stage.world.assortment:
        lift = np.einsum("sf,fsk->sk", customers.x[steps], customers.slopes[:, resource])
    else:
        lift = customers.x[steps] @ customers.slopes
    for values in customers.values[steps].T:
        lift += customers.effects[values]
    rates = customers.rates[customers.moment[steps, None], *cell] * customers.swing[steps, None]
    rates = np.minimum(rates * np.exp(lift), 1)
    further = customers.further.at(customers.type[steps], customers.x[steps], resource)
    return rates, rates * customers.amounts[cell], further


def _prospects(
    stage: Stage, steps: np.ndarray, rates: np.ndarray, rewards: np.ndarray, further: np.ndarray
) -> Prospects:
    problem, resource = stage.problem, _candidates(stage, steps)
    worth = profit_of(
        problem.tariff, resource, rewards, rates, 1.0, further @ problem.tariff.charges
    )
    base = np.zeros(len(worth)) if problem.default is None else worth[:, problem.default_index]
    return Prospects(
        base, resource, worth - base[:, None], rates, further, _periods(problem, steps)
    )


def _prospects_at(stage: Stage, steps: np.ndarray) -> Prospects:
    return _prospects(stage, steps, *true_outcomes(stage, steps))


def _sample(stage: Stage, cells: int) -> tuple[Prospects, float]:
    """Evenly spaced arrivals, and how many each stands for."""
    horizon = stage.problem.horizon
    size = min(max(cells // _width(stage), 50), horizon)
    return _prospects_at(stage, np.arange(size) * horizon // size), horizon / size


def _periods(problem: Problem, steps: np.ndarray) -> np.ndarray:
    """A world's limits share one calendar."""
    return np.searchsorted(problem.limits[0].renewals if problem.limits else (), steps, "right")


def _chunks(stage: Stage) -> list[np.ndarray]:
    horizon = stage.problem.horizon
    return np.array_split(np.arange(horizon), -(-horizon * _width(stage) // _CHUNK_CELLS))
