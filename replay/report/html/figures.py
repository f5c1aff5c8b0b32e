"""The plots that compare policies: regret, burn-down, candidates, weights and the sweep."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from replay.report.answer import number, span
from replay.report.exhibits import Curves
from replay.report.html.axis import PERCENT, Axis, compact, covering, timeline
from replay.report.html.chart import Chart, Figure, Key
from replay.report.html.styles import Style
from replay.report.html.tables import amount, budget_order, ends, percent, revenue_digits, swept
from replay.report.model import PolicyResult, Report

Styles = Mapping[str, Style]
Drawn = tuple[PolicyResult, Curves, str]

# With more policies than this, intervals hide each other, so each policy gets a chart.
_MOST_OVERLAID = 5
_MOST_SWEEP_LABELS = 6


def _drawn(report: Report, styles: Styles) -> list[Drawn]:
    """Each policy with its curves and CSS class, in the ranking's order."""
    both = zip(report.policies, report._exhibits.curves, strict=True)
    named = {policy.name: (policy, curves) for policy, curves in both}
    return [(*named[name], style.css) for name, style in styles.items()]


def _keys(drawn: Sequence[Drawn]) -> list[Key]:
    return [Key(css, policy.name) for policy, _, css in drawn]


def _steps(report: Report) -> np.ndarray:
    return np.insert(report._exhibits.marks, 0, 0)


def regret(report: Report, styles: Styles) -> Figure:
    drawn, steps, digits = _drawn(report, styles), _steps(report), revenue_digits(report)
    paths = {css: np.insert(curves.regret, 0, 0, axis=1) for _, curves, css in drawn}
    apart = len(drawn) > _MOST_OVERLAID
    x = timeline(steps[-1], 5 if apart else 6)
    y = covering(list(paths.values()), 5 if apart else 8, "regret")
    charts = []
    for group in [[each] for each in drawn] if apart else [drawn]:
        finals = "; ".join(f"{policy.name} {span(policy.regret, digits)}" for policy, *_ in group)
        chart = Chart(x, y, f"Cumulative regret over the arrivals. At the end: {finals}.")
        if apart:
            chart.title, chart.subtitle = group[0][0].name, span(group[0][0].regret, digits)
            for path in paths.values():
                chart.line(steps, path[0], "other")
        for policy, _, css in reversed(group):
            value, low, high = paths[css]
            chart.area(steps, low, high, f"band {css}")
            chart.line(steps, value, css)
            if policy.switch is not None:
                step = policy.switch.step
                chart.line([step, step], [y.low, y.high], f"event {css}")
                chart.spot(step, float(np.interp(step, steps, value)), f"switch {css}")
        charts.append(chart)
    keys = [Key("other", "the other policies", policy=False)] if apart else _keys(drawn)
    keys += [
        Key(f"switch {css}", f"{policy.name} switches at step {policy.switch.step:,}", policy=False)
        for policy, _, css in drawn
        if policy.switch is not None
    ]
    return Figure(charts, keys)


def burn_down(report: Report, styles: Styles) -> Figure:
    drawn, steps, charts = _drawn(report, styles), _steps(report), []
    for index in budget_order(report):
        budget = report.budgets[index]
        if not budget.capacity:
            continue
        left = [
            1 - np.insert(curves.used[:, index], 0, 0) / budget.capacity for _, curves, _ in drawn
        ]
        finals = "; ".join(
            f"{policy.name} {percent(path[-1])}"
            for (policy, *_), path in zip(drawn, left, strict=True)
        )
        chart = Chart(
            timeline(steps[-1], 5),
            replace(PERCENT, title="capacity left"),
            f"Capacity left of {budget.name} over the arrivals. At the end: {finals}.",
            budget.name,
            f"{amount(budget.capacity)} {budget.unit}",
        )
        chart.line([0, steps[-1]], [1, 0], "guide")
        for (*_, css), path in zip(drawn[::-1], left[::-1], strict=True):
            chart.line(steps, path, css)
        charts.append(chart)
    if not charts:
        return Figure(remark="No resource has a limited capacity to spend.")
    remark = ""
    if rest := len(report.budgets) - len(charts):
        remark = f"Left out: {rest:,} resource{'s' * (rest > 1)} with unlimited or no capacity."
    return Figure(charts, [*_keys(drawn), Key("guide", "even pace", policy=False)], remark)


def surviving(report: Report, styles: Styles) -> Figure:
    drawn, steps = _drawn(report, styles), _steps(report)
    alive = [
        (p, np.insert(c.surviving, 0, 1), css) for p, c, css in drawn if c.surviving is not None
    ]
    if not alive:
        return Figure(remark="None of these policies keeps a set of candidates.")
    finals = "; ".join(f"{policy.name} {percent(path[-1])}" for policy, path, _ in alive)
    chart = Chart(
        timeline(steps[-1], 6),
        replace(PERCENT, title="candidates alive"),
        f"The share of candidates alive over the arrivals. At the end: {finals}.",
    )
    for _, path, css in reversed(alive):
        chart.line(steps, path, css)
    keys = [Key(css, f"{policy.name}: {percent(path[-1])} left") for policy, path, css in alive]
    return Figure([chart], keys, "The other policies keep none." * (len(alive) < len(drawn)))


def weights(report: Report, styles: Styles) -> Figure:
    """Histograms with both axes logarithmic: the few rows with the largest weights matter most."""
    drawn = _drawn(report, styles)
    weighed = [(p, c.weights, css) for p, c, css in drawn if c.weights is not None]
    if not weighed:
        return Figure(remark="Live runs see every outcome, so they need no weights.")
    counts = np.nan_to_num([rows for _, rows, _ in weighed], posinf=0)
    powers = np.log2(report._exhibits.weight_edges)
    filled = np.flatnonzero(counts.any(axis=0))
    x = _weight_axis(powers[filled].min(initial=-1), powers[filled + 1].max(initial=2))
    y = _count_axis(counts.max())
    charts = []
    for (policy, _, css), rows in zip(weighed, counts, strict=True):
        facts = _weight_facts(policy)
        chart = Chart(x, y, f"Importance weights of {policy.name}: {facts}.", policy.name, facts)
        for index in np.flatnonzero(rows > 0):
            height = math.log10(max(rows[index], 1))
            chart.area(
                powers[index : index + 2] + np.array([0.06, -0.06]), y.low, height, f"bar {css}"
            )
        charts.append(chart)
    first, last = report._exhibits.weight_edges[[1, -2]]
    remark = f"Weights below {first:g} share one bar, as do those from {last:,g} up."
    return Figure(charts, remark=f"{remark} Rows with no weight are left out.")


def _weight_axis(low: float, high: float) -> Axis:
    every = math.ceil((high - low) / 5)
    powers = [power for power in range(int(low), int(high) + 1) if power % every == 0]
    ticks = [(power, f"{2**power:,}" if power >= 0 else f"1/{2**-power}") for power in powers]
    return Axis(low, high, ticks, "weight")


def _count_axis(most: float) -> Axis:
    """It starts below one row, so that a single row has a bar."""
    top = math.ceil(math.log10(max(most, 10)))
    ticks = [(power, compact(10**power)) for power in range(0, top + 1, 1 + top // 6)]
    return Axis(-0.4, top, ticks, "rows")


def _weight_facts(policy: PolicyResult) -> str:
    assert policy.weights is not None
    weights = policy.weights
    facts = [
        f"largest {amount(max(weights.largest, default=0))}",
        f"{number(weights.effective_clicks, 0)} effective clicks",
    ]
    if weights.unsupported_share > 0:
        facts.append(f"{percent(weights.unsupported_share)} of offers unsupported")
    if weights.cut_share > 0:
        facts.append(f"{percent(weights.cut_share)} of weight cut")
    return ", ".join(facts)


def sweep(report: Report, styles: Styles) -> Figure:
    """Values are evenly spaced, since a sweep is as often geometric or textual as linear."""
    if not report.sweep:
        return Figure()
    benchmark = {point.value: point.benchmark.value for point in report.sweep}
    textual = any(isinstance(value, str) for value in benchmark)
    values = list(benchmark) if textual else sorted(benchmark)
    revenue = {(point.policy, point.value): point.revenue for point in report.sweep}
    names = [name for name in styles if (name, values[0]) in revenue]
    apart, parameter = len(names) > _MOST_OVERLAID, report.sweep[0].parameter
    places = np.arange(len(values))
    labels = list(enumerate(map(swept, values)))[:: math.ceil(len(values) / _MOST_SWEEP_LABELS)]
    x = Axis(-0.4, len(values) - 0.6, labels, parameter)
    y = covering([*benchmark.values(), *ends(revenue.values())], 5 if apart else 8, "revenue")
    charts = []
    for group in [[name] for name in names] if apart else [names]:
        alternative = f"Revenue of {', '.join(group)} by {parameter}. The table has the figures."
        chart = Chart(x, y, alternative, group[0] if apart else "")
        if len(set(benchmark.values())) == 1:
            chart.line([x.low, x.high], benchmark[values[0]], "guide")
        else:
            chart.line(places, [benchmark[value] for value in values], "guide")
        for order, name in enumerate(group):
            # A nudge keeps the intervals at one value from covering each other.
            nudged = places + (order - (len(group) - 1) / 2) * 0.012 * len(values)
            estimates = [revenue[name, value] for value in values]
            chart.line(nudged, [each.value for each in estimates], styles[name].css)
            for place, estimate in zip(nudged, estimates, strict=True):
                chart.whisker(place, estimate, styles[name].css)
        charts.append(chart)
    keys = [] if apart else [Key(styles[name].css, name) for name in names]
    remark = f"Policies with no parameter {parameter} are left out." * (len(names) < len(styles))
    return Figure(charts, [*keys, Key("guide", "benchmark", policy=False)], remark)
