"""Putting a report together from summaries, whether they were replayed or live."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from replay.engine.ledger import BINS, SMALLEST_POWER
from replay.estimate.diagnostics import uncertain_benchmark
from replay.estimate.results import guardrails, verdicts
from replay.estimate.results.analysis import Analysis
from replay.estimate.results.listing import Listing
from replay.estimate.results.regrets import Regrets
from replay.estimate.results.segments import losing_segments, segments_of
from replay.estimate.results.spending import spending_of
from replay.estimate.results.summary import Summary, switch_of
from replay.policies.named import NamedPolicy
from replay.policies.rules_sql import TableColumn, as_sql
from replay.report.answer import MAX_UNSERVED, Answer, Lead, Production
from replay.report.plot_data import Curves, PlotData, Provenance
from replay.report.policy_results import PolicyResult
from replay.report.report import Report
from replay.report.results import LIVE, Cap, FeatureMix, LogSummary
from replay.theta.bins import Bins
from replay.utils.arguments import Dialect
from replay.utils.errors import Notice
from replay.utils.findings import as_reported, touched_by, withholding
from replay.utils.phrases import counted, limit_name, listed
from ulwe import Problem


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
    #: The local time at the start and at each mark, if the log has dates.
    times: np.ndarray | None = None
    by: Bins | None = None
    baseline: str | None = None
    #: The log's name. None for live runs.
    source: str | None = None
    dialect: Dialect = "duckdb"
    #: The features that any tree reads, as the log's own table has them.
    columns: Mapping[str, TableColumn] = field(default_factory=dict)
    #: Each resource's value of the attributes that it is grouped by.
    categories: pl.DataFrame = field(default_factory=pl.DataFrame)
    #: The last fit of each policy that was given unfitted.
    fitted: Mapping[str, Any] = field(default_factory=dict)
    mix: tuple[FeatureMix, ...] = ()

    def with_remarks_on(self, policies: Sequence[NamedPolicy]) -> "Context":
        warnings = [*(each for policy in policies for each in policy.warnings), *self.warnings]
        notes = [*self.notes, *(each for policy in policies for each in policy.notes)]
        return replace(self, warnings=warnings, notes=notes)


def assemble(analysis: Analysis, context: Context) -> Report:
    problem, summaries, live = analysis.problem, analysis.summaries, context.estimator == LIVE
    benchmarks, losses = analysis.benchmarks, verdicts.has_losses(problem, analysis.rewards)
    baseline = next((each for each in summaries if each.name == context.baseline), None)
    warnings = [*verdicts.unserved_arrivals(summaries, problem, losses), *analysis.warnings]
    if baseline and analysis.production:
        warnings += verdicts.leads_by_stopping(summaries, baseline, analysis.production, problem)
    warnings = [*_further(warnings, context.warnings), *context.warnings]
    of_sweep = [
        *verdicts.unserved_arrivals(analysis.swept, problem, losses),
        *analysis.sweep_warnings,
    ]
    regrets = Regrets(analysis, warnings + of_sweep)
    listing = Listing(problem, summaries, regrets.prices(), context.categories)
    warnings += [] if live else uncertain_benchmark(regrets.benchmark, len(problem.arrivals))
    policies = tuple(
        _result(
            each, baseline, analysis, regrets, listing, context, touched_by(warnings, each.name)
        )
        for each in summaries
    )
    compare = partial(verdicts.comparisons, summaries, None if live else context.rows)
    comparisons, missed = compare(warnings), guardrails.missed_floors(summaries, problem)
    sound = verdicts.contenders(summaries, problem, warnings)
    by, labels = (context.by.name, context.by.labels) if context.by else (None, [])
    first = max(sound or summaries, key=lambda each: each.profit.value)
    segments = segments_of(
        summaries, first, analysis.default, labels, analysis.segment_rows, warnings + missed
    )
    warnings += losing_segments(segments, by)
    spending = [spending_of(*x, problem, warnings + of_sweep) for x in analysis.by_scale.items()]
    of_sweep = _further(of_sweep, warnings)
    caps = tuple(Cap(x.name, int(x.capacity), x.period) for x in problem.caps if x.per == "user")
    production = _production(analysis, baseline, warnings)
    best = verdicts.leader(sound, baseline, warnings)
    return Report(
        rows=context.rows,
        estimator=context.estimator,
        seed=context.seed,
        replicates=analysis.replicates,
        clip=context.clip,
        answer=str(
            Answer(
                policies,
                comparisons,
                warnings,
                context.baseline,
                live,
                problem.has_costs,
                losses,
                _pays(analysis, first, warnings),
                of_sweep,
                production,
                best,
                {
                    x.name: words
                    for x in summaries
                    if (words := guardrails.missed_in_words(x, problem))
                },
                list(guardrails.side_effects(sound, baseline, problem, warnings)),
            )
        ),
        benchmark=regrets.benchmark.estimate(),
        policies=policies,
        comparisons=compare(warnings + missed) if missed else comparisons,
        budgets=listing.budgets,
        sweep=tuple(regrets.sweep()),
        warnings=tuple(as_reported(warnings + missed + of_sweep)),
        notes=(
            *_caps_in_words(caps, problem, benchmarks.from_table, live),
            *context.notes,
            *analysis.notes,
            *regrets.notes(policies),
            *_single_rules(summaries),
        ),
        default=problem.default,
        feature_benchmark=benchmarks.found,
        outcome_model=analysis.outcome_model,
        by=by,
        segments=tuple(segments),
        spending=tuple(filter(None, spending)),
        benchmark_kind=benchmarks.kind,
        baseline=context.baseline,
        arrivals=problem.horizon,
        log=_log_summary(context),
        against=None,
        caps=caps,
        dialect=context.dialect,
        benchmark_is_floor=regrets.is_floor,
        best=best,
        mix=context.mix,
        _plot_data=PlotData(
            marks=analysis.marks,
            types=context.types,
            arrived=analysis.arrived,
            curves=tuple(
                _curves(*each, regrets, listing) for each in zip(summaries, policies, strict=True)
            ),
            weight_edges=2.0 ** (SMALLEST_POWER + np.arange(BINS + 1)),
            provenance=context.provenance,
            offers_by_arrival=analysis.offers_by_arrival,
            has_rewards=analysis.rewards is not None,
            times=context.times,
            has_losses=losses,
            resources=problem.resources,
            stopped=production.stopped if production else 0.0,
            charges_rent=benchmarks.rent is not None and bool(benchmarks.prices[:, 0].any()),
        ),
    )


def _further(later: Sequence[Notice], known: Sequence[Notice]) -> list[Notice]:
    """A cause is reported once, unless it turns out to withhold a verdict after all."""
    said, withheld = ({each.code for each in some} for some in (known, withholding(known)))
    grave = withholding(later)
    return [each for each in later if each.code not in (withheld if each in grave else said)]


def _caps_in_words(
    caps: Sequence[Cap], problem: Problem, by_type: bool, live: bool
) -> Iterator[str]:
    alike: dict[tuple[int, str | None], list[str]] = {}
    for cap in caps:
        alike.setdefault((cap.capacity, cap.period), []).append(limit_name(cap.name))
    for (most, period), names in alike.items():
        which = listed(names, 5) if len(names) == 1 else f"each of {listed(names, 5)}"
        when = f"each {period}" if period else "in the replay window"
        yield f"A user may get {which} at most {counted(most, 'time')} {when}."
    if any(each.per == "page" for each in problem.caps):
        assumes = " This assumes that a slot's outcome depends on its item and position alone."
        rule = "A page's slots are filled in order, with no resource twice."
        yield rule if live else rule + assumes
    if problem.caps and not live and by_type:
        yield "The benchmark keeps to that on average over like users or pages, so it may be high."
    elif problem.caps and not live and len(problem.limit_table.finite):
        basis = (
            "take no account of that"
            if problem.is_catalogue
            else "are those of the best allocation by type"
        )
        yield f"The shadow prices {basis}."


def _log_summary(context: Context) -> LogSummary | None:
    if context.source is None or context.times is None:
        return None if context.source is None else LogSummary(context.source, None, None)
    return LogSummary(context.source, *map(str, context.times[[0, -1]].astype("datetime64[s]")))


def _pays(analysis: Analysis, best: Summary, warnings: Sequence[Notice]) -> int:
    """The sign of the best policy's lift where that is shown, else 0."""
    default = analysis.default
    return verdicts.shown_sign(best, default, warnings, len(analysis.summaries)) if default else 0


def _production(
    analysis: Analysis, baseline: Summary | None, warnings: Sequence[Notice]
) -> Production | None:
    """None unless the limits held the baseline back from what production really did."""
    really = analysis.production
    if really is None or baseline is None or touched_by(warnings, baseline.name):
        return None
    stopped = verdicts.unserved_share(baseline) - verdicts.unserved_share(really)
    if stopped <= MAX_UNSERVED:
        return None
    leads = {
        each.name: Lead(
            verdicts.over_baseline(each, really), each.profit.minus(really.profit).estimate()
        )
        for each in analysis.summaries
        if each is not baseline and not touched_by(warnings, each.name)
    }
    return Production(stopped, leads)


def _result(
    summary: Summary,
    baseline: Summary | None,
    analysis: Analysis,
    regrets: Regrets,
    listing: Listing,
    context: Context,
    withheld_by: str | None,
) -> PolicyResult:
    (switch_rate, switch), rules = switch_of(summary, analysis.problem), summary.rules
    return PolicyResult(
        name=summary.name,
        revenue=summary.revenue.bounded(),
        clicks=summary.clicks.bounded(),
        regret=regrets.benchmark.regret(summary.profit),
        competitive_ratio=regrets.benchmark.ratio(summary.profit),
        effective_sample_size=summary.effective_sample_size,
        switch_rate=switch_rate,
        switch=switch,
        weights=summary.weights,
        resources=listing.resources_of(summary),
        cost=summary.cost.bounded(),
        profit=summary.profit.bounded(),
        lift=verdicts.lift_of(summary, analysis.default),
        unserved=verdicts.unserved_share(summary),
        limits=listing.limits_of(summary),
        per_1000=summary.profit.bounded().times(1_000 / analysis.problem.horizon),
        over_baseline=verdicts.over_baseline(summary, baseline),
        rules=rules.words if rules else None,
        sql=as_sql(rules, "duckdb", context.columns) if rules else None,
        dialect_sql=as_sql(rules, context.dialect, context.columns) if rules else None,
        withheld_by=withheld_by,
        groups=tuple(listing.groups_of(summary)),
        outcomes={name: each.bounded() for name, each in summary.outcomes.items()},
        outcome_differences=guardrails.outcome_differences(summary, baseline),
        misses=summary.missed_names(analysis.problem),
        _policy=summary.rules or context.fitted.get(summary.name),
    )


def _curves(summary: Summary, result: PolicyResult, regrets: Regrets, listing: Listing) -> Curves:
    surviving = summary.mean.surviving
    return Curves(
        regret=regrets.over_time(summary, result.regret),
        used=listing.use_over_time(summary),
        offers=summary.mean.offers,
        surviving=surviving if len(surviving) else None,
        weights=summary.mean.matches.histogram if summary.weights else None,
    )


def _single_rules(summaries: Sequence[Summary]) -> list[str]:
    return [
        f"No split beat a single rule on held-out rows of the history, so {each.name} has one "
        "rule. A longer --history may find more."
        for each in summaries
        if each.rules and len(each.rules.leaves) == 1
    ]
