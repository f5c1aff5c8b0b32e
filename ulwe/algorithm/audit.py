"""Condition 1 with Bernstein's margins, as the tracking rules test it.

The paper's margins treat every click as having variance 1, so at real click rates they never fire.
"""

import math

import numpy as np

from ulwe._kernels import kernel
from ulwe.algorithm.shortfall import Shortfall
from ulwe.planning.plan import Plan, next_multiple
from ulwe.planning.worth import Worth
from ulwe.problem import Problem

# The test costs an LP per candidate, so it is made only between this many parts of the horizon.
_AUDITS = 5


@kernel
def bernstein(variance: float, level: float) -> float:
    """The deviation that a sum of steps in [0, 1] passes with probability below e^-level."""
    return level / 3 + math.sqrt(level * level / 9 + 2 * variance * level)


class Audit:
    """``level`` is log(K n / δ). The next test is ``due`` at that step."""

    def __init__(self, problem: Problem, worth: Worth, level: float):
        self._shortfall, self._worth, self._level = Shortfall(problem, worth), worth, level
        self._period = problem.horizon / _AUDITS
        self.due = next_multiple(0, self._period)

    def record(self, plan: Plan) -> None:
        """Call it before the plan changes."""
        self._shortfall.record(plan)

    def fails(
        self,
        step: int,
        candidates: np.ndarray,
        optimistic: np.ndarray,
        prices: np.ndarray,
        errors: np.ndarray | float = 0.0,
    ) -> bool:
        """Test the joint ``candidates``' click rates (K, L, n), for plans that were made at the
        ``optimistic`` ones (L, n) and gave the limits these ``prices``. ``errors`` are the rates'
        standard errors, if the candidates follow those."""
        self.due, margin = next_multiple(step, self._period), self._margin(optimistic, errors)
        if self._shortfall.upper_bound(candidates, prices) < margin:
            return False
        self._shortfall.compare_with(candidates)
        return self._shortfall.largest() > margin

    def _margin(self, rates: np.ndarray, errors: np.ndarray | float) -> float:
        """A candidate and the optimist may each miss a resource's clicks by its margin, on opposite
        sides. The errors of different resources need not cancel, so their margins add."""
        worth, offers = self._worth, self._shortfall.offers
        variance, clicks = (offers * rates * (1 - rates)).sum(axis=0), (offers * rates).sum(axis=0)
        # Where old evidence fades, candidates stay further apart than so many clicks would explain.
        variance = np.maximum(variance, ((offers * errors) ** 2).sum(axis=0))
        outcomes = np.column_stack([offers.sum(axis=0) - clicks, clicks]).clip(0)
        of_rewards = np.sqrt(2 * self._level * (outcomes * worth.spread**2).sum(axis=1))
        of_clicks = [bernstein(each, self._level) for each in variance.tolist()]
        per_click = np.abs(worth.per_click).max(axis=0)
        return 2 * (per_click @ of_clicks + np.abs(worth.tariff.revenue) @ of_rewards)
