"""Putting a report together from summaries, whether they were replayed or live."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from replay.engine.loop import BINS, SMALLEST_POWER
from replay.estimate.diagnostics import MAX_UNSUPPORTED
from replay.estimate.intervals import Benchmark, compare
from replay.estimate.summary import Summary, switch_of
from replay.report.answer import answer
from replay.report.plot_data import Curves, PlotData, Provenance
from replay.report.report import Report
from replay.report.results import (
    Budget,
    Comparison,
    Estimate,
    PolicyResult,
    ResourceUse,
    SweepPoint,
)
from replay.utils.errors import Notice
from replay.utils.phrases import listed
from ulwe import Problem

LIVE = "live"


@dataclass(frozen=True)
class Analysis:
    """``progress`` is the share of the benchmark that has come by each mark, and ``prices`` has
    a shadow price per resource."""

    problem: Problem
    summaries: Sequence[Summary]
    benchmark: Benchmark
    prices: Sequence[Estimate]
    progress: np.ndarray
    marks: np.ndarray
    arrived: np.ndarray
    sweep: Sequence[SweepPoint] = ()
    warnings: Sequence[Notice] = ()
    sweep_warnings: Sequence[Notice] = ()


@dataclass(frozen=True)
class Context:
    """What the report says about the run that made it."""

    rows: int
    estimator: str
    seed: int
    clip: float | None
    types: tuple[str, ...]
    warnings: Sequence[Notice]
    notes: Sequence[str]
    provenance: Provenance


def assemble(analysis: Analysis, context: Context) -> Report:
    problem, live = analysis.problem, context.estimator == LIVE
    policies = tuple(_result(summary, analysis) for summary in analysis.summaries)
    comparisons = _comparisons(analysis.summaries, None if live else context.rows)
    warnings = (*analysis.warnings, *context.warnings)
    curves = tuple(map(_curves, analysis.summaries, policies, [analysis] * len(policies)))
    edges = 2.0 ** (SMALLEST_POWER + np.arange(BINS + 1))
    return Report(
        rows=context.rows,
        estimator=context.estimator,
        seed=context.seed,
        replicates=len(analysis.benchmark.upper.draws),
        clip=context.clip,
        answer=answer(policies, comparisons, warnings, live),
        benchmark=analysis.benchmark.estimate(),
        policies=policies,
        comparisons=comparisons,
        budgets=tuple(
            _budget(problem, index, price) for index, price in enumerate(analysis.prices)
        ),
        sweep=tuple(analysis.sweep),
        warnings=(*warnings, *analysis.sweep_warnings),
        notes=(*context.notes, *_above_benchmark(policies)),
        _plot_data=PlotData(
            analysis.marks, context.types, analysis.arrived, curves, edges, context.provenance
        ),
    )


def _result(summary: Summary, analysis: Analysis) -> PolicyResult:
    problem = analysis.problem
    used = np.where(problem.impressions, summary.mean("used_at")[-1], summary.by_resource)
    switch_rate, switch = switch_of(summary, problem)
    return PolicyResult(
        name=summary.name,
        revenue=summary.revenue.amount(),
        clicks=summary.clicks.amount(),
        regret=analysis.benchmark.regret(summary.revenue),
        competitive_ratio=analysis.benchmark.ratio(summary.revenue),
        effective_sample_size=summary.effective_sample_size,
        switch_rate=switch_rate,
        switch=switch,
        weights=summary.weights,
        resources=tuple(
            ResourceUse(name, float(summary.by_resource[k]), _capacity(problem, k), float(used[k]))
            for k, name in enumerate(problem.resources)
        ),
    )


def _comparisons(summaries: Sequence[Summary], rows: int | None) -> tuple[Comparison, ...]:
    def supported(summary: Summary) -> bool:
        return summary.weights is None or summary.weights.unsupported_share <= MAX_UNSUPPORTED

    pairs = list(combinations(summaries, 2))
    return tuple(
        compare(
            (a.name, b.name),
            a.revenue.minus(b.revenue),
            len(pairs),
            rows,
            supported(a) & supported(b),
        )
        for a, b in pairs
    )


def _capacity(problem: Problem, index: int) -> float | None:
    return float(problem.capacity[index]) if np.isfinite(problem.capacity[index]) else None


def _budget(problem: Problem, index: int, price: Estimate) -> Budget:
    capacity = _capacity(problem, index)
    return Budget(
        name=problem.resources[index],
        revenue=float(problem.revenue[index]),
        capacity=capacity,
        unit="impressions" if problem.impressions[index] else "clicks",
        shadow_price=None if capacity is None else price,
    )


def _curves(summary: Summary, result: PolicyResult, analysis: Analysis) -> Curves:
    """Curves end at the table's figures: the correction is spread over time as use is."""
    progress, benchmark = analysis.progress, analysis.benchmark
    path = summary.mean("revenue_at")
    regret = benchmark.value * progress - path + (path[-1] - summary.revenue.value) * progress
    spread = (np.outer(benchmark.upper.draws, progress) - summary.path_draws).std(axis=0, ddof=1)
    sampling = benchmark.upper.critical() * spread
    final = result.regret
    band = [
        regret + sign * np.maximum(sampling + (abs(end - final.value) - sampling[-1]) * progress, 0)
        for sign, end in ((-1, final.low), (1, final.high))
    ]
    used = summary.mean("used_at")
    reported = np.array([resource.used for resource in result.resources])
    used *= np.divide(reported, used[-1], out=np.ones(len(reported)), where=used[-1] > 0)
    surviving = summary.mean("surviving")
    return Curves(
        regret=np.array([regret, *band]),
        used=np.minimum(used, analysis.problem.capacity),
        offers=summary.mean("offers"),
        surviving=surviving if len(surviving) else None,
        weights=summary.mean("histogram") if summary.weights else None,
    )


def _above_benchmark(policies: Sequence[PolicyResult]) -> list[str]:
    names = [policy.name for policy in policies if policy.competitive_ratio.value > 1.005]
    note = (
        f"The competitive ratio is above 1 for {listed(names)}. The benchmark is the best fixed "
        "allocation by type, so a policy can pass it by chance or by reading finer features."
    )
    return [note] if names else []
