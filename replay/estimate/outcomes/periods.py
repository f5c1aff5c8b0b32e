"""What renewed limits need of the log: which credit to smooth, and how much periods differ."""

from collections.abc import Sequence

import numpy as np

from replay.engine.amounts import columns_of
from replay.engine.crediting import Smoothing
from replay.engine.expected import Outcomes
from replay.engine.tape import Tape
from replay.estimate.outcomes.drift import LEVEL
from replay.utils.chi_square import ChiSquare
from ulwe import Problem
from ulwe.outcomes import at_rates
from ulwe.profit import EVERY

_BY_CLICKS = 0.1


def smoothing_for(
    problem: Problem, tape: Tape, outcomes: Sequence[Outcomes], design_effect: float
) -> Smoothing:
    """Smooth each resource whose clicks draw on a renewed limit. ``outcomes`` are the table's."""
    limits, excess = problem.limit_table, np.full(len(problem.resources), np.nan)
    rates = tape.by_resource(np.mean([each.rates for each in outcomes], axis=0))
    clicks = clicks_per_period(problem, rates)
    for calendar, steps in limits.calendars().items():
        own = (limits.calendar[limits.limit] == calendar) & np.isfinite(clicks)
        if own.any():
            variation = _variation(tape.grouped, steps, outcomes, design_effect)
            np.fmax.at(excess, limits.resource[own], variation * clicks[own])
    return Smoothing(excess, np.zeros((len(excess), columns_of(problem))), float(tape.click_weight))


def clicks_per_period(problem: Problem, rates: np.ndarray) -> np.ndarray:
    """For each entry of the limits, about how many clicks, or events of the outcome that it counts,
    a period allows and can bring. Infinite if its use is steady, or it is never renewed."""
    limits, mix = problem.limit_table, problem.arrivals / problem.arrivals.sum()
    mean = np.maximum(mix @ rates, 1e-12)
    further, unclicked = (
        np.tensordot(mix, at_rates(problem.further, x), 1) for x in (rates, 0 * rates)
    )
    rate, use = mean[limits.resource], np.maximum(limits.expected_use(mean, further), 1e-300)

    # An outcome comes in lumps if clicks bring a good part of it, or if it is itself a rare event.
    counted, without = (
        limits.use_at(EVERY, 0.0, 0.0, x[limits.resource]) for x in (further, unclicked)
    )
    dispersion = np.array([*(each.dispersion for each in problem.outcomes), 0.0])[limits.outcome]
    is_event = dispersion > counted
    lumpy = (limits.per_click > 0) | (counted - without > _BY_CLICKS * counted) | is_event
    rate = np.divide(counted, counted + dispersion, out=rate, where=is_event)

    allowed = rate * limits.capacity[limits.limit] / use
    clicks = np.minimum(allowed, rate * problem.horizon / limits.periods[limits.limit])
    renewed = (limits.calendar > 0) & np.isfinite(limits.capacity)
    return np.where(renewed[limits.limit] & lumpy, clicks, np.inf)


def _variation(
    tape: Tape, steps: np.ndarray, outcomes: Sequence[Outcomes], design_effect: float
) -> float:
    """The squared relative spread of true click rates between periods, or 0 if chance explains
    what the log shows, both for all resources together and for each."""
    resources = tape.resources
    misses, variances, expected = (np.zeros((len(steps) + 1, resources)) for _ in range(3))
    for block, chunk in tape.blocks(len(outcomes)):
        period = steps.searchsorted(chunk.start + np.arange(len(chunk.type)), "right")
        cell, share = period * resources + chunk.resource, chunk.share if len(chunk.share) else 1.0
        rate = outcomes[block].rates[chunk.type, chunk.resource]
        misses += np.bincount(cell, share * (chunk.click - rate), misses.size).reshape(misses.shape)
        variances += np.bincount(cell, share * rate * (1 - rate), misses.size).reshape(misses.shape)
        expected += np.bincount(cell, share * rate, misses.size).reshape(misses.shape)
    variances *= tape.click_weight * design_effect
    together = _beyond_chance(misses.sum(axis=1), variances.sum(axis=1), expected.sum(axis=1))
    return max(together, _beyond_chance(misses, variances, expected))


def _beyond_chance(misses: np.ndarray, variances: np.ndarray, expected: np.ndarray) -> float:
    """The squared relative spread that explains how far clicks miss their ``expected`` number."""
    testable = variances >= 1
    test = ChiSquare.of(misses[testable], variances[testable])
    if test.p_value >= LEVEL:
        return 0.0
    return (test.statistic - test.freedom) / (expected[testable] ** 2 / variances[testable]).sum()
