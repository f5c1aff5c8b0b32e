"""The two conditions on which ULwE gives up its LP for inventory balancing.

Condition 1 holds while the plans that were followed earn, under every surviving candidate, about
what that candidate's own plan would. Condition 2 holds while no resource is used faster than
planned.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ulwe.allocation import AllocationLP, use_per_offer
from ulwe.confidence import Confidence
from ulwe.jit import kernel
from ulwe.plan import Plan
from ulwe.problem import Problem


@dataclass(frozen=True)
class Switch:
    """The first ``step`` under inventory balancing, the ``condition`` (1 or 2) that failed,
    and for condition 2 the index of the ``resource`` that ran ahead of its plan."""

    step: int
    condition: int
    resource: int | None = None


@kernel
def bernstein(variance: float, level: float) -> float:
    """The deviation that a sum of steps in [0, 1] passes with probability below e^-level."""
    return level / 3 + math.sqrt(level * level / 9 + 2 * variance * level)


class Pace(NamedTuple):
    """Condition 2. A resource may have used ``offset + slope * t`` by step t, plus a margin.

    Attributes:
        per_arrival: s̄ f̄, the capacity an arrival is expected to use, shape (L, n).
        used: Its sum over the arrivals so far, shape (n,).
        variance: The summed variance of the use that those arrivals cause, shape (n,).
        offset: Infinite for an unlimited resource, shape (n,).
        slope: The planned use per step, shape (n,).
    """

    per_arrival: np.ndarray
    used: np.ndarray
    variance: np.ndarray
    offset: np.ndarray
    slope: np.ndarray

    @classmethod
    def even(cls, problem: Problem) -> "Pace":
        """The paper's allowance, t c / T."""
        limited = np.isfinite(problem.capacity)
        return cls(
            per_arrival=np.zeros(problem.eligible.shape),
            used=np.zeros(len(limited)),
            variance=np.zeros(len(limited)),
            offset=np.where(limited, 0.0, np.inf),
            slope=np.where(limited, problem.capacity / problem.horizon, 0.0),
        )

    def bend(self, step: int, slope: np.ndarray) -> None:
        """Allow ``slope`` per step from ``step`` on, keeping what was allowed before."""
        self.offset[:] += (self.slope - slope) * step
        self.slope[:] = slope


@kernel
def overused(pace: Pace, plan: Plan, sets: Confidence, step: int, type_index: int) -> int:
    """Add an arrival to condition 2. Return a resource for which it fails, or -1."""
    t = step + 1
    for slot in range(plan.size[type_index]):
        resource = plan.resources[type_index, slot]
        use = pace.per_arrival[type_index, resource]
        pace.used[resource] += use
        # A use near 1, as of an impression, hardly varies, but whether its type comes does.
        pace.variance[resource] += use * max(1.0 - use, use)
        excess = pace.used[resource] - pace.offset[resource] - pace.slope[resource] * t
        if excess > 0:
            if sets.printed:
                margin = math.sqrt(2 * t * (math.log(2 * t) + sets.level))
            else:
                margin = bernstein(pace.variance[resource], sets.level)
            if excess > margin:
                return resource
    return -1


class Audit:
    """Condition 1, worked out from totals, so that the row loop does none of it."""

    def __init__(self, problem: Problem, sets: Confidence):
        self._problem, self._sets = problem, sets
        self._lp = AllocationLP(problem.revenue, problem.impressions, problem.eligible)
        self._seen = np.zeros(len(problem.arrivals))
        self._offers = np.zeros(problem.eligible.shape)
        self._worth = np.zeros((0, *problem.eligible.shape))
        self._own = np.zeros((0, len(problem.arrivals)))

    def record(self, plan: Plan) -> None:
        """Add the offers planned since the last call. Call it before the plan changes."""
        self._offers += (plan.seen - self._seen)[:, None] * plan.shares
        self._seen = plan.seen.copy()

    def refresh(self) -> None:
        """Solve for s(θ), the plan of each joint candidate as the sets now stand."""
        problem, rates = self._problem, self._joint_rates()
        shares = [self._lp.solve(each, problem.arrivals, problem.capacity).shares for each in rates]
        self._worth = rates * problem.revenue
        self._own = (self._worth * shares).sum(axis=2)

    def surely_holds(self, steps: int, prices: np.ndarray) -> bool:
        """Whether bounds on each candidate's optimum settle the condition without an LP.

        Any ``prices`` bound it from above, by duality. The plans that were followed, cut back to
        the capacities, bound it from below.
        """
        problem, rates = self._problem, self._joint_rates()
        if not problem.arrivals.all():
            return False
        worth, use = rates * problem.revenue, use_per_offer(rates, problem.impressions)
        rent = prices[prices > 0] @ problem.capacity[prices > 0]
        most = rent + np.maximum(worth - prices * use, 0).max(axis=2) @ problem.arrivals
        offers = self._offers * (problem.arrivals / np.maximum(self._seen, 1))[:, None]
        needed = np.maximum((offers * use).sum(axis=1), 1e-12)
        least = ((offers * worth).sum(axis=1) * np.minimum(problem.capacity / needed, 1)).sum(1)
        followed, come = (worth * self._offers).sum(axis=(1, 2)), self._seen / problem.arrivals
        # The LP's tie-break can leave a plan slightly below the optimum.
        gap = np.maximum(come.max() * most - followed, followed - 0.999 * come.min() * least)
        return bool(gap.max() < self._threshold(max(steps, 1)))

    def headroom(self, steps: int) -> float:
        """The threshold less the largest |Σ r (s(θ) − s̄) f(θ)|; negative if the condition fails."""
        followed = (self._worth * self._offers).sum(axis=(1, 2))
        gap = np.abs(self._own @ self._seen - followed).max(initial=0.0)
        return self._threshold(max(steps, 1)) - gap

    def safe_steps(self, steps: int) -> int:
        """How many steps can pass before the first at which the condition could fail."""
        return int(self.headroom(steps) / max(self._worth.max(), 1e-12))

    def _joint_rates(self) -> np.ndarray:
        """The joint candidates' click rates, shape (at most K, L, n)."""
        resources = np.arange(len(self._problem.resources))
        return self._sets.rates[:, resources, self._sets.joint()].transpose(1, 0, 2)

    def _threshold(self, t: int) -> float:
        sets, revenue = self._sets, self._problem.revenue
        if sets.printed:
            level = math.log(4 * sets.rates.shape[2] * t) + sets.level
            return revenue.max() * math.sqrt(32 * t * level)
        # A candidate and the optimist may each miss a resource's clicks by its margin, on opposite
        # sides. The errors of different resources need not cancel, so their margins add.
        variance = (self._offers * sets.optimistic * (1 - sets.optimistic)).sum(axis=0)
        return 2 * revenue @ [bernstein.py_func(each, sets.level) for each in variance]
