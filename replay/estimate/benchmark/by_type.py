"""The benchmark: the best allocation by type, bracketed from above and below."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from replay.engine.traffic import Traffic
from replay.estimate.benchmark.groups import Groups
from replay.estimate.outcomes.table import (
    CLICKED_EXPOSURE,
    EXPOSURE,
    REWARDS,
    denoised,
    denoised_rewards,
    mean_reward,
    pool,
    pool_rewards,
    stratum_of,
)
from replay.estimate.resampling import FOLDS
from ulwe import Problem
from ulwe.planning.lp import Allocation, AllocationLP
from ulwe.planning.worth import Worth
from ulwe.profit import EVERY, profit_of


class Totals(NamedTuple):
    """A resample's totals, each of shape (folds, strata × L, n, ...). ``costs`` may be None."""

    outcomes: np.ndarray
    costs: np.ndarray | None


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


@dataclass(frozen=True)
class Bracket:
    """Arrays only, so that it can be saved without pickle.

    Attributes:
        values: The LP on q, which picks lucky cells and so is too high; plans scored on rows
            that they did not see, which are too low; and the LP on denoised rates.
        prices: The shadow price of each limit, shape (m,).
        progress: The share of the best plan's profit that has come by each mark.
    """

    values: np.ndarray
    prices: np.ndarray
    progress: np.ndarray

    @property
    def upper(self) -> float:
        return float(self.values[0])

    @property
    def lower(self) -> float:
        return float(self.values[1])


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

    def use(self, shares: np.ndarray, expected: Expected) -> np.ndarray:
        """The use of each constraint."""
        offers = self._groups.arrivals[:, None] * shares
        by_group = self._limits.use(offers, offers * expected.rates, offers * expected.paid)
        return np.bincount(self._groups.constraints.ravel(), by_group.ravel(), len(self._capacity))

    def allowed(self, use: np.ndarray) -> np.ndarray:
        """The share of each planned offer that the limits allow, shape (G, n)."""
        within = np.divide(self._capacity, use, out=np.ones(len(use)), where=use > self._capacity)
        return self._limits.least(within[self._groups.constraints])


def bracket(
    totals: Totals,
    keys: list[int],
    noise: np.ndarray,
    traffic: Traffic,
    groups: Groups,
    problem: Problem,
) -> Bracket:
    """The ``totals`` have the strata of the resources ``keys``. ``noise`` (L, n) is added to every
    rate."""
    row, reach = groups.type + len(noise) * stratum_of(groups.eligible, keys), traffic.reach
    if keys:
        noise, reach = np.tile(noise, (1 << len(keys), 1)), np.zeros(totals.outcomes.shape[1:3])
        np.add.at(reach, row, groups.arrivals[:, None] * groups.eligible)
    planner, whole = Planner(problem, groups), totals.outcomes.sum(axis=0)
    costs = None if totals.costs is None else totals.costs.sum(axis=0)

    def plan(beliefs: Beliefs) -> Allocation:
        return planner.plan(beliefs._replace(rates=(beliefs.rates + noise).clip(0, 1)).take(row))

    highest, guess = plan(Beliefs.pooled(whole, costs)), Beliefs.denoised(whole, costs, 0.5)
    best, folds = plan(guess), []
    for fold, held in enumerate(totals.outcomes):
        held_costs = None if totals.costs is None else totals.costs[fold]
        other_costs = None if totals.costs is None else _without(totals.costs, fold)
        seen = Beliefs.denoised(_without(totals.outcomes, fold), other_costs, 1.0)
        shares = plan(seen).shares
        scored = _held_out(seen, noise, held, held_costs, FOLDS / np.maximum(reach, 1.0))
        scored = Expected(*(each[row] for each in scored))
        folds.append((*planner.earned(shares, scored), planner.use(shares, scored)))
    base, added, use = (np.mean(part, axis=0) for part in zip(*folds, strict=True))
    cross_fitted = base.sum() + (added * planner.allowed(use)).sum()

    base, added = planner.earned(best.shares, guess.take(row).expected())
    # Sizes, so that gains and losses which cancel still give a path from 0 to 1.
    by_type = np.abs(np.bincount(groups.type, base + added.sum(axis=1), len(traffic.arrivals)))
    path = traffic.arrived @ (by_type / np.maximum(traffic.arrivals, 1e-300))
    progress = path / path[-1] if path[-1] > 0 else traffic.marks / traffic.marks[-1]
    return Bracket(np.array([highest.value, cross_fitted, best.value]), best.prices, progress)


def _without(totals: np.ndarray, fold: int) -> np.ndarray:
    others = totals.sum(axis=0) - totals[fold]
    others[..., :REWARDS] = np.maximum(others[..., :REWARDS], 0.0)
    return others


def _held_out(
    seen: Beliefs, noise: np.ndarray, held: np.ndarray, costs: np.ndarray | None, scale: np.ndarray
) -> Expected:
    """The doubly robust means of one fold, whose totals are ``held`` and ``costs``."""
    rates, exposure = seen.rates, held[..., EXPOSURE]
    clicks = rates + noise + scale * (held[..., CLICKED_EXPOSURE] - rates * exposure)

    def amount(totals: np.ndarray, means: np.ndarray) -> np.ndarray:
        miss = (
            totals[..., REWARDS : REWARDS + 2].sum(axis=-1) - mean_reward(rates, means) * exposure
        )
        return mean_reward(rates + noise, means) + scale * miss

    reward = amount(held, seen.rewards) if held.shape[-1] > REWARDS else clicks
    return Expected(clicks, reward, 0 * clicks if costs is None else amount(costs, seen.costs))
