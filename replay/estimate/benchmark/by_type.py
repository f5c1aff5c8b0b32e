"""The benchmark: the best allocation by type, bracketed from above and below."""

from dataclasses import dataclass, replace
from typing import Any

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

    @property
    def best_guess(self) -> float:
        return float(self.values[2])


class Planner:
    """The LP over the groups, and what its plans earn."""

    def __init__(self, problem: Problem, groups: Groups):
        self._groups, self._limits = groups, problem.limit_table
        self._capacity = self._limits.capacity[groups.limit] * groups.periods
        self._lp = AllocationLP(self._limits, groups.eligible, groups.constraints)
        plain: Any = {"rewards": np.array([0.0, 1.0]), "reward_errors": np.array(0.0)}
        self._problem = replace(
            problem, arrivals=groups.arrivals, candidates=None, eligible=groups.eligible, **plain
        )
        self._worth = Worth.of(self._problem)

    def plan(self, rates: np.ndarray, rewards: np.ndarray) -> Allocation:
        """The best plan for click ``rates`` (G, n) and mean ``rewards`` (G, n, 2). Its value is
        its profit, and a limit's price is the mean over its periods."""
        groups = self._groups
        self._worth.assume(rewards)
        gains = self._worth.gains(rates)
        shares, _, prices = self._lp.solve(gains, rates, groups.arrivals, self._capacity)
        base, added = self.earned(shares, rates, mean_reward(rates, rewards))
        prices = np.bincount(groups.limit, prices * groups.periods) / self._limits.periods
        return Allocation(shares, float(base.sum() + added.sum()), prices)

    def earned(
        self, shares: np.ndarray, rates: np.ndarray, reward: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What each group would earn under the default, and what each offer adds to that."""
        problem, default = self._problem, self._problem.default_index
        worth = profit_of(problem.tariff, EVERY, reward, rates, 1.0)
        base = worth[:, default] * self._worth.eligible
        added = shares * (worth - base[:, None])
        return self._groups.arrivals * base, self._groups.arrivals[:, None] * added

    def use(self, shares: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The use of each constraint."""
        offers = self._groups.arrivals[:, None] * shares
        by_group = self._limits.use(offers, offers * rates)
        return np.bincount(self._groups.constraints.ravel(), by_group.ravel(), len(self._capacity))

    def allowed(self, use: np.ndarray) -> np.ndarray:
        """The share of each planned offer that the limits allow, shape (G, n)."""
        within = np.divide(self._capacity, use, out=np.ones(len(use)), where=use > self._capacity)
        return self._limits.least(within[self._groups.constraints])


def bracket(
    totals: np.ndarray,
    keys: list[int],
    noise: np.ndarray,
    traffic: Traffic,
    groups: Groups,
    problem: Problem,
) -> Bracket:
    """``totals`` has shape (folds, strata × L, n, ...) for the strata of the resources ``keys``.
    ``noise`` (L, n) is added to every rate."""
    row, reach = groups.type + len(noise) * stratum_of(groups.eligible, keys), traffic.reach
    if keys:
        noise, reach = np.tile(noise, (1 << len(keys), 1)), np.zeros(totals.shape[1:3])
        np.add.at(reach, row, groups.arrivals[:, None] * groups.eligible)
    planner, whole = Planner(problem, groups), totals.sum(axis=0)

    def plan(rates: np.ndarray, rewards: np.ndarray) -> Allocation:
        return planner.plan((rates + noise).clip(0, 1)[row], rewards[row])

    highest = plan(pool(whole), pool_rewards(whole))
    rates, rewards = denoised(whole, 0.5), denoised_rewards(whole, 0.5).means
    best = plan(rates, rewards)

    folds = []
    for held in totals:
        others = whole - held
        others[..., :REWARDS] = np.maximum(others[..., :REWARDS], 0.0)
        seen, amounts = denoised(others, 1.0), denoised_rewards(others, 1.0).means
        shares, scale = plan(seen, amounts).shares, FOLDS / np.maximum(reach, 1.0)
        clicks = seen + noise + scale * (held[..., CLICKED_EXPOSURE] - seen * held[..., EXPOSURE])
        reward = clicks
        if held.shape[-1] > REWARDS:
            miss = held[..., REWARDS : REWARDS + 2].sum(axis=-1)
            miss -= mean_reward(seen, amounts) * held[..., EXPOSURE]
            reward = mean_reward(seen + noise, amounts) + scale * miss
        earned = planner.earned(shares, clicks[row], reward[row])
        folds.append((*earned, planner.use(shares, clicks[row])))
    base, added, use = (np.mean(part, axis=0) for part in zip(*folds, strict=True))
    cross_fitted = base.sum() + (added * planner.allowed(use)).sum()

    base, added = planner.earned(best.shares, rates[row], mean_reward(rates, rewards)[row])
    # Sizes, so that gains and losses which cancel still give a path from 0 to 1.
    by_type = np.abs(np.bincount(groups.type, base + added.sum(axis=1), len(traffic.arrivals)))
    path = traffic.arrived @ (by_type / np.maximum(traffic.arrivals, 1e-300))
    progress = path / path[-1] if path[-1] > 0 else traffic.marks / traffic.marks[-1]
    return Bracket(np.array([highest.value, cross_fitted, best.value]), best.prices, progress)
