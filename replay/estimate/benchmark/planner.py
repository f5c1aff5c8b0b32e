"""The LP over groups of arrivals, and what its plans earn."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from replay.estimate.benchmark.groups import Groups
from replay.estimate.outcomes.further import further_means
from replay.estimate.outcomes.table import (
    denoised,
    denoised_rewards,
    mean_reward,
    pool,
    pool_rewards,
)
from ulwe import Outcome, Problem
from ulwe.outcomes import at_rates
from ulwe.planning.lp import Allocation, AllocationLP
from ulwe.planning.worth import Worth
from ulwe.profit import EVERY, profit_of


class Totals(NamedTuple):
    """As from ``add_up``, for the click and the reward, and for each ``further`` outcome."""

    outcomes: np.ndarray
    further: Sequence[np.ndarray]

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> "Totals":
        return Totals(change(self.outcomes), [*map(change, self.further)])

    def weighted(self, weights: np.ndarray) -> "Totals":
        """The sum over the first axis, which has groups of buckets, with these ``weights``."""
        return self.map(lambda each: np.tensordot(weights, each, 1))


class Expected(NamedTuple):
    """An offer's click rate and reward, shape (groups, n), and its further outcomes."""

    rates: np.ndarray
    reward: np.ndarray
    further: np.ndarray


class Beliefs(NamedTuple):
    """Click ``rates``, and the mean rewards and further outcomes without and with a click."""

    rates: np.ndarray
    rewards: np.ndarray
    further: np.ndarray

    @classmethod
    def pooled(cls, whole: np.ndarray, further: Sequence[np.ndarray]) -> "Beliefs":
        return cls(pool(whole), pool_rewards(whole), further_means(further, whole.shape[:2]))

    @classmethod
    def denoised(cls, whole: np.ndarray, further: Sequence[np.ndarray], power: float) -> "Beliefs":
        def means(totals: np.ndarray) -> np.ndarray:
            return denoised_rewards(totals, power).means

        return cls(
            denoised(whole, power), means(whole), further_means(further, whole.shape[:2], means)
        )

    def expected(self) -> Expected:
        rates = self.rates
        return Expected(rates, mean_reward(rates, self.rewards), at_rates(self.further, rates))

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
        plain |= {
            "outcomes": [Outcome(x.name, np.zeros(2)) for x in problem.outcomes],
            "candidates": None,
        }
        self._problem = replace(
            problem, arrivals=groups.arrivals, eligible=groups.eligible, **plain
        )
        self._worth = Worth.of(self._problem)

    def plan(self, beliefs: Beliefs) -> Allocation:
        """The best plan for beliefs about each group. Its value is its profit, and a limit's price
        is the mean over its periods."""
        groups, worth, expected = self._groups, self._worth, beliefs.expected()
        worth.outlook.means[:] = beliefs.further
        worth.assume(beliefs.rewards)
        terms = worth.gains(beliefs.rates), beliefs.rates, expected.further
        shares, _, prices = self._lp.solve(*terms, groups.arrivals, self._capacity)
        base, added = self.earned(shares, expected)
        prices = np.bincount(groups.limit, prices * groups.periods)[: len(self._periods)]
        return Allocation(shares, float(base.sum() + added.sum()), prices / self._periods)

    def earned(self, shares: np.ndarray, expected: Expected) -> tuple[np.ndarray, np.ndarray]:
        """What each group would earn under the default, and what each offer adds to that."""
        problem, (rates, reward, further) = self._problem, expected
        worth = profit_of(
            problem.tariff, EVERY, reward, rates, 1.0, further @ problem.tariff.charges
        )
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
        by_group = self._limits.use(
            offers, offers * expected.rates, offers[..., None] * expected.further
        )
        return np.bincount(self._groups.constraints.ravel(), by_group.ravel(), len(self._capacity))

    def rent(self, plan: Allocation, expected: Expected) -> np.ndarray:
        """What each group uses of the limits, at the plan's prices."""
        offers = self._groups.arrivals[:, None] * plan.shares
        each = self._problem.limit_table.rent(plan.prices, expected.rates, expected.further)
        return (offers * each).sum(axis=1)

    def cost_of_floors(self, use: np.ndarray, prices: np.ndarray) -> float:
        """What it would take, at the limits' ``prices``, to make up what this ``use`` still
        owes."""
        owed = (self._capacity - use)[floors := self._limits.is_floor[self._groups.limit]]
        return -float(prices[self._groups.limit[floors]] @ owed.clip(0))

    def allowed(self, use: np.ndarray) -> np.ndarray:
        """The share of each planned offer that the ceilings allow, shape (G, n)."""
        within = np.divide(self._capacity, use, out=np.ones(len(use)), where=use > self._capacity)
        return self._limits.least(within[self._groups.constraints])
