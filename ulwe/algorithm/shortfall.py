"""The left side of condition 1, equation (5) of the paper.

Under each surviving candidate θ, the plans s̄ that were followed should have earned about what that
candidate's own plan s(θ) would. The difference is worked out from totals by type, so that the row
loop does none of it.
"""

import math

import numpy as np

from ulwe.planning.lp import AllocationLP
from ulwe.planning.plan import Plan
from ulwe.planning.worth import Worth
from ulwe.problem import Problem

# Up to this many cells, the candidates' LPs are solved as one: a call takes longer than its pivots.
_JOINT_CELLS = 2_000


class Shortfall:
    """``offers`` (L, n) is what the plans so far have offered each type."""

    def __init__(self, problem: Problem, worth: Worth):
        self._problem, self._worth = problem, worth
        self._limits, self._capacity = problem.limit_table, problem.limit_table.total
        self._seen = np.zeros(len(problem.arrivals))
        self.offers = np.zeros(problem.eligible.shape)
        # For each candidate, the gain of each offer, and that of each type under its own plan.
        self._gains = np.zeros((0, *problem.eligible.shape))
        self._own = np.zeros((0, len(problem.arrivals)))
        self._lps: dict[int, AllocationLP] = {}

    def record(self, plan: Plan) -> None:
        """Add the offers planned since the last call. Call it before the plan changes."""
        self.offers = self.offers + (plan.seen - self._seen)[:, None] * plan.shares
        self._seen = plan.seen.copy()

    def compare_with(self, rates: np.ndarray) -> None:
        """Solve for s(θ), the plan of each joint candidate with these ``rates`` (K, L, n)."""
        self._gains = self._worth.gains(rates)
        count = len(rates) if rates.size <= _JOINT_CELLS else 1
        lp, shape = self._lp(count), (count * len(self._seen), rates.shape[2])
        sizes = np.tile(self._problem.arrivals, count), np.tile(self._capacity, count)
        terms = self._gains, rates, self._worth.further_at(rates)
        parts = zip(
            *(x.reshape(len(rates) // count, *shape, *x.shape[3:]) for x in terms), strict=True
        )
        shares = [lp.solve(gains, own, further, *sizes).shares for gains, own, further in parts]
        self._own = (self._gains * np.reshape(shares, rates.shape)).sum(axis=2)

    def largest(self) -> float:
        """The largest |Σ r (s(θ) − s̄) f(θ)| over the candidates that it was last compared with."""
        followed = (self._gains * self.offers).sum(axis=(1, 2))
        return float(np.abs(self._own @ self._seen - followed).max(initial=0.0))

    @property
    def largest_step(self) -> float:
        """The most that one arrival can add to ``largest``."""
        return max(np.abs(self._gains).max(), 1e-12)

    def upper_bound(self, rates: np.ndarray, prices: np.ndarray) -> float:
        """The most that ``largest`` could be for candidates with these ``rates``, found without an
        LP. Any ``prices`` bound a candidate's optimum from above, by duality. The plans that were
        followed, cut back to the capacities, bound it from below."""
        problem, limits, gains = self._problem, self._limits, self._worth.gains(rates)
        if not problem.arrivals.all():
            return math.inf
        rent, further = (
            prices[prices != 0] @ self._capacity[prices != 0],
            self._worth.further_at(rates),
        )
        margins = np.maximum(gains - limits.rent(prices, rates, further), 0)
        most = rent + margins.max(axis=2) @ problem.arrivals
        offers = self.offers * (problem.arrivals / np.maximum(self._seen, 1))[:, None]
        amounts = (offers * rates).sum(axis=1), (offers[..., None] * further).sum(axis=1)
        needed = np.maximum(limits.use(offers.sum(axis=0), *amounts), 1e-12)
        allowed = limits.least(np.minimum(self._capacity / needed, 1))
        least = ((offers * gains).sum(axis=1) * allowed).sum(axis=1)
        followed, come = (gains * self.offers).sum(axis=(1, 2)), self._seen / problem.arrivals
        # The LP's tie-break can leave a plan slightly below the optimum.
        return np.max([come.max() * most - followed, followed - 0.999 * come.min() * least])

    def _lp(self, count: int) -> AllocationLP:
        """An LP for this many candidates side by side, each with limits of its own."""
        if count not in self._lps:
            own = np.arange(count * len(self._capacity)).reshape(count, -1)
            eligible = np.tile(self._problem.eligible, (count, 1))
            self._lps[count] = AllocationLP(self._limits, eligible, own.repeat(len(self._seen), 0))
        return self._lps[count]
