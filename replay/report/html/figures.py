"""The plots that compare policies: regret, burn-down, candidates and weights."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from replay.report.headings import money_digits, unit_of
from replay.report.html.axis import PERCENT, Axis, Timeline, compact, covering
from replay.report.html.chart import Chart, Figure, Key
from replay.report.html.styles import Style
from replay.report.html.tables import budget_order
from replay.report.html.words import amount, counted, percent
from replay.report.numbers import span
from replay.report.plot_data import Curves
from replay.report.policy_results import PolicyResult
from replay.report.results import Results
from replay.utils.phrases import limit_name

Styles = Mapping[str, Style]

# With more policies than this, intervals hide each other, so each policy gets a chart.
MOST_OVERLAID = 5
_BAR_GAP = 0.06


class Drawn(NamedTuple):
    policy: PolicyResult
    curves: Curves
    css: str


def _drawn(report: Results, styles: Styles) -> list[Drawn]:
    """Each policy with its curves and CSS class, in the ranking's order.

    Drawn in this order, the solid line lies lowest, and dashed ones on the same path still show.
    """
    both = zip(report.policies, report._plot_data.curves, strict=True)
    named = {policy.name: Drawn(policy, curves, styles[policy.name].css) for policy, curves in both}
    return [named[name] for name in styles]


def _keys(drawn: Sequence[Drawn]) -> list[Key]:
    return [Key(css, policy.name) for policy, _, css in drawn]


def regret(report: Results, styles: Styles) -> Figure:
    drawn, time, digits = _drawn(report, styles), Timeline.of(report), money_digits(report)
    paths = {css: np.insert(curves.regret, 0, 0, axis=1) for _, curves, css in drawn}
    title = "regret"
    if report.benchmark_is_floor:
        title, paths = "regret at least", {css: x[[0, 1, 0]] for css, x in paths.items()}
    apart = len(drawn) > MOST_OVERLAID
    x = time.axis(5 if apart else 6)
    y = covering(list(paths.values()), 5 if apart else 8, title)
    charts = []
    for group in [[each] for each in drawn] if apart else [drawn]:
        finals = "; ".join(
            f"{each.policy.name} {span(each.policy.regret, digits)}" for each in group
        )
        chart = Chart(x, y, f"Cumulative {title} over the arrivals. At the end: {finals}.")
        if apart:
            own = group[0].policy
            chart.title, chart.subtitle = own.name, span(own.regret, digits)
            for value, _, _ in paths.values():
                chart.line(time.places, value, "other")
        for each in group:
            _, low, high = paths[each.css]
            chart.area(time.places, low, high, f"band {each.css}")
        for policy, _, css in group:
            value, _, _ = paths[css]
            chart.line(time.places, value, css)
            if policy.switch is not None:
                step = float(time.at(policy.switch.step))
                chart.line([step, step], [y.low, y.high], f"event {css}")
                chart.spot(step, float(np.interp(step, time.places, value)), f"switch {css}")
        charts.append(chart)
    keys = [Key("other", "the other policies", policy=False)] if apart else _keys(drawn)
    keys += [
        Key(f"switch {css}", policy.name, f"typical switch, step {switch.step:,}", policy=False)
        for policy, _, css in drawn
        if (switch := policy.switch) is not None
    ]
    return Figure(charts, keys)


def burn_down(report: Results, styles: Styles) -> Figure:
    drawn = _drawn(report, styles)
    time = Timeline.of(report)
    charts = []
    used = np.array([np.insert(curves.used, 0, 0, axis=0) for _, curves, _ in drawn])
    for index in budget_order(report):
        budget = report.budgets[index]
        if not budget.total:
            continue
        left = 1 - used[..., index] / budget.total
        left = left.clip(0) if budget.minimum else left
        kind = "minimum" if budget.minimum else "capacity"
        finals = "; ".join(map("{} {}".format, styles, map(percent, left[:, -1])))
        chart = Chart(
            time.axis(5),
            replace(PERCENT, title="share owed" if budget.minimum else "share left"),
            f"{kind.capitalize()} left of {limit_name(budget.name)} over the arrivals. At the "
            f"end: {finals}.",
            limit_name(budget.name),
            f"{kind} {amount(budget.minimum or budget.capacity or 0)} {unit_of(budget)}",
        )
        chart.line(time.places, 1 - time.steps / time.steps[-1], "guide")
        for rank, (*_, css) in enumerate(drawn):
            chart.line(time.places, left[rank], css if rank < MOST_OVERLAID else f"{css} faint")
        charts.append(chart)
    if not charts:
        return Figure(remarks=["No resource has a limited capacity to spend."])
    remarks = []
    if len(drawn) > MOST_OVERLAID:
        remarks.append(
            f"Policies after the best {MOST_OVERLAID} are faint: point at a name to pick it out."
        )
    if (np.diff(used, axis=1) < -1e-9).any():
        remarks.append("Use is estimated, so a line can rise, but is never drawn above 100%.")
    if any(budget.periods > 1 for budget in report.budgets):
        remarks.append("A renewed limit is drawn as the share left of all its periods together.")
    limited = sum(bool(budget.total) for budget in report.budgets)
    if limited > len(charts):
        remarks.append(f"These are the {len(charts)} of {limited:,} limits that are worth most.")
    elif rest := len(report.budgets) - len(charts):
        remarks.append(f"Left out: {counted(rest, 'resource')} with no limit or no capacity.")
    keys = [*_keys(drawn), Key("guide", "even pace", policy=False)]
    return Figure(charts, keys, remarks)


def surviving(report: Results, styles: Styles) -> Figure:
    drawn, time = _drawn(report, styles), Timeline.of(report)
    alive = [
        (p, np.insert(c.surviving, 0, 1), css) for p, c, css in drawn if c.surviving is not None
    ]
    if not alive:
        return Figure(remarks=["No policy here keeps a set of candidates."])
    finals = "; ".join(f"{policy.name} {percent(path[-1])}" for policy, path, _ in alive)
    chart = Chart(
        time.axis(6),
        replace(PERCENT, title="candidates alive"),
        f"The share of candidates alive over the arrivals. At the end: {finals}.",
    )
    for _, path, css in alive:
        chart.line(time.places, path, css)
    keys = [Key(css, policy.name, f"{percent(path[-1])} left") for policy, path, css in alive]
    remarks = ["The other policies keep no set of candidates."] if len(alive) < len(drawn) else []
    return Figure([chart], keys, remarks)


def weights(report: Results, styles: Styles) -> Figure:
    """Histograms with both axes logarithmic: the few rows with the largest weights matter most."""
    drawn = _drawn(report, styles)
    weighed = [(p, c.weights, css) for p, c, css in drawn if c.weights is not None]
    if not weighed:
        return Figure(remarks=["Live runs see every outcome, so they need no weights."])
    counts = np.nan_to_num([rows for _, rows, _ in weighed], posinf=0)
    powers = np.log2(report._plot_data.weight_edges)
    filled = np.flatnonzero(counts.any(axis=0))
    x = _weight_axis(powers[filled].min(initial=-1), powers[filled + 1].max(initial=2))
    y = _count_axis(counts.max())
    charts = []
    for (policy, _, css), rows in zip(weighed, counts, strict=True):
        facts = _weight_facts(policy)
        chart = Chart(x, y, f"Importance weights of {policy.name}: {facts}.", policy.name, facts)
        for index in np.flatnonzero(rows > 0):
            sides = powers[index] + _BAR_GAP, powers[index + 1] - _BAR_GAP
            chart.area(sides, y.low, math.log10(max(rows[index], 1)), f"bar {css}")
        charts.append(chart)
    remarks = ["A bar includes its left edge. Rows that a policy gives no weight are left out."]
    if counts[:, 0].any():
        remarks.append(f"Weights below {_power_of_two(int(powers[1]))} share one bar.")
    if counts[:, -1].any():
        remarks.append(f"Weights from {_power_of_two(int(powers[-2]))} up share one bar.")
    return Figure(charts, remarks=remarks)


def _power_of_two(power: int) -> str:
    return f"{2**power:,}" if power >= 0 else f"1/{2**-power}"


def _weight_axis(low: float, high: float) -> Axis:
    every = math.ceil((high - low) / (5 if high < 10 else 3))
    powers = [power for power in range(int(low), int(high) + 1) if power % every == 0]
    return Axis(low, high, [(power, _power_of_two(power)) for power in powers], "weight")


def _count_axis(most: float) -> Axis:
    """It starts below one row, so that a single row has a bar."""
    top = math.ceil(math.log10(max(most, 10)))
    ticks = [(power, compact(10**power)) for power in range(0, top + 1, 1 + top // 6)]
    return Axis(-0.4, top, ticks, "rows")


def _weight_facts(policy: PolicyResult) -> str:
    assert policy.weights is not None
    weights = policy.weights
    facts = [
        f"largest weight {amount(max(weights.largest, default=0))}",
        counted(weights.effective_clicks, "effective click"),
    ]
    if weights.unsupported_share > 0:
        facts.append(f"{percent(weights.unsupported_share)} of offers unsupported")
    if weights.cut_share > 0:
        facts.append(f"{percent(weights.cut_share)} of weight cut")
    return "; ".join(facts)
