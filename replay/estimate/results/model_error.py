"""How far the estimate for a learner that reads features can be trusted.

Its teacher has seen the outcomes that credit it, which flatters it, and knows less than the world
does, which holds it back. The two tend to cancel. Runs that are credited on rows which their
teacher never saw have only the second fault, so their distance from the estimate sizes both.
Where a teacher of another kind is as plausible, runs under it show how much that choice matters.
Where trees are plainly best, they are fitted again on a quarter of the rows. That doubles an error
which falls with the root of the rows, so what a learner loses by it is what it would gain under a
perfect teacher.
"""

from dataclasses import replace

import numpy as np

from replay.engine.buckets import BUCKETS, FOLDS
from replay.engine.totals import RunTotals
from replay.estimate.results.summary import Summary
from replay.estimate.study import Study
from replay.utils.findings import Finding, found
from replay.utils.phrases import each_of, listed

# The model's error is too large past this share of a learner's earnings.
_TOLERATED = 0.15
# A log needs this many informative rows for each weight of a linear model to show what is there.
_EVENTS_PER_WEIGHT = 1.0


def blind_total(
    run: RunTotals, fold: int, credits: np.ndarray, prices: np.ndarray, limit_prices: np.ndarray
) -> float:
    """The total at these ``prices`` (n, 4), if only the outcomes in ``fold`` credit it. ``credits``
    has the sources' influence on it."""
    influence = credits - run.influence.use @ limit_prices
    return float((run.booked * prices).sum() + FOLDS * influence[fold:BUCKETS:FOLDS].sum())


def with_model_error(summary: Summary, study: Study) -> Summary:
    """Mark an error in the profit that is too large, and share it out over the segments."""
    error = summary.profit.model_error
    size = max(abs(summary.revenue.value), abs(summary.profit.value))
    otherwise = replace(summary.profit, model_error=0.0).error
    unsettled = error if error > max(_TOLERATED * size, 2 * otherwise) else 0.0
    shares = study.traffic.by_segment / study.replayer.tape.rows
    by_segment = [
        replace(each, model_error=error * share, unsettled=unsettled * share)
        for each, share in zip(summary.by_segment, shares, strict=True)
    ]
    profit = replace(summary.profit, unsettled=unsettled)
    return replace(summary, profit=profit, by_segment=by_segment)


def teacher_notes(summaries: list[Summary]) -> list[str]:
    """For the learners whose teacher matters by a good part of their error."""
    shifts = {
        each.name: f"{each.profit.shift:+,.0f}"
        for each in summaries
        if abs(each.profit.shift) > each.profit.error / 2
    }
    note = (
        f"A learner can learn only what the outcome model knows. Live, {each_of(shifts)} might "
        "differ by the amount in brackets, and the intervals allow for that."
    )
    return [note] if shifts else []


def _too_thin(study: Study) -> bool:
    model = study.model
    return model.tested and model.events < _EVENTS_PER_WEIGHT * model.size * model.rows


def uncertain_learning(study: Study, summaries: list[Summary]) -> list[Finding]:
    names = {case.policy.name for case in study.cases if case.policy.learns_features}
    learners = [each.name for each in summaries if each.name in names]
    if learners and _too_thin(study):
        message = (
            f"The log has too few outcomes to show what {listed(learners)} would learn from "
            f"{study.model.size} numbers a row, so the estimate may be far off, and no verdict "
            "is given. Log more, or name fewer --features."
        )
        return [found("uncertain_learning", message, learners)]
    sizes = {x.name: f"{x.profit.unsettled:,.0f}" for x in summaries if x.profit.unsettled}
    message = (
        f"What {each_of(sizes)} would learn rests on an outcome model that the log cannot pin "
        "down: on rows that the model never saw, it earns less by the amount in brackets. No "
        "verdict is given that this could change. Log more, or name fewer --features."
    )
    return [found("unsettled_learning", message)] if sizes else []
