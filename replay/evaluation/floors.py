"""Floors on a replay window: when their resources can be offered, and whether they can be met."""

from dataclasses import replace

import numpy as np

from replay.engine.tape import Tape
from replay.estimate.benchmark.sampled_plan import SampledPlan
from replay.estimate.study import Study
from replay.logs.budgets.terms import Budgets
from ulwe import Problem
from ulwe.outcomes import at_rates
from ulwe.planning.feasibility import Supply

# Arrivals are counted on up to so many steps. If they are of more kinds than the LP should take, a
# sample of that size stands for them.
_COUNTED, _MOST_GROUPS = 2_000_000, 3_000
# A policy that reads the features may find rates this much better than the outcome model shows.
_UNLEARNT = 0.25


def with_spans(problem: Problem, tape: Tape) -> Problem:
    """A campaign that runs for a part of the window must get all its minimum in that part."""
    if not problem.limit_table.has_floors or "pattern" not in tape.columns:
        return problem
    first, last = np.full(len(tape.lists), tape.steps), np.zeros(len(tape.lists), np.int64)
    for chunk in tape.chunks():
        steps = chunk.start + np.arange(len(chunk.pattern))
        np.minimum.at(first, chunk.pattern, steps)
        np.maximum.at(last, chunk.pattern, steps + 1)
    opens, closes = np.full(tape.resources, tape.steps), np.zeros(tape.resources, np.int64)
    np.minimum.at(opens, tape.lists.resource, first[tape.lists.owner])
    np.maximum.at(closes, tape.lists.resource, last[tape.lists.owner])
    limits = []
    for limit in problem.limits:
        own = [problem.index[name] for name in limit.resources]
        span = int(opens[own].min()), int(closes[own].max())
        limits.append(replace(limit, span=span) if limit.is_floor and span[0] < span[1] else limit)
    return replace(problem, limits=limits)


def require_feasible(study: Study, budgets: Budgets) -> None:
    """Under the limits of every problem that is benchmarked."""
    for problem in study.problems[: study.benchmarked]:
        if problem.limit_table.has_floors:
            budgets.require_feasible(problem, _supply(study, problem), _doubt(study, problem))


def _supply(study: Study, problem: Problem) -> Supply:
    tape, limits = study.replayer.tape, problem.limit_table
    by_row = bool(study.model.kinds) and limits.by_outcomes[limits.finite].any()
    steps = np.arange(tape.steps)[:: -(-tape.steps // _COUNTED)]
    cuts = np.unique(np.concatenate([np.zeros(0, int), *limits.calendars().values()]))
    kind = cuts.searchsorted(steps, "right") * len(tape.lists) + tape.column_or("pattern", 0)[steps]
    kind = steps if by_row else kind * tape.types + tape.column("type")[steps]
    _, first, counts = np.unique(kind, return_index=True, return_counts=True)
    if is_sample := len(first) > _MOST_GROUPS:
        first = np.linspace(0, len(steps) - 1, _MOST_GROUPS).astype(int)
        counts = np.ones(_MOST_GROUPS, int)
    steps, lists = steps[first], tape.candidates(steps[first])
    parts = SampledPlan(tape, problem, study.evidence).parts_at(steps)
    further = at_rates(parts.further.clip(0), parts.rate)
    arrivals = counts * tape.steps / counts.sum()
    return Supply(arrivals, steps, lists.owner, lists.resource, parts.rate, further, is_sample)


def _doubt(study: Study, problem: Problem) -> np.ndarray:
    """Three standard errors of the rate behind each limit that counts an outcome."""
    tape, limits = study.replayer.tape, problem.limit_table
    events = np.zeros((len(tape.outcomes) + 1, tape.resources))
    for chunk in tape.chunks():
        for counts, amounts in zip(events, [*chunk.further, chunk.click], strict=True):
            counts += np.bincount(chunk.resource, amounts > 0, tape.resources)
    behind = np.bincount(
        limits.limit, events[limits.outcome, limits.resource], len(limits.capacity)
    )
    unlearnt = _UNLEARNT if study.model.tested or study.model.unread else 0.0
    return limits.by_outcomes * (3 / np.sqrt(behind + 1) + unlearnt)
