"""The benchmark: the best allocation by type, bracketed from above and below."""

from dataclasses import dataclass

import numpy as np

from replay.engine.pooling import CLICKS, EXPOSURE, FOLDS, denoised, pool
from replay.engine.traffic import Traffic
from ulwe import Problem
from ulwe.lp import Allocation, AllocationLP, use_per_offer


@dataclass(frozen=True)
class Bracket:
    """Arrays only, so that it can be saved without pickle.

    Attributes:
        values: The LP on q, which picks lucky cells and so is too high; plans scored on rows
            that they did not see, which are too low; and the LP on denoised rates.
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
        return float(self.values[2])


def bracket(totals: np.ndarray, doubt: np.ndarray, traffic: Traffic, problem: Problem) -> Bracket:
    """``totals`` has shape (folds, L, n, 3), and ``doubt`` is added to every rate."""
    groups, capacity = traffic.groups, problem.capacity
    lp = AllocationLP(problem.revenue, problem.impressions, groups.eligible)
    whole = totals.sum(axis=0)

    def plan(rates: np.ndarray) -> Allocation:
        return lp.solve((rates + doubt).clip(0, 1)[groups.type], groups.arrivals, capacity)

    highest = plan(pool(whole))
    rates = denoised(whole, 0.5)
    best = plan(rates)

    clicks, use = np.zeros((2, len(capacity)))
    for held in totals:
        seen = denoised(np.maximum(whole - held, 0.0), 1.0)
        shares, surprise = plan(seen).shares, held[..., CLICKS] - seen * held[..., EXPOSURE]
        scored = (seen + doubt + FOLDS * surprise / np.maximum(traffic.reach, 1.0))[groups.type]
        clicks += groups.arrivals @ (shares * scored) / FOLDS
        use += groups.arrivals @ (shares * use_per_offer(scored, problem.impressions)) / FOLDS
    within = np.divide(capacity, use, out=np.ones(len(use)), where=use > capacity)
    cross_fitted = problem.revenue @ (clicks * within)

    earned = groups.arrivals * ((best.shares * rates[groups.type]) @ problem.revenue)
    by_type = np.bincount(groups.type, earned, len(traffic.arrivals))
    path = traffic.arrived @ (by_type / np.maximum(traffic.arrivals, 1e-300))
    progress = path / path[-1] if path[-1] > 0 else traffic.marks / traffic.marks[-1]
    return Bracket(np.array([highest.value, cross_fitted, best.value]), best.prices, progress)
