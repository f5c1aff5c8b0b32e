"""The LP over groups of arrivals, and what its plans earn."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from replay.estimate.benchmark.groups import Groups
from replay.estimate.outcomes.table import (
    denoised,
    denoised_rewards,
    mean_reward,
    pool,
    pool_rewards,
)
from ulwe import Problem
from ulwe.planning.lp import Allocation, AllocationLP
from ulwe.planning.worth import Worth
from ulwe.profit import EVERY, profit_of


class Totals(NamedTuple):
    """As from ``add_up``, for the outcomes and the logged ``costs``, which may be None."""

    outcomes: np.ndarray
    costs: np.ndarray | None

    def weighted(self, weights: np.ndarray) -> "Totals":
        """The sum over the first axis, which has groups of buckets, with these ``weights``."""
        costs = None if self.costs is None else np.tensordot(weights, self.costs, 1)
        return Totals(np.tensordot(weights, self.outcomes, 1), costs)


class Expected(NamedTuple):
    """An offer's click rate, reward and logged cost, each of shape (groups, n)."""

    rates: np.ndarray
    reward: np.ndarray
    paid: np.ndarray


class Beliefs(NamedTuple):
    """Click ``rates``, and the mean rewards and costs without and with a click."""

    rates: np.ndarray
    rewards: np.ndarray
    costs: np.ndarray

    @classmethod
    def pooled(cls, whole: np.ndarray, costs: np.ndarray | None) -> "Beliefs":
        rewards = pool_rewards(whole)
        return cls(pool(whole), rewards, 0 * rewards if costs is None else pool_rewards(costs))

    @classmethod
    def denoised(cls, whole: np.ndarray, costs: np.ndarray | None, power: float) -> "Beliefs":
        rewards = denoised_rewards(whole, power).means
        paid = 0 * rewards if costs is None else denoised_rewards(costs, power).means
        return cls(denoised(whole, power), rewards, paid)

    def expected(self) -> Expected:
        return Expected(self.rates, *(mean_reward(self.rates, each) for each in self[1:]))

    def take(self, rows: np.ndarray) -> "Beliefs":
        return Beliefs(*(np.ascontiguousarray(each[rows]) for each in self))


class Planner:
    """The LP over the groups, and what its plans earn."""

    def __init__(self, problem: Problem, groups: Groups):
        self._groups, self._limits = groups, problem.limits_and_caps
        self._capacity = self._limits.capacity[groups.limit] * groups.periods
        self._lp = AllocationLP(self._limits, groups.eligible, groups.constraints)
        self._periods = problem.limit_table.whole_periods
        plain: Any = {"rewards": np.array([0.0, 1.0]), "reward_errors": np.array(0.0)}
        plain |= {"costs": None, "candidates": None}
        self._problem = replace(
            problem, arrivals=groups.arrivals, eligible=groups.eligible, **plain
        )
        self._worth, self._has_costs = Worth.of(self._problem), problem.costs is not None

    def plan(self, beliefs: Beliefs) -> Allocation:
        """The best plan for beliefs about each group. Its value is its profit, and a limit's price
        is the mean over its periods."""
        groups, worth, expected = self._groups, self._worth, beliefs.expected()
        if self._has_costs:
            worth = replace(worth, tariff=replace(worth.tariff, paid=beliefs.costs))
        worth.assume(beliefs.rewards)
        terms = worth.gains(beliefs.rates), beliefs.rates, expected.paid.clip(0)
        shares, _, prices = self._lp.solve(*terms, groups.arrivals, self._capacity)
        base, added = self.earned(shares, expected)
        prices = np.bincount(groups.limit, prices * groups.periods)[: len(self._periods)]
        return Allocation(shares, float(base.sum() + added.sum()), prices / self._periods)

    def earned(self, shares: np.ndarray, expected: Expected) -> tuple[np.ndarray, np.ndarray]:
        """What each group would earn under the default, and what each offer adds to that."""
        problem, (rates, reward, paid) = self._problem, expected
        worth = profit_of(problem.tariff, EVERY, reward, rates, 1.0, paid)
        base = worth[:, problem.default_index] * self._worth.eligible
        added = shares * (worth - base[:, None])
        return self._groups.arrivals * base, self._groups.arrivals[:, None] * added

    def offers(self, shares: np.ndarray) -> np.ndarray:
        """Each group's offers under a plan, with those of the default."""
        offers, default = self._groups.arrivals[:, None] * shares, self._problem.default_index
        if default >= 0:
            unserved = self._groups.arrivals - offers.sum(axis=1)
            offers[:, default] += unserved * self._worth.eligible
        return offers

    def use(self, shares: np.ndarray, expected: Expected) -> np.ndarray:
        """The use of each constraint."""
        offers = self._groups.arrivals[:, None] * shares
        by_group = self._limits.use(offers, offers * expected.rates, offers * expected.paid)
        return np.bincount(self._groups.constraints.ravel(), by_group.ravel(), len(self._capacity))

    def rent(self, plan: Allocation, expected: Expected) -> np.ndarray:
        """What each group uses of the limits, at the plan's prices."""
        offers = self._groups.arrivals[:, None] * plan.shares
        each = self._problem.limit_table.rent(plan.prices, expected.rates, expected.paid)
        return (offers * each).sum(axis=1)

    def allowed(self, use: np.ndarray) -> np.ndarray:
        """The share of each planned offer that the limits allow, shape (G, n)."""
        within = np.divide(self._capacity, use, out=np.ones(len(use)), where=use > self._capacity)
        return self._limits.least(within[self._groups.constraints])
