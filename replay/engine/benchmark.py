"""The benchmark: the best allocation by type, bracketed from above and below."""

from dataclasses import dataclass

import numpy as np

from replay.engine.pooling import CLICKS, EXPOSURE, FOLDS, pool
from replay.engine.traffic import Traffic
from ulwe import Problem
from ulwe.lp import AllocationLP, use_per_offer


@dataclass(frozen=True)
class Bracket:
    """Arrays only, so that it can be saved without pickle.

    Attributes:
        values: The LP on q, which picks lucky cells and so is too high; plans scored on rows
            that they did not see, which are too low; and the LP when all resources click alike.
        prices: The shadow price of each capacity, shape (n,).
        progress: The share of the best plan's revenue that has come by each mark.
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
        """Noise multiplies the LP's gain over knowing nothing by about the factor by which it
        divides the cross-fitted gain, so the true gain is near their geometric mean."""
        upper, lower, blind = self.values
        if lower >= upper or blind >= upper:
            return float(upper + lower) / 2
        return float(blind + np.sqrt((upper - blind) * max(lower - blind, 0.0)))


def bracket(totals: np.ndarray, doubt: np.ndarray, traffic: Traffic, problem: Problem) -> Bracket:
    """``totals`` has shape (folds, L, n, 3), and ``doubt`` is added to every rate."""
    groups, capacity = traffic.groups, problem.capacity
    lp = AllocationLP(problem.revenue, problem.impressions, groups.eligible)
    whole = totals.sum(axis=0)
    rates = (pool(whole) + doubt).clip(0, 1)[groups.type]
    best = lp.solve(rates, groups.arrivals, capacity)

    clicks, use = np.zeros((2, len(capacity)))
    for held in totals:
        seen = pool(np.maximum(whole - held, 0.0)) + doubt
        shares = lp.solve(seen.clip(0, 1)[groups.type], groups.arrivals, capacity).shares
        surprise = held[..., CLICKS] - (seen - doubt) * held[..., EXPOSURE]
        scored = (seen + FOLDS * surprise / np.maximum(traffic.reach, 1.0))[groups.type]
        clicks += groups.arrivals @ (shares * scored) / FOLDS
        use += groups.arrivals @ (shares * use_per_offer(scored, problem.impressions)) / FOLDS
    within = np.divide(capacity, use, out=np.ones(len(use)), where=use > capacity)
    cross_fitted = problem.revenue @ (clicks * within)

    eligible = np.maximum(groups.eligible.sum(axis=1, keepdims=True), 1)
    alike = np.ones(rates.shape) * (rates * groups.eligible).sum(axis=1, keepdims=True) / eligible
    blind = lp.solve(alike, groups.arrivals, capacity).value

    earned = groups.arrivals * ((best.shares * rates) @ problem.revenue)
    by_type = np.bincount(groups.type, earned, len(traffic.arrivals))
    path = traffic.arrived @ (by_type / np.maximum(traffic.arrivals, 1e-300))
    progress = path / path[-1] if path[-1] > 0 else traffic.marks / traffic.marks[-1]
    return Bracket(np.array([best.value, cross_fitted, blind]), best.prices, progress)
