"""The two conditions on which ULwE gives up its LP for its fallback.

Condition 1 holds while the plans that were followed earn, under every surviving candidate, about
what that candidate's own plan would. Condition 2 holds while no limit is used faster than
planned; ``tracking`` has a form of its own.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ulwe._kernels.compiling import kernel
from ulwe._kernels.records import Record
from ulwe.algorithm.confidence import Confidence
from ulwe.limits import LimitTable
from ulwe.planning.lp import AllocationLP
from ulwe.planning.plan import Plan, next_multiple
from ulwe.planning.worth import Worth
from ulwe.problem import Problem
from ulwe.runtime.compiled import candidates_of

# Condition 1 costs an LP per candidate, so only the paper's rules test it more often than between
# this many parts of the horizon.
_AUDITS = 5
# Up to this many cells, the candidates' LPs are solved as one: a call takes longer than its pivots.
_JOINT_CELLS = 2_000


@dataclass(frozen=True)
class Switch:
    """The first ``step`` under the fallback, the ``condition`` (1 or 2) that failed, and the index
    of the ``resource`` that ran ahead of its plan, if that was the cause."""

    step: int
    condition: int
    resource: int | None = None


class SwitchState(Record):
    """``step`` holds the fields of a ``Switch``, with NEVER before one and -1 for no resource."""

    step: np.ndarray
    allowed: bool


@kernel
def switch_at(switch: SwitchState, step: int, condition: int, resource: int) -> None:
    switch.step[0], switch.step[1], switch.step[2] = step, condition, resource


@kernel
def bernstein(variance: float, level: float) -> float:
    """The deviation that a sum of steps in [0, 1] passes with probability below e^-level."""
    return level / 3 + math.sqrt(level * level / 9 + 2 * variance * level)


class Pace(Record):
    """Condition 2. A limit may have used ``offset + slope * t`` by step t, plus a margin.

    Attributes:
        rates: The click rates f̄ that the plan was made for, shape (L, n).
        used: The sum of s̄ f̄, the planned use, over the arrivals so far, shape (m,).
        variance: The summed variance of the use that those arrivals cause, shape (m,).
        unit: The most that one arrival can use. The variance is in this unit, shape (m,).
        offset: Infinite where there is no limit, shape (m,).
        slope: The planned use per step, shape (m,).
    """

    rates: np.ndarray
    used: np.ndarray
    variance: np.ndarray
    unit: np.ndarray
    offset: np.ndarray
    slope: np.ndarray

    @classmethod
    def even(cls, problem: Problem) -> "Pace":
        """The paper's allowance, t c / T."""
        limits = problem.limit_table
        limited = np.isfinite(limits.capacity)
        return cls(
            rates=np.zeros(problem.eligible.shape),
            used=np.zeros(len(limited)),
            variance=np.zeros(len(limited)),
            unit=limits.largest_use,
            offset=np.where(limited, 0.0, np.inf),
            slope=np.where(limited, limits.total / problem.horizon, 0.0),
        )

    def bend(self, step: int, slope: np.ndarray) -> None:
        """Allow ``slope`` per step from ``step`` on, keeping what was allowed before."""
        self.offset[:] += (self.slope - slope) * step
        self.slope[:] = slope


@kernel
def overused(
    pace: Pace, plan: Plan, sets: Confidence, limits: LimitTable, step: int, type_index: int
) -> int:
    """Add an arrival to condition 2. Return a resource for which it fails, or -1."""
    t = step + 1
    for slot in range(plan.size[type_index]):
        resource = plan.resources[type_index, slot]
        share, rate = plan.shares[type_index, resource], pace.rates[type_index, resource]
        for entry in range(limits.first[resource], limits.first[resource + 1]):
            limit = limits.limit[entry]
            use = share * (limits.per_offer[entry] + limits.per_click[entry] * rate)
            pace.used[limit] += use
            use /= pace.unit[limit]
            # A use near 1, as of an impression, hardly varies, but whether its type comes does.
            pace.variance[limit] += use * max(1.0 - use, use)
            excess = pace.used[limit] - pace.offset[limit] - pace.slope[limit] * t
            if excess > 0:
                if sets.printed:
                    margin = math.sqrt(2 * t * (math.log(2 * t) + sets.level))
                else:
                    margin = bernstein(pace.variance[limit], sets.level)
                if excess > margin * pace.unit[limit]:
                    return resource
    return -1


class Candidates(NamedTuple):
    """The joint candidates' click ``rates`` (K, L, n), and the ``optimistic`` ones (L, n)."""

    rates: np.ndarray
    optimistic: np.ndarray


class Audit:
    """Condition 1, worked out from totals, so that the row loop does none of it. ``level`` is as in
    ``Confidence``."""

    def __init__(self, problem: Problem, worth: Worth, level: float):
        self._problem, self._worth, self._level = problem, worth, level
        self._limits, self._capacity = problem.limit_table, problem.limit_table.total
        self._seen = np.zeros(len(problem.arrivals))
        self._offers = np.zeros(problem.eligible.shape)
        self._gains = np.zeros((0, *problem.eligible.shape))
        self._own = np.zeros((0, len(problem.arrivals)))
        self._lps: dict[int, AllocationLP] = {}
        self.due = next_multiple(0, problem.horizon / _AUDITS)

    def record(self, plan: Plan) -> None:
        """Add the offers planned since the last call. Call it before the plan changes."""
        self._offers += (plan.seen - self._seen)[:, None] * plan.shares
        self._seen = plan.seen.copy()

    def fails(self, step: int, candidates: Candidates, prices: np.ndarray) -> bool:
        """Test the condition with Bernstein's margins, and set when that is next ``due``."""
        self.due = next_multiple(step, self._problem.horizon / _AUDITS)
        margin = self._margin(candidates.optimistic)
        if self._bound_on_shortfall(candidates.rates, prices) < margin:
            return False
        self.refresh(candidates.rates)
        return self._shortfall() > margin

    def refresh(self, rates: np.ndarray) -> None:
        """Solve for s(θ), the plan of each joint candidate."""
        self._gains = self._worth.gains(rates)
        count = len(rates) if rates.size <= _JOINT_CELLS else 1
        lp, shape = self._lp(count), (count * len(self._seen), rates.shape[2])
        sizes = np.tile(self._problem.arrivals, count), np.tile(self._capacity, count)
        parts = zip(self._gains.reshape(-1, *shape), rates.reshape(-1, *shape), strict=True)
        shares = [lp.solve(*each, *sizes).shares for each in parts]
        self._own = (self._gains * np.reshape(shares, rates.shape)).sum(axis=2)

    def headroom(self, steps: int) -> float:
        """The printed threshold less the shortfall; negative if the condition fails."""
        t, candidates = max(steps, 1), candidates_of(self._problem).shape[2]
        level = math.log(4 * candidates * t) + self._level
        return np.abs(self._worth.per_click).max() * math.sqrt(32 * t * level) - self._shortfall()

    def safe_steps(self, steps: int) -> int:
        """How many steps can pass before the first at which the condition could fail."""
        return int(self.headroom(steps) / max(np.abs(self._gains).max(), 1e-12))

    def _lp(self, count: int) -> AllocationLP:
        """For this many candidates side by side, each with limits of its own."""
        if count not in self._lps:
            own = np.arange(count * len(self._capacity)).reshape(count, -1)
            eligible = np.tile(self._problem.eligible, (count, 1))
            self._lps[count] = AllocationLP(self._limits, eligible, own.repeat(len(self._seen), 0))
        return self._lps[count]

    def _shortfall(self) -> float:
        """The largest |Σ r (s(θ) − s̄) f(θ)|."""
        followed = (self._gains * self._offers).sum(axis=(1, 2))
        return float(np.abs(self._own @ self._seen - followed).max(initial=0.0))

    def _bound_on_shortfall(self, rates: np.ndarray, prices: np.ndarray) -> float:
        """It needs no LP. Any ``prices`` bound a candidate's optimum from above, by duality. The
        plans that were followed, cut back to the capacities, bound it from below."""
        problem, limits, gains = self._problem, self._limits, self._worth.gains(rates)
        if not problem.arrivals.all():
            return math.inf
        rent = prices[prices > 0] @ self._capacity[prices > 0]
        margins = np.maximum(gains - limits.rent(prices, rates), 0)
        most = rent + margins.max(axis=2) @ problem.arrivals
        offers = self._offers * (problem.arrivals / np.maximum(self._seen, 1))[:, None]
        needed = np.maximum(limits.use(offers.sum(axis=0), (offers * rates).sum(axis=1)), 1e-12)
        allowed = limits.least(np.minimum(self._capacity / needed, 1))
        least = ((offers * gains).sum(axis=1) * allowed).sum(axis=1)
        followed, come = (gains * self._offers).sum(axis=(1, 2)), self._seen / problem.arrivals
        # The LP's tie-break can leave a plan slightly below the optimum.
        return np.max([come.max() * most - followed, followed - 0.999 * come.min() * least])

    def _margin(self, rates: np.ndarray) -> float:
        """A candidate and the optimist may each miss a resource's clicks by its margin, on opposite
        sides. The errors of different resources need not cancel, so their margins add."""
        worth, offers = self._worth, self._offers
        variance, clicks = (offers * rates * (1 - rates)).sum(axis=0), (offers * rates).sum(axis=0)
        outcomes = np.column_stack([offers.sum(axis=0) - clicks, clicks]).clip(0)
        of_rewards = np.sqrt(2 * self._level * (outcomes * worth.spread**2).sum(axis=1))
        of_clicks = [bernstein.py_func(each, self._level) for each in variance.tolist()]
        per_click = np.abs(worth.per_click).max(axis=0)
        return 2 * (per_click @ of_clicks + np.abs(worth.revenue) @ of_rewards)
