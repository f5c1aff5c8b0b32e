"""The bootstrap's correction for optimism.

A policy that reacts to the log exploits its noise, and a limit cuts off the noise above it. Both
happen again in each replicate, so 2 · estimate − mean(replicates) takes them out.
"""

import numpy as np

from replay.engine.ledger import CLICKS, OFFERS, REWARD
from ulwe import Problem


def most_of(problem: Problem, unit: str) -> np.ndarray:
    """The most clicks or impressions that each resource's limits in that unit allow, shape (n,)."""
    counted = [limit.unit == unit for limit in problem.all_limits]
    return problem.limit_table.least(np.where(counted, problem.limit_table.total, np.inf))


def corrected(
    raw: np.ndarray, replicates: np.ndarray, problem: Problem, has_rewards: bool
) -> np.ndarray:
    """Booked amounts (n, 3) whose profit is corrected, from those of each replicate."""
    booked, clicks = raw.copy(), (0.0, most_of(problem, "clicks"))

    def correct(part: int, worth: np.ndarray, bounds: tuple[float, np.ndarray | float]) -> None:
        booked[:, part] = _shared_out(raw[:, part], replicates[..., part], worth, *bounds)

    if has_rewards:
        correct(REWARD, problem.revenue, (-np.inf, np.inf))
        costs = problem.click_cost
        correct(CLICKS, costs if costs.any() else np.ones(len(costs)), clicks)
    else:
        correct(CLICKS, problem.revenue - problem.click_cost, clicks)
        booked[:, REWARD] = booked[:, CLICKS]
    correct(OFFERS, problem.offer_cost, (0.0, most_of(problem, "impressions")))
    return booked


def within_limits(booked: np.ndarray, problem: Problem) -> np.ndarray:
    """Scale down what a correction, or rounding, has taken past a limit."""
    limits = problem.limit_table
    used = limits.use(booked[:, OFFERS], booked[:, CLICKS])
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
    total.
    """
    change = (raw - replicates.mean(axis=0)) @ worth
    direction = np.sign(change) * np.where(worth < 0, -1, 1)
    room = np.maximum(np.where(direction > 0, most - raw, raw - least), 0.0)
    share = np.minimum(replicates.std(axis=0), room)
    if (total := share @ np.abs(worth)) <= 0:
        return raw
    return raw + direction * np.minimum(share * abs(change) / total, room)
