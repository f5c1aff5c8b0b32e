"""From a study's results to findings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from replay.engine.loop import WEIGHT
from replay.estimate.assemble import Analysis
from replay.estimate.benchmark import Bracket
from replay.estimate.diagnostics import diagnose, weights_of
from replay.estimate.intervals import Benchmark, Statistic
from replay.estimate.outcome_table import CLICKS, EXPOSURE
from replay.estimate.study import Study, Task, TaskResult
from replay.estimate.summary import Summary, summarise_replay
from replay.report.results import Estimate, SweepPoint
from replay.utils.errors import InputError


@dataclass(frozen=True)
class SweptCase:
    """Which of the study's arms is ``policy`` at this ``value`` of the ``parameter``."""

    parameter: str
    value: float | str
    policy: str
    case: int


def analyse(
    study: Study, results: Mapping[Task, TaskResult], policies: int, swept: Sequence[SweptCase] = ()
) -> Analysis:
    """The first ``policies`` arms are the comparison; the rest serve the sweep."""
    plain = [result for task, result in results.items() if not task.resampled]
    replicates = [result for task, result in results.items() if task.resampled]
    summaries = [_summary(study, case, plain, replicates) for case in range(len(study.cases))]
    benchmarks = [
        _benchmark(bracket, [result.brackets[index] for result in replicates])
        for index, bracket in enumerate(plain[0].brackets)
    ]
    sweep = []
    for each in swept:
        revenue, benchmark = (
            summaries[each.case].revenue,
            benchmarks[study.cases[each.case].problem],
        )
        figures = revenue.amount(), benchmark.regret(revenue), benchmark.ratio(revenue)
        sweep.append(
            SweepPoint(each.parameter, each.value, each.policy, *figures, benchmark.estimate())
        )
    observed, warnings = plain[0].brackets[0], diagnose(study, summaries[:policies], benchmarks[0])
    codes = {warning.code for warning in warnings}
    of_sweep = diagnose(study, summaries[policies:], benchmarks[0]) if swept else []
    return Analysis(
        problem=study.problems[0],
        summaries=summaries[:policies],
        benchmark=benchmarks[0],
        prices=price_ranges(observed.prices, [result.brackets[0].prices for result in replicates]),
        progress=observed.progress,
        marks=study.traffic.marks,
        arrived=study.traffic.arrived,
        sweep=sweep,
        warnings=warnings,
        sweep_warnings=[each for each in of_sweep if each.code not in codes],
    )


def price_ranges(prices: np.ndarray, draws: Sequence[np.ndarray]) -> list[Estimate]:
    """Percentiles: a shadow price jumps between a few values, so its error is far from normal."""
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    ranges = np.column_stack([prices, np.minimum(low, prices), np.maximum(high, prices)])
    return [Estimate(*row) for row in ranges.tolist()]


def _summary(
    study: Study, case: int, plain: list[TaskResult], replicates: list[TaskResult]
) -> Summary:
    named, problem = study.cases[case]
    runs, estimator = [result.runs[case] for result in plain], study.replayer.estimator.name
    unmatched = all(run.offers.any() and run.sums[WEIGHT] == 0 for run in runs)
    if unmatched and estimator in ("snips", "rejection"):
        raise InputError(
            f"Estimator {estimator} cannot be used for {named.name}: no logged row matches "
            "its choices. Use --estimator dr, which says how much of the policy the log supports."
        )
    totals = study.evidence.totals.sum(axis=(0, 1, 2, 3))
    return summarise_replay(
        named.name,
        runs,
        [result.runs[case] for result in replicates],
        study.problems[problem],
        correct=estimator != "rejection" and not named.on_policy,
        weights=weights_of(runs, study, named.on_policy),
        click_rate=float(totals[CLICKS] / totals[EXPOSURE]),
    )


def _benchmark(observed: Bracket, replicates: list[Bracket]) -> Benchmark:
    return Benchmark(
        observed.best_guess,
        Statistic(observed.upper, np.array([each.upper for each in replicates])),
        Statistic(observed.lower, np.array([each.lower for each in replicates])),
    )
