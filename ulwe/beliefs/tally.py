"""Click counts by type and resource, for the policies that estimate rates for themselves."""

from typing import Any

import numpy as np

from ulwe._kernels import Record, kernel
from ulwe.planning.worth import Worth
from ulwe.problem import Problem
from ulwe.profit import EVERY
from ulwe.runtime.offer import Lesson

# How much of a cell's variance comes from those of its type and its resource.
_SMOOTHED = 0.8


class Tally(Record):
    """A Beta belief about each rate, with mean ``rates = clicks / offers``; shapes (L, n)."""

    clicks: np.ndarray
    offers: np.ndarray
    rates: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """The rates' standard errors."""
        return error_of(self, EVERY, EVERY)

    @classmethod
    def blank(cls, problem: Problem, worth: Worth) -> "Tally":
        """A prior that is better than real rates, so that everything gets tried: uniform for
        clicks, near 1 for amounts, which every offer may earn, and near 0 for losses."""
        amounts = (problem.rewards != [0, 1]).any()
        clicks = np.where(worth.per_click < 0, 0.01, 1.99 if amounts else 1.0)
        return cls(clicks, np.full(problem.eligible.shape, 2.0), clicks / 2)

    @classmethod
    def from_candidates(cls, problem: Problem, worth: Worth, sharing: float = 1.0) -> "Tally":
        """A prior with the mean and variance of Θ's rates, or a blank one without Θ."""
        if problem.candidates is None:
            return cls.blank(problem, worth)
        mean = np.clip(problem.candidates.mean(axis=2), 1e-9, 1 - 1e-9)
        variance = np.maximum(problem.candidates.var(axis=2), 1e-12)
        offers = np.maximum(mean * (1 - mean) / variance - 1, 2.0)
        if sharing:
            mean, offers = _borrowed(problem.candidates, mean, offers, sharing)
        return cls(mean * offers, offers, mean)


def _borrowed(
    candidates: np.ndarray, mean: np.ndarray, offers: np.ndarray, sharing: float
) -> tuple[np.ndarray, np.ndarray]:
    """Θ fits each resource alone, and a few candidates give rough variances. So each resource's
    level is pulled toward the others' as far as chance explains it, and so is each variance."""
    # A rate that is known to be 0 or 1 stays, and must not move or widen the others.
    known, bounded = mean * (1 - mean) < 1e-7, candidates.clip(1e-7, 1 - 1e-7)
    levels = np.log(bounded / (1 - bounded)).mean(axis=0)
    level, noise = levels.mean(axis=1), levels.var(axis=1) + 1e-12
    real = max(level.var(ddof=len(level) > 1) - noise.mean(), 0.0) + 0.2 * noise.mean()
    centre = np.average(level, weights=1 / (noise + real))
    odds = mean / (1 - mean) * np.exp(sharing * noise / (noise + real) * (centre - level))
    variance = np.where(known, 0.0, 1 / (offers * mean * (1 - mean)))
    usual = np.outer(variance.mean(axis=1), variance.mean(axis=0)) / max(variance.mean(), 1e-300)
    variance += _SMOOTHED * sharing * (usual - variance)
    moved = (odds / (1 + odds)).clip(1e-9, 1 - 1e-9)
    widened = 1 / np.maximum(variance * moved * (1 - moved), 1e-300)
    return np.where(known, mean, moved), np.where(known, offers, np.maximum(widened, 2.0))


@kernel
def record(tally: Tally, lesson: Lesson) -> None:
    type_index, resource, click = lesson.type, lesson.resource, lesson.click
    tally.clicks[type_index, resource] += 1.0 if click else 0.0
    tally.offers[type_index, resource] += 1
    tally.rates[type_index, resource] = (
        tally.clicks[type_index, resource] / tally.offers[type_index, resource]
    )


@kernel
def error_of(tally: Tally, type_index: Any, resource: Any) -> Any:
    """The standard error of a rate."""
    rate = tally.rates[type_index, resource]
    return np.sqrt(rate * (1.0 - rate) / tally.offers[type_index, resource])
