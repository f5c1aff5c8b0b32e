"""The bootstrap's correction for optimism.

A policy that reacts to the log exploits its noise, and a limit cuts off the noise above it. Both
happen again in each replicate, so 2 · estimate − mean(replicates) takes them out.
"""

from collections.abc import Sequence

import numpy as np

from replay.engine.amounts import CLICKS, FURTHER, OFFERS, REWARD
from replay.engine.totals import RunTotals, use_by
from ulwe import Problem
from ulwe.limits import UNITS

_UNITS = ("clicks", "impressions")
# No amount moves by more than its own optimism and this many of its standard errors.
_FARTHEST = 3.0


def most_of(problem: Problem, unit: str) -> np.ndarray:
    """The most clicks or impressions that each resource's limits in that unit allow, shape (n,)."""
    counted = problem.limit_table.unit == UNITS.index(unit)
    return problem.limit_table.least(np.where(counted, problem.limit_table.total, np.inf))


def may_be_optimistic(runs: Sequence[RunTotals], learns: bool, problem: Problem) -> bool:
    """Not if every run made the same offers. Nor for a policy that does not learn, if the same
    limits ran out for good in every run. Its runs then differ only in the row at which they
    stopped, and a correction would count the luck of the rows around that one twice."""
    limits = problem.limit_table
    if learns or limits.calendars() or limits.has_floors:
        return any(not np.array_equal(runs[0].offers, run.offers) for run in runs)
    return any(not np.array_equal(runs[0].ran_out, run.ran_out) for run in runs)


def corrected(
    raw: np.ndarray, replicates: np.ndarray, problem: Problem, rewards: tuple[float, float] | None
) -> np.ndarray:
    """Booked amounts (n, 4) whose profit is corrected, from those of each replicate. ``rewards``
    are the extremes of a reward, or None if it is the click."""
    booked, arrivals = raw.copy(), float(problem.horizon)

    def correct(part: int, worth: np.ndarray, bounds: tuple[float, np.ndarray | float]) -> None:
        booked[:, part] = _shared_out(raw[:, part], replicates[..., part], worth, *bounds)

    clicks, offers = ((0.0, most_of(problem, unit).clip(max=arrivals)) for unit in _UNITS)
    if rewards is None:
        correct(CLICKS, problem.revenue - problem.click_cost, clicks)
        booked[:, REWARD] = booked[:, CLICKS]
    else:
        lowest, highest = rewards
        correct(REWARD, problem.revenue, (arrivals * min(lowest, 0), arrivals * max(highest, 0)))
        costs = problem.click_cost
        correct(CLICKS, costs if costs.any() else np.ones(len(costs)), clicks)
    for part in range(FURTHER, raw.shape[1]):
        correct(part, np.ones(len(raw)), (0.0, np.inf))
    correct(OFFERS, problem.offer_cost, offers)
    booked[problem.offer_cost == 0, OFFERS] = raw[problem.offer_cost == 0, OFFERS]
    if (default := problem.default_index) >= 0 and not problem.offer_cost[default]:
        booked[default, OFFERS] = max(booked[default, OFFERS] + (raw - booked)[:, OFFERS].sum(), 0)
    return booked


def within_limits(booked: np.ndarray, problem: Problem) -> np.ndarray:
    """Scale down what a correction, or rounding, has taken past a ceiling."""
    limits = problem.limit_table
    used = use_by(booked, problem)
    share = np.divide(limits.total, used, out=np.ones(len(used)), where=used > limits.total)
    scaled = booked * limits.least(share)[:, None]
    same = scaled[:, REWARD] == scaled[:, CLICKS]
    scaled[:, CLICKS] = np.minimum(scaled[:, CLICKS], most_of(problem, "clicks"))
    scaled[same, REWARD] = scaled[same, CLICKS]
    return scaled


def _shared_out(
    raw: np.ndarray,
    replicates: np.ndarray,
    worth: np.ndarray,
    least: float,
    most: np.ndarray | float,
) -> np.ndarray:
    """Each resource's amount, once the total's optimism is shared out by how unsure each is.

    Correcting each alone would push some past their bounds, and holding those back would bias the
    total. But where those that the optimism is in have no room, the others cannot take it all.
    """
    change = (raw - replicates.mean(axis=0)) @ worth
    direction = np.sign(change) * np.where(worth < 0, -1, 1)
    room = np.maximum(np.where(direction > 0, most - raw, raw - least), 0.0)
    share = np.minimum(replicates.std(axis=0), room)
    if (total := share @ np.abs(worth)) <= 0:
        return raw
    farthest = np.abs(raw - replicates.mean(axis=0)) + _FARTHEST * replicates.std(axis=0)
    return raw + direction * np.minimum(share * abs(change) / total, np.minimum(room, farthest))
