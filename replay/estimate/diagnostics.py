"""The signs that a log cannot tell, each with what to do about it."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations

import numpy as np

from replay.estimate.inference.regret import Benchmark, BestByType
from replay.estimate.inference.statistic import Bias, Statistic
from replay.estimate.outcomes.periods import clicks_per_period
from replay.estimate.outcomes.table import EXPOSURE, SCATTER, effective
from replay.estimate.results.summary import Summary
from replay.estimate.results.weights import effective_size
from replay.estimate.study import Study
from replay.logs.checks.exposure import Exposure
from replay.report.policy_results import Weights
from replay.utils.findings import Finding, found
from replay.utils.phrases import counted, each_of, limit_name, listed

MIN_SAMPLE = 1_000
MIN_CLICKS = 30
MIN_LOG_CLICKS = 100
MIN_UNITS = 30
# There is no verdict on a policy with fewer units, or with more of its offers unmeasured.
FEWEST_UNITS, MAX_UNSUPPORTED = 5, 0.05
_UNLOGGED = 0.01
# With fewer units than this, a correction of this share of the profit removes only half the bias.
_ENOUGH_UNITS, _OPTIMISM = 500, 0.02
_WIDE_BRACKET = 0.2
# Logging is uneven if a weight is this many times what even probabilities would give.
_UNEVEN = 1.5
# The largest few rewards carry an estimate if they hold this share of it.
_HEAVY = 0.1
# A period's limit must hold this many smoothed clicks for their sum to be near that of live ones.
_CLICKS_PER_PERIOD = 4
# With fewer updates than this, one of them decides a large share of a learner's offers.
_ENOUGH_UPDATES = 10


def diagnose(study: Study, summaries: Sequence[Summary]) -> list[Finding]:
    """Policies with the same trouble share one warning."""
    # No number of rows would say more about a policy that makes no offer.
    offering = [each for each in summaries if each.mean.offers.any()]
    weighed = [(each, each.weights) for each in offering if each.weights is not None]
    return [
        *_few_clicks(study, weighed),
        *_low_sample(study, weighed),
        *_few_users(summaries, _units(study)),
        *_keen_users(study, summaries),
        *_heavy_rewards(study, weighed),
        *_short_periods(study, weighed),
        *_few_updates(study, summaries),
        *_unlogged(study, weighed),
        *_no_support(weighed),
        *_mismatch(study),
        *_impossible(study, summaries),
        *_cut_weights(study, weighed),
        *_starved_learners(study, weighed),
        *_model_bias(study, summaries),
        *_drift(study),
        *_eligibility(study),
    ]


Weighed = Sequence[tuple[Summary, Weights]]


def is_measured(summary: Summary) -> bool:
    """Whether the log says enough of a policy to set it against another."""
    weights = summary.weights
    unmeasured = max(weights.unsupported_share, weights.unlogged_share) if weights else 0.0
    return unmeasured <= MAX_UNSUPPORTED and summary.profit.units >= FEWEST_UNITS


def _few_clicks(study: Study, weighed: Weighed) -> Iterator[Finding]:
    clicks = study.replayer.tape.clicks
    thin = {
        s.name: f"{w.effective_clicks:.0f}" for s, w in weighed if w.effective_clicks < MIN_CLICKS
    }
    resources = len(study.problems[0].resources)
    if clicks < MIN_LOG_CLICKS:
        reason = f"the replay window has {counted(clicks, 'click')}"
        reason += f" for {counted(resources, 'resource')}"
    elif thin:
        reason = f"few effective clicks stand behind {each_of(thin)}"
    else:
        return
    can_merge = resources > 2 and not study.problems[0].is_catalogue
    merging = " Merging resources that are alike would help too." if can_merge else ""
    yield found(
        "few_clicks",
        f"The evidence is thin: {reason}. Knowing a revenue to within 10% takes about 400 "
        f"effective clicks. {_more_evidence(study, weighed)}{merging}",
    )


def _more_evidence(study: Study, weighed: Weighed) -> str:
    if study.evidence.design.outcomes > 2:
        return f"Log more {_units(study)}."
    largest = max((weights.largest[0] for _, weights in weighed), default=0.0)
    if largest > _UNEVEN * study.replayer.tape.lists.lengths.max():
        return "Log more rows, or log with more even probabilities."
    return "Log more rows."


def _low_sample(study: Study, weighed: Weighed) -> Iterator[Finding]:
    estimator, rows = study.estimator, study.replayer.tape.rows
    low = {
        s.name: f"{s.effective_sample_size:,.0f}, largest weight {w.largest[0]:,.0f}"
        if w.accepted_rows is None
        else f"{w.accepted_rows:,.0f} accepted"
        for s, w in weighed
        if s.effective_sample_size < MIN_SAMPLE
        or (w.accepted_rows is not None and estimator.wasteful)
    }
    if low:
        yield found(
            "low_effective_sample",
            f"Of {counted(rows, 'row')}, the effective sample is small for {each_of(low)}. "
            f"{estimator.remedy or _more_evidence(study, weighed)}",
        )


def _units(study: Study) -> str:
    """What is resampled whole."""
    tape = study.replayer.tape
    if tape.units == tape.users:
        return "users"
    return "pages" if "slot" in tape.columns and not tape.users else "units"


def _few_users(summaries: Sequence[Summary], units: str) -> Iterator[Finding]:
    if few := {s.name: f"{s.profit.units:.0f}" for s in summaries if s.profit.units < MIN_UNITS}:
        too_few = [each.name for each in summaries if each.profit.units < FEWEST_UNITS]
        yield found(
            "few_users" if too_few else "rough_units",
            f"Few effective {units} stand behind {each_of(few)}, so the intervals are wide and "
            f"rough, and under {FEWEST_UNITS} there is no verdict. More rows from the same ones "
            f"add little: log more {units}.",
            too_few,
        )


def _keen_users(study: Study, summaries: Sequence[Summary]) -> Iterator[Finding]:
    # On pages and under caps, even a fixed policy's offers differ between runs, by chance alone.
    by_chance = {x.policy.name for x in study.cases if x.policy.steady and study.problems[0].caps}
    flattered = {
        each.name: f"{each.profit.optimism:,.0f}"
        for each in summaries
        if each.name not in by_chance
        and each.profit.units < _ENOUGH_UNITS
        and each.profit.optimism > _OPTIMISM * abs(each.profit.value)
    }
    if flattered:
        yield found(
            "optimistic_learner",
            f"With so few {_units(study)}, {each_of(flattered)} may have found those that happened "
            "to be keen. The amount in brackets was taken off for that, and as much again may be "
            f"left. Log more {_units(study)}, or randomise each row.",
        )


def _heavy_rewards(study: Study, weighed: Weighed) -> Iterator[Finding]:
    heavy, count = {}, 0
    for summary, weights in weighed if study.replayer.tape.has_rewards else ():
        matches = summary.mean.matches
        largest, earned = matches.largest_earned.sum(), matches.earned.item()
        # Few clicks, or uneven weights, have warnings of their own.
        uneven = effective_size(earned, matches.earned_squares) < 0.7 * weights.effective_clicks
        if uneven and largest > _HEAVY * earned:
            heavy[summary.name], count = f"{largest / earned:.0%}", len(matches.largest_earned)
    if heavy:
        yield found(
            "heavy_rewards",
            f"A few large amounts carry the estimate: {count} rows hold a large share of the "
            f"reward of {each_of(heavy)}. Amounts too rare to be in the log are not in the "
            "intervals. Check those rows, log more, or cap the rewards and compare.",
        )


def _short_periods(study: Study, weighed: Weighed) -> Iterator[Finding]:
    """Renewed limits that run out, where weighted clicks cannot show when."""
    problem, names, policies = study.problems[0], [], {}
    limits, clicks = (
        problem.limit_table,
        clicks_per_period(problem, study.replayer.tape.by_resource(study.evidence.guess)),
    )
    uneven = study.smoothing[0].excess > 1
    for summary, weights in weighed:
        size = np.sqrt(weights.largest[0] * study.replayer.tape.click_weight)
        if weights.accepted_rows is not None:
            size = weights.largest[0] * _CLICKS_PER_PERIOD  # its clicks are not smoothed
        binds = summary.mean.ran_out > 0.1 * limits.periods
        short = binds[limits.limit] & (clicks < _CLICKS_PER_PERIOD * size) & (size > 1.01)
        # Smoothing keeps how much periods differ, but not which are the good ones.
        short |= binds[limits.limit] & np.isfinite(clicks) & uneven[limits.resource]
        for limit in dict.fromkeys(limits.limit[short].tolist()):
            names.append(limit_name(problem.limit_at(limit).name))
            policies[summary.name] = f"largest weight {weights.largest[0]:,.0f}"
    if names:
        yield found(
            "uncertain_limits",
            f"The log cannot show when {listed(dict.fromkeys(names))} runs out in each period, for "
            f"{each_of(policies)}. A period holds too few clicks, or click rates differ too much "
            "between periods. The estimate may be off by several percent. Use a longer period, "
            "limit impressions, or log with more even probabilities.",
        )


def _few_updates(study: Study, summaries: Sequence[Summary]) -> Iterator[Finding]:
    learners = {case.policy.name for case in study.cases if case.policy.learns_features}
    names, updates = [s.name for s in summaries if s.name in learners], study.replayer.updates
    if names and updates and 0 < updates.number < _ENOUGH_UPDATES:
        yield found(
            "few_updates",
            f"The replay window holds only {counted(updates.number, 'update')} for "
            f"{listed(dict.fromkeys(names))}. A small change in one outcome can send a whole batch "
            "to another resource, so the estimate may be erratic, above all under limits. Compare "
            "with a smaller --update-every, or evaluate a longer period.",
        )


def _unlogged(study: Study, weighed: Weighed) -> Iterator[Finding]:
    if needy := [(s, w.unlogged_share) for s, w in weighed if w.unlogged_share > _UNLOGGED]:
        offers = np.sum([summary.mean.unlogged for summary, _ in needy], axis=0)
        names = [study.problems[0].resources[k] for k in np.argsort(-offers) if offers[k] > 0]
        remedy = "If that could not be offered there, give its dates with --schedule FILE."
        if names == [study.problems[0].default]:
            remedy = "Evaluate only the period in which it was logged, or keep a holdout running."
        shares = each_of({summary.name: f"{share:.0%}" for summary, share in needy})
        unmeasured = [summary.name for summary, share in needy if share > MAX_UNSUPPORTED]
        yield found(
            "unlogged_offers" if unmeasured else "few_unlogged_offers",
            f"The log is silent on {listed(names)} in some stretches, as when a budget runs out or "
            f"a holdout ends. A share of the offers of {shares} "
            "lies there. Those are credited at the usual rates, which is a guess, so no verdict, "
            f"lift or budget advice rests on them. {remedy}",
            unmeasured,
        )


def _no_support(weighed: Weighed) -> Iterator[Finding]:
    shares = {s.name: w.unsupported_share for s, w in weighed}
    if lacking := {name: f"{x:.0%}" for name, x in shares.items() if x > MAX_UNSUPPORTED}:
        yield found(
            "no_support",
            f"The log never shows a share of the offers made by {each_of(lacking)}. That share of "
            "the estimate is not measured, and no verdict is given. Log with some probability on "
            "every resource for every kind of customer.",
            lacking,
        )
    elif biases := _significant([summary for summary, _ in weighed], lambda each: each.unsupported):
        yield found(
            "missing_weight",
            f"The log's weights do not add up to the offers behind {biases}, so it never shows "
            "some of them, or its propensities are off. The intervals allow for about the amount "
            "in brackets. Log with some probability on every resource for every kind of customer.",
        )


def _significant(summaries: Sequence[Summary], bias_of: Callable[[Statistic], Bias]) -> str:
    """The policies whose profit has this kind of bias, or else the pairs whose difference does."""
    if not any(bias_of(each.profit).value for each in summaries):
        return ""
    tests = len(summaries) * (len(summaries) + 1) // 2
    alone = ((each.name, each.profit) for each in summaries)
    pairs = (
        (f"{a.name} against {b.name}", a.profit.minus(b.profit))
        for a, b in combinations(summaries, 2)
    )
    for statistics in (alone, pairs):
        sizes = {name: abs(each.shown(bias_of(each), tests)) for name, each in statistics}
        if biased := {name: f"{size:,.1f}" for name, size in sizes.items() if size}:
            return each_of(biased)
    return ""


def _starved_learners(study: Study, weighed: Weighed) -> Iterator[Finding]:
    learners = {case.policy.name for case in study.cases if case.policy.learns}
    if names := [s.name for s, w in weighed if w.accepted_rows is not None and s.name in learners]:
        yield found(
            "biased_estimator",
            f"Rejection sampling teaches {listed(names)} on only the rows that it keeps, and so "
            "understates a learner, often by a quarter. The intervals do not allow for that, and "
            "no verdict is given. Use --estimator dr.",
            names,
        )


def _model_bias(study: Study, summaries: Sequence[Summary]) -> Iterator[Finding]:
    if biases := _significant(summaries, lambda each: each.unchecked):
        yield found(
            "omitted_evidence",
            f"Estimator {study.estimator.name} leaves out logged evidence that would move "
            f"the earnings of {biases} by about the amount in brackets. The intervals allow for "
            "it. Use --estimator dr without --clip.",
        )


def _eligibility(study: Study) -> Iterator[Finding]:
    if names := [study.problems[0].resources[key] for key in study.evidence.keys]:
        yield found(
            "informative_eligibility",
            f"Outcomes differ with whether {listed(names)} can be offered. The benchmark by type "
            "keeps those rows apart, but what teaches learners does not. Add what decides "
            "eligibility to the features, or evaluate each period by itself.",
        )


def _mismatch(study: Study) -> Iterator[Finding]:
    """Σ 1/p over the rows that show a resource should equal the rows that could have."""
    cells, reach = study.evidence.whole, study.replayer.tape.by_group(study.traffic.logged)
    totals = np.concatenate([cells.sum(axis=0, keepdims=True), cells])
    reach = np.concatenate([reach.sum(axis=0, keepdims=True), reach])
    exposure = Exposure(
        totals[..., EXPOSURE], totals[..., SCATTER], reach, study.evidence.design.offers
    )
    ratio, wrong = exposure.ratio, exposure.is_off & (effective(totals)[0] > 0)
    if not wrong.any():
        return
    problem = study.problems[0]
    columns = (
        ("the candidates", str(problem.default)) if problem.is_catalogue else problem.resources
    )
    names = [name for name, bad in zip(columns, wrong.T, strict=False) if bad.any()]
    row, resource = np.argwhere(wrong)[0]
    yield found(
        "even_mismatch",
        f"The propensities disagree with how often the log shows {listed(names)}. "
        f"{columns[resource]!r} appears {ratio[row, resource]:.2f} times as "
        f"often as they imply{' for one type' if row else ''}, and estimates may be off by as "
        "much. Check --propensity, and whether rows were filtered or resources were not always "
        "eligible.",
    )


def _impossible(study: Study, summaries: Sequence[Summary]) -> Iterator[Finding]:
    arrivals = study.traffic.arrivals.sum()
    clicks = {each.name: each.clicks.value for each in summaries}
    if odd := {
        name: f"{x:,.1f}" for name, x in clicks.items() if not -1e-9 <= x <= arrivals + 1e-6
    }:
        yield found(
            "impossible_estimate",
            f"The estimated clicks of {each_of(odd)} lie outside 0 to {arrivals:,.0f}, the number "
            "of arrivals. The JSON has them as computed. Check the propensities, or log more rows.",
        )


def _cut_weights(study: Study, weighed: Weighed) -> Iterator[Finding]:
    estimator = study.estimator
    shares = each_of({s.name: f"{w.cut_share:.1%}" for s, w in weighed})
    if np.isfinite(estimator.clip):
        yield found(
            "clipped_weights",
            f"Weights were clipped at {estimator.clip:g}, which removed a share of the weight of "
            f"{shares}. The intervals may not cover the bias that this brings. Compare with a run "
            "without --clip.",
        )


def uncertain_benchmark(benchmark: Benchmark, types: int) -> Iterator[Finding]:
    """Of a floor, only the lower end is in question."""
    whole = benchmark.estimate()
    doubt, reach = (whole.high - whole.low) / 2, f"to {whole.high:,.1f}"
    if benchmark.is_floor:
        doubt, reach = whole.value - whole.low, "up"
    if doubt > _WIDE_BRACKET * abs(whole.value) or whole.value == 0:
        by_type = isinstance(benchmark, BestByType) and types > 1
        remedy = "Use fewer --types, or log more rows." if by_type else "Log more rows."
        yield found(
            "uncertain_benchmark",
            f"The benchmark could be anything from {whole.low:,.1f} {reach}, so regret and "
            "competitive ratio are rough. Comparisons between policies do not rest on it. "
            f"{remedy}",
        )


def _drift(study: Study) -> Iterator[Finding]:
    if study.evidence.blocks > 1:
        yield found(
            "drifting_rates",
            f"Click rates or rewards change over the replay window, so they were pooled in "
            f"{study.evidence.blocks} time blocks. The result describes this period and may not "
            "carry over. If they fall at its end, the newest outcomes may not be in yet.",
        )
