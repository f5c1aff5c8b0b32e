"""From a study's results to findings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from replay.engine.benchmark import Bracket
from replay.engine.loop import WEIGHT
from replay.engine.pooling import CLICKS, EXPOSURE
from replay.engine.study import Result, Study, Task
from replay.errors import InputError
from replay.report.assemble import Findings
from replay.report.diagnostics import diagnose, weights_of
from replay.report.intervals import Benchmark, Measure
from replay.report.model import Estimate, SweepPoint
from replay.report.summary import Summary, summarise_replay


@dataclass(frozen=True)
class SweptArm:
    """Which of the study's arms is ``policy`` at this ``value`` of the ``parameter``."""

    parameter: str
    value: float | str
    policy: str
    arm: int


def findings_of(
    study: Study, results: Mapping[Task, Result], policies: int, swept: Sequence[SweptArm] = ()
) -> Findings:
    """The first ``policies`` arms are the comparison; the rest serve the sweep."""
    plain = [result for task, result in results.items() if not task.resampled]
    replicates = [result for task, result in results.items() if task.resampled]
    summaries = [_summary(study, arm, plain, replicates) for arm in range(len(study.arms))]
    benchmarks = [
        _benchmark(bracket, [result.brackets[index] for result in replicates])
        for index, bracket in enumerate(plain[0].brackets)
    ]
    sweep = []
    for each in swept:
        revenue, benchmark = summaries[each.arm].revenue, benchmarks[study.arms[each.arm].problem]
        figures = revenue.amount(), benchmark.regret(revenue), benchmark.ratio(revenue)
        sweep.append(
            SweepPoint(each.parameter, each.value, each.policy, *figures, benchmark.estimate())
        )
    observed, warnings = plain[0].brackets[0], diagnose(study, summaries[:policies], benchmarks[0])
    codes = {warning.code for warning in warnings}
    of_sweep = diagnose(study, summaries[policies:], benchmarks[0]) if swept else []
    return Findings(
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


def _summary(study: Study, arm: int, plain: list[Result], replicates: list[Result]) -> Summary:
    contender, problem = study.arms[arm]
    runs, estimator = [result.outcomes[arm] for result in plain], study.replayer.estimator.name
    unmatched = all(run.offers.any() and run.sums[WEIGHT] == 0 for run in runs)
    if unmatched and estimator in ("snips", "rejection"):
        raise InputError(
            f"Estimator {estimator} cannot be used for {contender.name}: no logged row matches "
            "its choices. Use --estimator dr, which says how much of the policy the log supports."
        )
    totals = study.evidence.totals.sum(axis=(0, 1, 2, 3))
    return summarise_replay(
        contender.name,
        runs,
        [result.outcomes[arm] for result in replicates],
        study.problems[problem],
        correct=estimator != "rejection" and not contender.on_policy,
        weights=weights_of(runs, study, contender.on_policy),
        click_rate=float(totals[CLICKS] / totals[EXPOSURE]),
    )


def _benchmark(observed: Bracket, replicates: list[Bracket]) -> Benchmark:
    return Benchmark(
        observed.best_guess,
        Measure(observed.upper, np.array([each.upper for each in replicates])),
        Measure(observed.lower, np.array([each.lower for each in replicates])),
    )
