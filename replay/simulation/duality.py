"""The dual of the allocation LP, for more arrivals than the simplex method can take.

    D(p) = p · c + Σ_t max(0, max_i (g_ti − p · u_ti))

g is what an offer gains, u what it uses of each constraint, and c the capacities. The least D over
the prices p ≥ 0 is the LP's value.
"""

from typing import NamedTuple

import numpy as np

from ulwe.limits import LimitTable

# The maximum in D is softened, less in each round, by these shares of an arrival's best gain.
_SOFTNESS = (1e-2, 1e-3)
_ITERATIONS = 40


class Prospects(NamedTuple):
    """Some arrivals in order of time, or groups of them.

    Attributes:
        base: What each earns under the default.
        gains, rates, paid: What each offer adds to that, its click rate, and the part of its cost
            that varies, shape (arrivals, n).
        period: The period in which each comes.
    """

    base: np.ndarray
    gains: np.ndarray
    rates: np.ndarray
    paid: np.ndarray
    period: np.ndarray


class Dual:
    """There is a constraint, with a price, for each limit and each of its periods.

    Attributes:
        capacity: Each constraint's capacity.
        constraints: The constraint of each period and limit, shape (periods, m).
    """

    def __init__(self, limits: LimitTable):
        self._limits = limits
        self._first = limits.periods.cumsum() - limits.periods
        periods = np.arange(limits.periods.max())[:, None]
        self.constraints = self._first + np.where(limits.periods > 1, periods, 0)
        shares = np.concatenate([limits.shares_of(at) for at in limits.calendar.tolist()])
        self.capacity = np.repeat(limits.capacity, limits.periods) * shares
        self._finite = np.where(np.isfinite(self.capacity), self.capacity, 0.0)

    def by_limit(self, prices: np.ndarray) -> np.ndarray:
        """Each limit's mean price over its periods."""
        return np.add.reduceat(prices, self._first) / self._limits.periods

    def worth(self, prices: np.ndarray) -> float:
        """p · c."""
        return float(prices @ self._finite)

    def split(self, prices: np.ndarray, prospects: Prospects) -> np.ndarray:
        """What each arrival earns beyond its rent, and that rent, shape (2, arrivals)."""
        table = _Table(self, self._limits, prospects)
        margins = table.margins(prices)
        shares = _soft_choice(margins, _SOFTNESS[-1] * table.typical_gain)[1]
        rent = (shares * (table.gains - margins)).sum(axis=0)
        return np.array([prospects.base + margins.max(axis=0).clip(0), rent])

    def refined(self, prices: np.ndarray, sample: Prospects, weight: float) -> np.ndarray:
        """Prices with a D no higher than that of ``prices``, on a ``sample`` in which each arrival
        stands for ``weight``."""
        from scipy.optimize import Bounds, minimize

        table = _Table(self, self._limits, sample)
        # The search goes in units in which every price, and D, is near 1.
        scale = table.typical_gain * len(sample.gains) * weight
        unit = table.typical_gain / table.typical_use
        unit *= np.sqrt(np.repeat(self._limits.periods, self._limits.periods))

        def exact(prices: np.ndarray) -> float:
            return self.worth(prices) + weight * table.margins(prices).max(axis=0).clip(0).sum()

        def softened(scaled: np.ndarray, softness: float) -> tuple[float, np.ndarray]:
            best, shares = _soft_choice(table.margins(scaled * unit), softness * table.typical_gain)
            value = self.worth(scaled * unit) + weight * best.sum()
            return value / scale, (self._finite - weight * table.use(shares)) * unit / scale

        found, bounds = [prices], Bounds(0, np.where(np.isfinite(self.capacity), np.inf, 0))
        options = {"maxiter": _ITERATIONS, "ftol": 1e-8}
        for softness in _SOFTNESS:
            start = found[-1] / unit
            result = minimize(
                softened, start, (softness,), "L-BFGS-B", jac=True, bounds=bounds, options=options
            )
            found.append(result.x * unit)
        return min(found, key=exact)


class _Table:
    """Prospects with the arrivals along the last axis, where numpy is quickest. It keeps only the
    entries of the limits that are finite."""

    def __init__(self, dual: Dual, limits: LimitTable, prospects: Prospects):
        finite = np.isfinite(limits.capacity[limits.limit])
        uses = limits.expected_use(prospects.rates, prospects.paid)
        periods, self._starts, self._lengths = np.unique(
            prospects.period, return_index=True, return_counts=True
        )
        self._uses, self._resources = uses.T[finite], limits.resource[finite]
        self._constraints = dual.constraints[periods][:, limits.limit[finite]].T
        self._size = len(dual.capacity)
        self.gains = np.ascontiguousarray(prospects.gains.T)
        self.typical_gain = max(float(self.gains.max(axis=0).clip(0).mean()), 1e-100)
        largest = np.full(len(limits.capacity), 1e-12)
        np.maximum.at(largest, limits.limit, uses.mean(axis=0))
        self.typical_use = np.repeat(largest, limits.periods)

    def margins(self, prices: np.ndarray) -> np.ndarray:
        """g − p · u, shape (n, arrivals)."""
        margins = self.gains.copy()
        entries = zip(self._resources, self._uses, self._constraints, strict=True)
        for resource, uses, constraints in entries:
            margins[resource] -= uses * np.repeat(prices[constraints], self._lengths)
        return margins

    def use(self, shares: np.ndarray) -> np.ndarray:
        """What offers in these ``shares``, shape (n, arrivals), take from each constraint."""
        by_period = np.add.reduceat(shares[self._resources] * self._uses, self._starts, axis=1)
        return np.bincount(self._constraints.ravel(), by_period.ravel(), self._size)


def _soft_choice(margins: np.ndarray, softness: float) -> tuple[np.ndarray, np.ndarray]:
    """A smooth maximum of each arrival's margins and 0, and its slopes: the offers' shares."""
    best = margins.max(axis=0).clip(0)
    # Far smaller odds would count for nothing, and are slow to compute.
    odds = np.exp(np.maximum((margins - best) / softness, -40))
    total = odds.sum(axis=0) + np.exp(np.maximum(-best / softness, -40))
    return best + softness * np.log(total), odds / total
