"""From a study's results to what a report says of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from replay.estimate.benchmark.by_type import ByType
from replay.estimate.diagnostics import diagnose
from replay.estimate.results.benchmarks import Benchmarks, choose_benchmarks
from replay.estimate.results.model_error import teacher_notes, uncertain_learning
from replay.estimate.results.replay_summary import reward_range
from replay.estimate.results.replicating import Compute, replicate
from replay.estimate.results.summary import Summary
from replay.estimate.study import Study
from replay.report.results import BUDGET
from replay.utils.arguments import BenchmarkChoice
from replay.utils.errors import Notice
from ulwe import Problem


@dataclass(frozen=True)
class SweptCase:
    """Which of the study's cases is ``policy`` at this ``value`` of the ``parameter``."""

    parameter: str
    value: float | str
    policy: str
    case: int


class Point(NamedTuple):
    """A case of the sweep, with its result and the index of its problem."""

    swept: SweptCase
    summary: Summary
    problem: int


@dataclass(frozen=True)
class Analysis:
    """The figures of a report, from replays or from live runs.

    Attributes:
        replicates: How many runs were asked for, or else the most that a policy needed.
        default: Everyone gets the default. None without one.
        rewards: The extremes of a reward, or None if it is the click.
        offers_by_arrival: Whether the summaries' offers were made to the arrivals in ``arrived``.
        capacities: Those of each problem that has a benchmark.
        swept: The summaries that only the sweep has.
        by_scale: Those of a sweep of the budget, for each policy.
        production: ``logged`` without the limits, if it is the baseline and there are any.
        segment_rows: How many rows each segment has.
    """

    problem: Problem
    summaries: Sequence[Summary]
    replicates: int
    default: Summary | None
    rewards: tuple[float, float] | None
    benchmarks: Benchmarks
    marks: np.ndarray
    arrived: np.ndarray
    outcome_model: str | None = None
    offers_by_arrival: bool = False
    sweep: Sequence[Point] = ()
    capacities: Sequence[np.ndarray] = ()
    swept: Sequence[Summary] = ()
    warnings: Sequence[Notice] = ()
    sweep_warnings: Sequence[Notice] = ()
    notes: Sequence[str] = ()
    by_scale: Mapping[str, Mapping[float, Summary]] = field(default_factory=dict)
    segment_rows: Any = ()
    production: Summary | None = None


def analyse(
    study: Study,
    compute: Compute,
    policies: int,
    replicates: int | None = None,
    swept: Sequence[SweptCase] = (),
    wanted: BenchmarkChoice = "auto",
) -> Analysis:
    """The first ``policies`` cases are the comparison. Then come the sweep's, production if the
    study has it, and the study's own."""
    study.compile()
    table = ByType(study.replayer.tape, study.table, study.groups) if study.groups else None
    brackets = [table.bracket(x) for x in study.problems[: study.benchmarked]] if table else []
    prices = [each.prices for each in brackets] or study.feature_prices
    # Production has no limits, and so no prices.
    summaries = replicate(study, compute, replicates, [*prices, 0 * prices[0]])
    default = None if study.problems[0].default is None else summaries[-1]
    chosen = choose_benchmarks(study, table, brackets, summaries[study.feature_cases], wanted)
    summaries = summaries[: study.feature_cases.start]
    production = summaries.pop() if study.benchmarked < len(study.problems) else None
    points = [Point(x, summaries[x.case], study.cases[x.case].problem) for x in swept]
    by_scale: dict[str, dict[float, Summary]] = {}
    for each in swept:
        if each.parameter == BUDGET:
            by_scale.setdefault(each.policy, {})[float(each.value)] = summaries[each.case]
    compared = summaries[:policies]
    warnings = diagnose(study, [*compared, *filter(None, [default])])
    warnings += uncertain_learning(study, compared)
    of_sweep = diagnose(study, summaries[policies:]) if swept else []
    of_sweep += uncertain_learning(study, summaries[policies:])
    return Analysis(
        problem=study.problems[0],
        summaries=compared,
        replicates=replicates or max(each.runs for each in summaries),
        default=default,
        rewards=reward_range(study),
        benchmarks=chosen,
        outcome_model=study.model.name,
        marks=study.traffic.marks,
        arrived=study.traffic.arrived,
        offers_by_arrival=study.estimator.simulates,
        sweep=points,
        capacities=[x.limit_table.capacity for x in study.problems[: study.benchmarked]],
        swept=summaries[policies:],
        warnings=warnings,
        sweep_warnings=of_sweep,
        notes=teacher_notes(compared),
        by_scale=by_scale,
        segment_rows=study.traffic.by_segment,
        production=production,
    )
