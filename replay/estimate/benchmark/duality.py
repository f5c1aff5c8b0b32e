"""The dual of the allocation LP, for more arrivals than the simplex method can take.

    D(p) = p · c + Σ_t max(0, max_i (g_ti − p · u_ti))

g is what an offer gains, u what it uses of each constraint, and c the capacities. The least D over
the prices is the LP's value. A ceiling has p ≥ 0, and a floor p ≤ 0.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from replay.logs.lists import ranges
from ulwe.limits import LimitTable

# The maximum in D is softened, less in each round, by these shares of an arrival's best gain. The
# first round is for a start far from the best prices.
COARSE, FINE = (1e-1, 1e-2), (1e-2, 1e-3)
_ITERATIONS = 40
# A floor's price stops where its usual offer is paid this many times the largest gain or loss. On a
# sample that cannot meet the floor, it would fall for ever.
_MOST_PAID = 4.0


class Prospects(NamedTuple):
    """Some arrivals, or groups of them.

    Attributes:
        base: What each earns under the default.
        resource: Their candidates, shape (arrivals, places).
        gains, rates, further: What each of those adds to the base, its click rate, and its further
            outcomes. The gain is −∞ in an empty place.
        period: The period in which each comes.
    """

    base: np.ndarray
    resource: np.ndarray
    gains: np.ndarray
    rates: np.ndarray
    further: np.ndarray
    period: np.ndarray


class Dual:
    """There is a constraint, with a price, for each limit and each of its periods. If those are
    ``pooled``, there is one for each limit."""

    def __init__(self, limits: LimitTable, pooled: bool = False):
        self._limits = limits
        self._periods = np.ones(len(limits.capacity), int) if pooled else limits.periods
        self._first = self._periods.cumsum() - self._periods
        self.capacity = limits.total
        if not pooled:
            shares = limits.shares[ranges(limits.calendar, limits.periods)]
            self.capacity = np.repeat(limits.capacity, limits.periods) * shares
        self._finite = np.flatnonzero(np.isfinite(self.capacity))
        self._is_floor = np.repeat(limits.is_floor, self._periods)[self._finite]

    def constraint(self, period: np.ndarray, limit: np.ndarray) -> np.ndarray:
        return self._first[limit] + np.where(self._periods[limit] > 1, period, 0)

    def by_limit(self, prices: np.ndarray) -> np.ndarray:
        """Each limit's mean price over its periods."""
        return np.add.reduceat(prices, self._first) / self._periods

    def worth(self, prices: np.ndarray) -> float:
        """p · c."""
        return float(prices[self._finite] @ self.capacity[self._finite])

    def uses(self, prospects: Prospects) -> sparse.csr_array:
        """u, with a row for each place and then each arrival, where numpy is quickest."""
        limits, resource = self._limits, prospects.resource.T.ravel()
        limited = np.flatnonzero(np.isfinite(limits.capacity[limits.limit]))
        first = limited.searchsorted(limits.first)
        counts = np.diff(first)[resource] * np.isfinite(prospects.gains.T.ravel())
        entry, pair = (
            limited[ranges(first[resource], counts)],
            np.arange(len(counts)).repeat(counts),
        )
        place, arrival = np.divmod(pair, len(prospects.period))
        use = limits.use_at(
            entry, 1.0, prospects.rates[arrival, place], prospects.further[arrival, place]
        )
        columns = self.constraint(prospects.period[arrival], limits.limit[entry])
        parts = use, columns, np.append(0, counts.cumsum())
        return sparse.csr_array(parts, (len(counts), len(self.capacity)))

    def split(self, prices: np.ndarray, prospects: Prospects) -> np.ndarray:
        """What each arrival earns beyond its rent, and that rent, shape (2, arrivals)."""
        gains = prospects.gains.T
        rents = (self.uses(prospects) @ prices).reshape(gains.shape)
        shares = _soft_choice(gains - rents, FINE[-1] * self._typical(gains))[1]
        return np.array(
            [prospects.base + (gains - rents).max(axis=0).clip(0), (shares * rents).sum(axis=0)]
        )

    def refined(
        self,
        prices: np.ndarray,
        sample: Prospects,
        weight: np.ndarray | float,
        softness: tuple[float, ...] = FINE,
    ) -> np.ndarray:
        """Prices with a D no higher than that of ``prices``, on a ``sample`` in which each arrival
        stands for its ``weight``."""
        from scipy.optimize import Bounds, minimize

        gains, uses = np.ascontiguousarray(sample.gains.T), self.uses(sample)[:, self._finite]
        capacity, typical = self.capacity[self._finite], self._typical(gains)
        weight = np.broadcast_to(weight, gains.shape[1])
        # The search goes in units in which D is near 1, and curves alike along every price.
        scale = typical * weight.sum()
        squares = uses.power(2).sum(axis=0) / gains.size
        unit = typical / np.sqrt(np.where(squares > 0, squares, squares.max() or 1.0))

        lowest = np.zeros(len(capacity))
        if self._is_floor.any():
            usual = np.maximum(uses.sum(axis=0) / np.maximum((uses > 0).sum(axis=0), 1), 1e-12)
            lowest -= self._is_floor * _MOST_PAID * np.abs(gains[np.isfinite(gains)]).max() / usual
        bounds = Bounds(lowest / unit, np.where(self._is_floor, 0.0, np.inf))

        def margins(prices: np.ndarray) -> np.ndarray:
            return gains - (uses @ prices).reshape(gains.shape)

        def exact(prices: np.ndarray) -> float:
            return prices @ capacity + weight @ margins(prices).max(axis=0).clip(0)

        def softened(scaled: np.ndarray, softness: float) -> tuple[float, np.ndarray]:
            best, shares = _soft_choice(margins(scaled * unit), softness * typical)
            value = scaled * unit @ capacity + weight @ best
            return value / scale, (capacity - (shares * weight).ravel() @ uses) * unit / scale

        found, options = [prices[self._finite]], {"maxiter": _ITERATIONS, "ftol": 1e-8}
        for each in softness:
            start = found[-1] / unit
            result = minimize(
                softened,
                start,
                (each,),
                "L-BFGS-B",
                jac=True,
                bounds=bounds,
                options=options,
            )
            found.append(result.x * unit)
        best = np.zeros(len(self.capacity))
        best[self._finite] = min(found, key=exact)
        return best

    def _typical(self, gains: np.ndarray) -> float:
        """Under a floor, offers may be made though none gains."""
        size = np.abs(gains[np.isfinite(gains)]).mean() if self._is_floor.any() else 0.0
        return max(float(gains.max(axis=0).clip(0).mean()), float(size), 1e-100)


def _soft_choice(margins: np.ndarray, softness: float) -> tuple[np.ndarray, np.ndarray]:
    """A smooth maximum of each arrival's margins and 0, and its slopes: the offers' shares."""
    best = margins.max(axis=0).clip(0)
    # Far smaller odds would count for nothing, and are slow to compute.
    odds = np.exp(np.maximum((margins - best) / softness, -40))
    total = odds.sum(axis=0) + np.exp(np.maximum(-best / softness, -40))
    return best + softness * np.log(total), odds / total
