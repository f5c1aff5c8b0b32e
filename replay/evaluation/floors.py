"""Floors on a replay window: when their resources can be offered, and whether they can be met."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from replay.engine.tape import Tape
from replay.estimate.benchmark.sampled_plan import SampledPlan, events_behind
from replay.estimate.study import Study
from replay.logs.budgets.terms import Budgets
from replay.utils.errors import InputError
from ulwe import Problem
from ulwe.outcomes import at_rates
from ulwe.planning.feasibility import Supply

# Arrivals are counted on up to so many steps. If they are of more kinds than the LP should take, a
# sample of that size stands for them.
_COUNTED, _MOST_GROUPS = 2_000_000, 3_000
# A policy that reads the features may find rates this much better than the outcome model shows.
_UNLEARNT = 0.25


def with_spans(problem: Problem, tape: Tape) -> Problem:
    """A campaign that runs for a part of a period must get all its minimum in that part."""
    if not problem.limit_table.has_floors or "pattern" not in tape.columns:
        return problem
    limits, patterns = list(problem.limits), tape.column("pattern")
    for renewals in {each.renewals for each in limits if each.is_floor}:
        places = [k for k, x in enumerate(limits) if x.is_floor and x.renewals == renewals]
        members = [[problem.index[name] for name in limits[k].resources] for k in places]
        own, starts = np.concatenate(members), np.cumsum([0, *map(len, members[:-1])])
        spans = []
        for start, stop in pairwise([0, *renewals, tape.steps]):
            opens, closes = _when_eligible(tape, patterns[start:stop], start)
            closes = np.maximum.reduceat(closes[own], starts)
            spans.append([np.minimum.reduceat(opens[own], starts).clip(max=closes), closes])
        for k, each in zip(places, np.transpose(spans, (2, 0, 1)), strict=True):
            if limits[k].period or each.any():
                limits[k] = replace(limits[k], spans=each.tolist())
    return replace(problem, limits=limits)


def _when_eligible(tape: Tape, patterns: np.ndarray, start: int) -> tuple[np.ndarray, np.ndarray]:
    """Each resource's first step among these, and the one after its last, or 0 if it has none."""
    first = start + np.unique(patterns, return_index=True)[1]
    after = start + len(patterns) - np.unique(patterns[::-1], return_index=True)[1]
    lists = tape.candidates(first)
    opens, closes = np.full(tape.resources, tape.steps), np.zeros(tape.resources, np.int64)
    np.minimum.at(opens, lists.resource, first[lists.owner])
    np.maximum.at(closes, lists.resource, after[lists.owner])
    return opens, closes


def require_feasible(study: Study, budgets: Budgets) -> None:
    """Under the limits of every problem that is benchmarked. The later ones are a sweep's."""
    for index, problem in enumerate(study.problems[: study.benchmarked]):
        if not problem.limit_table.has_floors:
            continue
        try:
            budgets.require_feasible(problem, _supply(study, problem), _doubt(study, problem))
        except InputError as error:
            if not index:
                raise
            advice = "That capacity is as --sweep scales it. Or sweep over larger values."
            raise InputError(f"{error} {advice}") from None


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
    counted = np.full(len(limits.capacity), -1)
    counted[limits.limit] = limits.outcome
    behind = events_behind(tape, limits)[np.arange(len(counted)), counted]
    unlearnt = _UNLEARNT if study.model.tested or study.model.unread else 0.0
    return limits.by_outcomes * (3 / np.sqrt(behind + 1) + unlearnt)
