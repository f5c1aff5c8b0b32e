"""A plan for arrivals that each have their own rates.

Such a plan is a price for each limit: an arrival gets the offer with the best margin over the
prices. The LP finds them on a sample of recent arrivals of each type, weighted by how many of that
type are still to come. It also says how much of each limit a type is to use, and between solves the
prices move so that the use keeps to that.

The forecast gives totals, so a type that is scarce at first is expected later. But a mix that kept
to the forecast for a while and then leaves it has more likely changed for good. Nothing is then
held back for any type.
"""

import math
from typing import NamedTuple

import numpy as np

from ulwe._kernels import OftenEmpty, Record, kernel
from ulwe.limits import NEVER, is_floor
from ulwe.outcomes import at_rates
from ulwe.planning.candidates import Candidates
from ulwe.planning.lp import AllocationLP
from ulwe.planning.plan import forecast_bounds, still_to_come
from ulwe.planning.prices import Duals
from ulwe.problem import Problem
from ulwe.stock import Stock, is_open

# The sample has about this many pairs of arrival and resource. A solve's time grows with its
# square, and the prices' moves make up for a rough plan.
_CELLS = 1_200
# A type's planned use of a limit leans on the mean type's by this many sampled arrivals.
_LEANS = 8
# A usual history's length, as a share of the horizon.
_HISTORY = 0.25
# "A while", as a share of the horizon.
_A_WHILE = 0.1
# In this last share of the horizon, a floor no longer waits for the types that suit it.
_NO_WAITING = 0.25


class Solution(NamedTuple):
    """The limits' ``prices``, and the standard ``error`` of the mean arrival's planned gain."""

    prices: np.ndarray
    error: float


class RowPlan(Record):
    """Shapes use L types, S sampled arrivals of each, n resources and m limits.

    Attributes:
        gains, rates, eligible: The latest arrivals of each type, in a ring, shape (L, S, n).
        further: Their further outcomes, shape (L, S, n, K).
        seen: Arrivals so far by type, shape (L,).
        most: How often each type may come before the forecast is refuted, shape (L,).
        counted: The last step that is in ``seen``.
        as_forecast: The last step at which a solve found the mix of types as forecast.
        use: What an arrival of each type is to use, relative to the others, shape (L, m).
        use_left: The sum of that over the arrivals that are still expected, shape (m,).
        gain: What an arrival of each type is to gain, shape (L,).
        sampled: Whether that figure comes from real arrivals alone, shape (L,).
        overbook: As in ``Stock.allowance``.
    """

    gains: np.ndarray
    rates: np.ndarray
    further: OftenEmpty
    eligible: np.ndarray
    seen: np.ndarray
    most: np.ndarray
    counted: np.ndarray
    as_forecast: np.ndarray
    use: np.ndarray
    use_left: np.ndarray
    gain: np.ndarray
    sampled: np.ndarray
    overbook: float

    @classmethod
    def of(
        cls, problem: Problem, gains: np.ndarray, rates: np.ndarray, overbook: float, watches: bool
    ) -> "RowPlan":
        """Until a type has come, its ``gains`` and click ``rates``, shape (L, n), stand in. Unless
        it ``watches`` the forecast, that is never refuted."""
        size = max(_CELLS // rates.size, 4)
        by_type = gains, rates, at_rates(problem.further, rates), problem.eligible
        sample = [np.repeat(each[:, None], size, axis=1) for each in by_type]
        most, limits = forecast_bounds(problem, watches), len(problem.limit_table.capacity)
        return cls._fresh(sample, most, limits, float(overbook))

    @classmethod
    def none(cls) -> "RowPlan":
        nothing = np.zeros((0, 0, 0))
        return cls._fresh([nothing, nothing, nothing[..., None], nothing], np.zeros(0), 0, 0.0)

    @classmethod
    def _fresh(
        cls, sample: list[np.ndarray], most: np.ndarray, limits: int, overbook: float
    ) -> "RowPlan":
        gains, rates, further, eligible = sample
        return cls(
            gains=gains,
            rates=rates,
            further=further,
            eligible=eligible,
            seen=np.zeros(len(most)),
            most=most,
            counted=np.array([-1]),
            as_forecast=np.array([0]),
            use=np.ones((len(most), limits)),
            use_left=np.zeros(limits),
            gain=np.zeros(len(most)),
            sampled=np.zeros(len(most), bool),
            overbook=overbook,
        )

    @property
    def _sample(self) -> tuple[np.ndarray, ...]:
        return self.gains, self.rates, self.further, self.eligible

    @property
    def sample_size(self) -> int:
        return self.gains.shape[0] * self.gains.shape[1]

    def solve(self, problem: Problem, stock: Stock, step: int) -> Solution:
        """Plan the rest of the horizon."""
        (types, size, _), limits = self.gains.shape, stock.limits
        gains, rates, further, eligible = (
            each.reshape(types * size, *each.shape[2:]) for each in self._sample
        )
        even, swing = _even_and_swing(problem, self.seen)
        if not swing.any():
            self.as_forecast[0] = step
        arrivals = still_to_come(problem, even + swing, step)
        capacity = stock.allowance(step, problem.horizon, self.overbook)
        lp = AllocationLP(limits, eligible)
        shares, _, prices = lp.solve(
            gains, rates, further, np.repeat(arrivals / size, size), capacity
        )

        use = limits.use(shares, shares * rates, shares[..., None] * further)
        use = use.reshape(types, size, -1).mean(axis=1)
        mix = arrivals / arrivals.sum()
        relative = np.divide(use, mix @ use, out=np.ones(use.shape), where=mix @ use > 0)
        # The forecast says who comes in all, and not who comes in one period.
        relative[:, stock.ends < NEVER] = 1.0
        if swing.any() and self.as_forecast[0] >= _A_WHILE * problem.horizon:
            relative[:] = 1.0
        self.use[:] = (size * relative + _LEANS) / (size + _LEANS)
        self.use_left[:] = arrivals @ self.use
        gained = (shares * gains).sum(axis=1).reshape(types, size)
        self.gain[:], self.sampled[:] = gained.mean(axis=1), self.seen >= size
        return Solution(prices, math.sqrt(mix**2 @ gained.var(axis=1) / size))

    def fill_from_arrivals(self) -> None:
        """Fill the places that no arrival has taken yet with copies of those of the same type, or
        else of any."""
        size = self.gains.shape[1]
        real = np.arange(size) < self.seen[:, None]
        for kind in np.flatnonzero((self.seen < size) & real.any()):
            for each in self._sample:
                known = each[kind, real[kind]] if self.seen[kind] else each[real]
                each[kind, ~real[kind]] = known[np.arange(size - int(self.seen[kind])) % len(known)]


def _even_and_swing(problem: Problem, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The arrivals so far by type if they had the forecast's mix, and how far they are from that
    beyond what chance explains.

    A type that has been scarce by chance is no likelier to come later, so nothing should be held
    back for it. The forecast has a sampling error too, taken as that of a usual history.
    """
    even = problem.arrivals * seen.sum() / max(problem.arrivals.sum(), 1e-300)
    variance = (even + 1) * (1 + seen.sum() / (_HISTORY * problem.horizon))
    surprise, freedom = ((seen - even) ** 2 / variance).sum(), len(seen) - 1
    explained = freedom + 3 * math.sqrt(2 * freedom)
    return even, (seen - even) * max(1 - explained / max(surprise, 1e-300), 0.0)


@kernel
def note_arrival(
    plan: RowPlan, duals: Duals, candidates: Candidates, type_index: int, stock: Stock, step: int
) -> bool:
    """Put the arrival in the sample, and set the pace that its type is to keep. Say so, unless this
    step was asked about before."""
    if step == plan.counted[0]:
        return False
    row = type_index, int(plan.seen[type_index]) % plan.gains.shape[1]
    if candidates.count[0] < plan.gains.shape[2]:
        for resource in range(plan.gains.shape[2]):
            plan.eligible[row][resource] = 0.0
    for place in range(candidates.count[0]):
        resource = candidates.resource[place]
        plan.gains[row][resource] = candidates.gain[place]
        plan.rates[row][resource] = candidates.rate[place]
        for outcome in range(plan.further.shape[3]):
            plan.further[row][resource, outcome] = candidates.further[place, outcome]
        plan.eligible[row][resource] = 1.0 if is_open(stock, resource) else 0.0
    plan.counted[0] = step
    plan.seen[type_index] += 1
    steps_left = max(stock.limits.horizon - step, 1)
    for index in range(len(duals.limited)):
        limit = duals.limited[index]
        use = plan.use[type_index, limit]
        # If other types come than were expected, the sum runs out early or late.
        mean_use = min(max(plan.use_left[limit] / steps_left, 0.25), 4.0)
        units = max(stock.remaining[limit] / stock.limits.largest_use[limit], 1.0)
        overbook = 0.0 if stock.limits.bars_floor[limit] else plan.overbook
        duals.tilt[limit] = use / mean_use * (1 + overbook / math.sqrt(units))
        if is_floor(stock.limits, limit) and steps_left < _NO_WAITING * stock.limits.horizon:
            duals.tilt[limit] = max(duals.tilt[limit], 1.0)
        plan.use_left[limit] -= use
    return True
