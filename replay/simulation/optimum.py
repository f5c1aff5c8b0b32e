"""The best allocation by type in a world whose rates are known."""

from typing import NamedTuple

import numpy as np

from replay.simulation.live import Stage
from ulwe.planning.lp import AllocationLP
from ulwe.profit import EVERY, profit_of


class Optimum(NamedTuple):
    """Its profit, what an arrival of each type earns under it, and each limit's shadow price."""

    value: float
    per_arrival: np.ndarray
    prices: np.ndarray


def true_means(stage: Stage) -> tuple[np.ndarray, np.ndarray]:
    """The mean true click rate and reward of the arrivals of each type, each of shape (L, n)."""
    customers, sums = stage.customers, np.zeros((2, *stage.problem.eligible.shape))
    for resource in range(sums.shape[2]):
        rate = customers.rates[customers.moment, customers.type, resource] * customers.swing
        rate = np.minimum(rate * np.exp(customers.x @ customers.slopes[:, resource]), 1)
        for part, values in enumerate((rate, rate * customers.amounts[customers.type, resource])):
            sums[part, :, resource] = np.bincount(customers.told, values, sums.shape[1])
    rates, rewards = sums / np.maximum(stage.arrived()[-1], 1)[:, None]
    return rates, rewards


def optimum_of(stage: Stage) -> Optimum:
    """LP(θ*) on the arrivals that really came, with a plan for each period."""
    problem, limits, (rates, rewards) = stage.problem, stage.problem.limit_table, true_means(stage)
    worth = profit_of(problem.tariff, EVERY, rewards, rates, 1.0)
    base = np.zeros(len(worth)) if problem.default is None else worth[:, problem.default_index]
    renewals = problem.limits[0].renewals if problem.limits else ()
    period = np.searchsorted(renewals, np.arange(problem.horizon), "right")
    types, periods = len(worth), len(renewals) + 1
    arrivals = np.bincount(period * types + stage.customers.told, None, periods * types)
    period, kind = np.divmod(np.arange(len(arrivals)), types)
    first = limits.periods.cumsum() - limits.periods
    constraints = first + np.where(limits.periods > 1, period[:, None], 0)
    lp = AllocationLP(limits, problem.eligible[kind], constraints)
    gains, capacity = (worth - base[:, None])[kind], np.repeat(limits.capacity, limits.periods)
    best = lp.solve(gains, rates[kind], arrivals, capacity)
    came = stage.arrived()[-1]
    earned = base * came + np.bincount(kind, arrivals * (best.shares * gains).sum(1))
    prices = np.add.reduceat(best.prices, first) / limits.periods
    return Optimum(float(earned.sum()), earned / np.maximum(came, 1), prices)
