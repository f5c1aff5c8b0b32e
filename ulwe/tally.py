"""Click counts by type and resource, for the policies that estimate rates for themselves."""

import numpy as np

from ulwe.compiled import Lesson
from ulwe.jit import kernel
from ulwe.problem import Problem
from ulwe.records import Record
from ulwe.worth import Worth


class Tally(Record):
    """A Beta belief about each rate, with mean ``rates = clicks / offers``; shapes (L, n)."""

    clicks: np.ndarray
    offers: np.ndarray
    rates: np.ndarray

    @classmethod
    def blank(cls, problem: Problem, worth: Worth) -> "Tally":
        """A prior that is better than real rates, so that everything gets tried: uniform for
        clicks, near 1 for amounts, which every offer may earn, and near 0 for losses."""
        amounts = (problem.rewards != [0, 1]).any()
        clicks = np.where(worth.per_click < 0, 0.01, 1.99 if amounts else 1.0)
        return cls(clicks, np.full(problem.eligible.shape, 2.0), clicks / 2)

    @classmethod
    def from_candidates(cls, problem: Problem, worth: Worth) -> "Tally":
        """A prior with the mean and variance of Θ's rates, or a blank one without Θ."""
        if problem.candidates is None:
            return cls.blank(problem, worth)
        mean = np.clip(problem.candidates.mean(axis=2), 1e-9, 1 - 1e-9)
        variance = np.maximum(problem.candidates.var(axis=2), 1e-12)
        offers = np.maximum(mean * (1 - mean) / variance - 1, 2.0)
        return cls(mean * offers, offers, mean)


@kernel
def record(tally: Tally, lesson: Lesson) -> None:
    type_index, resource, click = lesson.type, lesson.resource, lesson.click
    tally.clicks[type_index, resource] += click
    tally.offers[type_index, resource] += 1
    tally.rates[type_index, resource] = (
        tally.clicks[type_index, resource] / tally.offers[type_index, resource]
    )
