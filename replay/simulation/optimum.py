"""The best allocation in a world whose rates are known: by single arrivals, or by type."""

from typing import NamedTuple

import numpy as np

from replay.engine.traffic import marks_of
from replay.simulation.duality import Dual, Prospects
from replay.simulation.live import Stage
from ulwe import Problem
from ulwe.planning.lp import AllocationLP
from ulwe.profit import EVERY, profit_of

# Pairs of arrival and resource: the most in an exact LP, in the LP that gives the first prices, in
# the sample that refines them, and in memory at a time.
_EXACT_CELLS, _FIRST_CELLS, _REFINED_CELLS, _CHUNK_CELLS = 12_000, 4_000, 500_000, 1_000_000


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
    problem, group = stage.problem, _alike(stage)
    if (group.max() + 1) * len(problem.resources) > _EXACT_CELLS:
        return _by_duality(stage)
    _, first, arrivals = np.unique(group, return_index=True, return_counts=True)
    earned, prices = _solve(problem, _prospects_at(stage, first), arrivals)
    return Optimum(earned[group].cumsum()[marks_of(problem.horizon) - 1], prices)


def optimum_by_type(stage: Stage) -> Optimum:
    """LP(θ*) on the types that policies are told, with a plan for each period."""
    problem, (rates, rewards) = stage.problem, true_means(stage)
    periods, types = _periods(problem, np.arange(problem.horizon)), len(rates)
    arrivals = np.bincount(periods * types + stage.customers.told, None, (periods[-1] + 1) * types)
    period, kind = np.divmod(np.arange(len(arrivals)), types)
    prospects = _prospects(problem, rates[kind], rewards[kind], period)
    earned, prices = _solve(problem, prospects, arrivals)
    arrived = stage.arrived()
    per_arrival = np.bincount(kind, arrivals * earned) / np.maximum(arrived[-1], 1)
    return Optimum(arrived @ per_arrival, prices)


#: The true optimum behind each kind of benchmark.
OPTIMA = {"features": optimum_by_arrival, "types": optimum_by_type}


def true_means(stage: Stage) -> tuple[np.ndarray, np.ndarray]:
    """The mean true click rate and reward of the arrivals of each type, each of shape (L, n)."""
    sums = np.zeros((2, *stage.problem.eligible.shape))
    for steps in _chunks(stage.problem):
        for total, values in zip(sums, _true_outcomes(stage, steps), strict=True):
            np.add.at(total, stage.customers.told[steps], values)
    rates, rewards = sums / np.maximum(stage.arrived()[-1], 1)[:, None]
    return rates, rewards


def _solve(
    problem: Problem, prospects: Prospects, arrivals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What one arrival of each group earns under the LP's plan, and the limits' prices."""
    limits, gains = problem.limit_table, prospects.gains
    dual = Dual(limits)
    lp = AllocationLP(limits, np.ones(gains.shape), dual.constraints[prospects.period])
    best = lp.solve(gains, prospects.rates, arrivals, dual.capacity)
    return prospects.base + (best.shares * gains).sum(axis=1), dual.by_limit(best.prices)


def _by_duality(stage: Stage) -> Optimum:
    """At any prices, the best margins and the capacities' worth add up to at least the optimum.
    At the best prices they equal it."""
    problem, limits = stage.problem, stage.problem.limit_table
    dual = Dual(limits)
    prices = np.zeros(len(dual.capacity))
    if np.isfinite(dual.capacity).any():
        few, weight = _sample(stage, _FIRST_CELLS)
        lp = AllocationLP(limits, np.ones(few.gains.shape))
        pooled = lp.solve(few.gains, few.rates, np.full(len(few.gains), weight), limits.total)
        first = np.repeat(pooled.prices, limits.periods)
        prices = dual.refined(first, *_sample(stage, _REFINED_CELLS))
    parts = [dual.split(prices, _prospects_at(stage, steps)) for steps in _chunks(problem)]
    kept, rent = np.concatenate(parts, axis=1).cumsum(axis=1)[:, marks_of(problem.horizon) - 1]
    # The capacities' worth comes in as they are used.
    used = rent / rent[-1] if rent[-1] > 0 else np.ones(len(rent))
    return Optimum(kept + dual.worth(prices) * used, dual.by_limit(prices))


def _alike(stage: Stage) -> np.ndarray:
    """Each step's group. Its arrivals have the same true rates, and fall in the same period."""
    customers, steps = stage.customers, np.arange(stage.problem.horizon)
    if customers.x.shape[1] or customers.values.shape[1]:
        return steps
    changes = np.zeros(len(steps), bool)
    for column in (customers.moment, customers.swing, _periods(stage.problem, steps)):
        changes[1:] |= column[1:] != column[:-1]
    keys = changes.cumsum() * len(customers.amounts) + customers.type
    return (np.cumsum(np.bincount(keys) > 0) - 1)[keys]


def _true_outcomes(stage: Stage, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The click rate and mean reward of each resource at these steps."""
    customers, kind = stage.customers, stage.customers.type[steps]
    lift = customers.x[steps] @ customers.slopes
    for values in customers.values[steps].T:
        lift += customers.effects[values]
    rates = customers.rates[customers.moment[steps], kind] * customers.swing[steps, None]
    rates = np.minimum(rates * np.exp(lift), 1)
    return rates, rates * customers.amounts[kind]


def _prospects(
    problem: Problem, rates: np.ndarray, rewards: np.ndarray, period: np.ndarray
) -> Prospects:
    worth = profit_of(problem.tariff, EVERY, rewards, rates, 1.0)
    base = np.zeros(len(worth)) if problem.default is None else worth[:, problem.default_index]
    return Prospects(base, worth - base[:, None], rates, period)


def _prospects_at(stage: Stage, steps: np.ndarray) -> Prospects:
    return _prospects(stage.problem, *_true_outcomes(stage, steps), _periods(stage.problem, steps))


def _sample(stage: Stage, cells: int) -> tuple[Prospects, float]:
    """Evenly spaced arrivals, and how many each stands for."""
    horizon = stage.problem.horizon
    size = min(max(cells // len(stage.problem.resources), 50), horizon)
    return _prospects_at(stage, np.arange(size) * horizon // size), horizon / size


def _periods(problem: Problem, steps: np.ndarray) -> np.ndarray:
    """A world's limits share one calendar."""
    return np.searchsorted(problem.limits[0].renewals if problem.limits else (), steps, "right")


def _chunks(problem: Problem) -> list[np.ndarray]:
    count = -(-problem.horizon * len(problem.resources) // _CHUNK_CELLS)
    return np.array_split(np.arange(problem.horizon), count)
