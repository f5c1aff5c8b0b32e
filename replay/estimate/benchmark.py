"""The benchmark: the best allocation by type, bracketed from above and below."""

from dataclasses import dataclass

import numpy as np

from replay.engine.traffic import Traffic
from replay.estimate.outcome_table import CLICKS, EXPOSURE, FOLDS, denoised, pool
from replay.estimate.strata import stratum_of
from ulwe import Problem
from ulwe.allocation import Allocation, AllocationLP, use_per_offer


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


def bracket(
    totals: np.ndarray, keys: list[int], noise: np.ndarray, traffic: Traffic, problem: Problem
) -> Bracket:
    """``totals`` has shape (folds, strata × L, n, 4) for the strata of the resources ``keys``.
    ``noise`` (L, n) is added to every rate."""
    groups, capacity, reach = traffic.groups, problem.capacity, traffic.reach
    row = groups.type + len(noise) * stratum_of(groups.eligible, keys)
    if keys:
        noise, reach = np.tile(noise, (1 << len(keys), 1)), np.zeros(totals.shape[1:3])
        np.add.at(reach, row, groups.arrivals[:, None] * groups.eligible)
    lp = AllocationLP(problem.revenue, problem.impressions, groups.eligible)
    whole = totals.sum(axis=0)

    def plan(rates: np.ndarray) -> Allocation:
        return lp.solve((rates + noise).clip(0, 1)[row], groups.arrivals, capacity)

    highest = plan(pool(whole))
    rates = denoised(whole, 0.5)
    best = plan(rates)

    clicks, use = np.zeros((2, len(capacity)))
    for held in totals:
        seen = denoised(np.maximum(whole - held, 0.0), 1.0)
        shares, surprise = plan(seen).shares, held[..., CLICKS] - seen * held[..., EXPOSURE]
        scored = (seen + noise + FOLDS * surprise / np.maximum(reach, 1.0))[row]
        clicks += groups.arrivals @ (shares * scored) / FOLDS
        use += groups.arrivals @ (shares * use_per_offer(scored, problem.impressions)) / FOLDS
    within = np.divide(capacity, use, out=np.ones(len(use)), where=use > capacity)
    cross_fitted = problem.revenue @ (clicks * within)

    earned = groups.arrivals * ((best.shares * rates[row]) @ problem.revenue)
    by_type = np.bincount(groups.type, earned, len(traffic.arrivals))
    path = traffic.arrived @ (by_type / np.maximum(traffic.arrivals, 1e-300))
    progress = path / path[-1] if path[-1] > 0 else traffic.marks / traffic.marks[-1]
    return Bracket(np.array([highest.value, cross_fitted, best.value]), best.prices, progress)
