"""Running a policy live: real offers, true click rates, whole clicks.

This is the truth that the estimators are measured against, so it shares none of their code.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from replay.engine.totals import RunTotals
from replay.engine.traffic import marks_of
from replay.policies.feature_rows import FeatureRows
from replay.policies.named import NamedPolicy
from replay.simulation.simulated_log import SimulatedLog
from replay.simulation.world import World
from replay.theta.model import Theta
from ulwe import Problem
from ulwe.allocation import Allocation, AllocationLP
from ulwe.compiled import REPLAN, Offer, choose, learn
from ulwe.jit import kernel


class Customers(NamedTuple):
    """For each step, the type that a policy is told, and what decides the true click rate."""

    told: np.ndarray
    type: np.ndarray
    period: np.ndarray
    x: np.ndarray
    rates: np.ndarray
    slopes: np.ndarray


@kernel
def serve(
    state: Any,
    offer: Offer,
    customers: Customers,
    impressions: np.ndarray,
    dice: np.ndarray,
    first: int,
    offered: np.ndarray,
    paid: np.ndarray,
) -> int:
    """Serve from step ``first`` until the end or until the policy must replan; return where."""
    for step in range(first, len(offered)):
        offer.position[0] = step
        count = choose(state, step, customers.told[step], offer)
        if count == REPLAN:
            return step
        slot, reached = 0, 0.0
        while slot < count and (reached := reached + offer.probabilities[slot]) <= dice[step, 0]:
            slot += 1
        if slot == count:
            continue
        resource, lift = offer.resources[slot], 0.0
        for feature in range(customers.x.shape[1]):
            lift += customers.x[step, feature] * customers.slopes[feature, resource]
        rate = customers.rates[customers.period[step], customers.type[step], resource]
        click = dice[step, 1] < (rate * math.exp(lift) if lift else rate)
        offered[step] = resource
        if click or impressions[resource]:
            # The last unit of a capacity that is not whole pays for what is left of it.
            unit = min(1.0, offer.remaining[resource])
            paid[step] = unit if click else 0.0
            offer.remaining[resource] -= unit
            offer.available[resource] = offer.remaining[resource] > 0
        learn(state, step, customers.told[step], resource, click)
    return len(offered)


@dataclass(frozen=True)
class Stage:
    """One sequence of arrivals and one Θ, on which policies can be run any number of times."""

    problem: Problem
    customers: Customers
    features: FeatureRows
    logged: np.ndarray

    @classmethod
    def of(cls, world: World, log: SimulatedLog, theta: Theta | None) -> "Stage":
        block, window = log.block, slice(world.start, None)
        frame = log.frame[window]
        told = theta.assign(frame).astype(np.int64) if theta else np.zeros(len(frame), np.int64)
        problem = Problem(
            resources=log.resources,
            revenue=world.budgets.revenue,
            capacity=world.budgets.capacity,
            horizon=len(told),
            arrivals=np.bincount(told, minlength=len(theta.types) if theta else 1),
            candidates=theta.candidates if theta else None,
            impressions=world.budgets.impressions,
        )
        period = world.period_of(block.rows[window])
        customers = Customers(
            told, block.type[window], period, block.x[window], world.rates, world.slopes
        )
        return cls(problem, customers, FeatureRows(frame), block.resource[window])

    def column(self, name: str) -> np.ndarray:
        """The logging policy's choices, which are all that ``logged`` asks for."""
        return {"resource": self.logged}[name]

    def true_rates(self) -> np.ndarray:
        """The mean true click rate of the arrivals of each type, shape (L, n)."""
        told, types, period, x, rates, slopes = self.customers
        sums = np.zeros_like(self.problem.eligible)
        for resource in range(sums.shape[1]):
            probability = np.minimum(
                rates[period, types, resource] * np.exp(x @ slopes[:, resource]), 1
            )
            sums[:, resource] = np.bincount(told, probability, len(sums))
        return sums / np.maximum(self.problem.arrivals, 1)[:, None]

    def optimum(self) -> Allocation:
        """LP(θ*), on the arrivals that really came."""
        problem = self.problem
        lp = AllocationLP(problem.revenue, problem.impressions, problem.eligible)
        return lp.solve(self.true_rates(), problem.arrivals, problem.capacity)

    def arrived(self) -> np.ndarray:
        """Arrivals by type up to each mark."""
        return self._up_to_marks(self.customers.told, None, len(self.problem.arrivals))

    def run(self, named: NamedPolicy, seed: list[int]) -> RunTotals:
        """Policies that are given the same ``seed`` meet the same luck."""
        problem, (luck, own) = self.problem, np.random.default_rng(seed).spawn(2)
        steps, (types, resources) = problem.horizon, problem.eligible.shape
        offer, dice = Offer.empty(resources), luck.random((steps, 2))
        offer.remaining[:], offer.available[:] = problem.capacity, problem.capacity > 0
        offered, paid, step = np.full(steps, resources), np.zeros(steps), 0
        world = self.customers, problem.impressions.copy(), dice
        with named.running(problem, own, offer, self.features, self) as (policy, driver):
            while (step := serve(driver.state, offer, *world, step, offered, paid)) < steps:
                driver.replan(step, offer.remaining)
        # The extra, last column collects the steps at which nothing was offered.
        clicks, shown = (
            self._up_to_marks(offered, each, resources + 1)[:, :-1] for each in (paid, None)
        )
        offers = np.bincount(
            self.customers.told * (resources + 1) + offered, None, types * (resources + 1)
        )
        run = RunTotals(
            clicks=clicks[-1],
            revenue_at=clicks @ problem.revenue,
            offers=offers.reshape(types, -1)[:, :-1].astype(float),
            used_at=np.where(problem.impressions, np.minimum(shown, problem.capacity), clicks),
        )
        return run.with_story_of(policy, marks_of(steps))

    def _up_to_marks(self, bins: np.ndarray, weights: np.ndarray | None, size: int) -> np.ndarray:
        marks = marks_of(len(bins))
        mark = np.repeat(np.arange(len(marks)), np.diff(marks, prepend=0))
        counts = np.bincount(mark * size + bins, weights, len(marks) * size)
        return counts.reshape(-1, size).cumsum(axis=0, dtype=float)
