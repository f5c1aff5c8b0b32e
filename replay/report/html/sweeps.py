"""The plots of a sweep: profit by a parameter's value, and lift by spend."""

import math

import numpy as np

from replay.report.headings import benchmark_name, ends, spend_title
from replay.report.html.axis import Axis, covering
from replay.report.html.chart import Chart, Figure, Key
from replay.report.html.figures import MOST_OVERLAID, Styles
from replay.report.html.words import as_given
from replay.report.results import BUDGET, Results

_MOST_SWEEP_LABELS = 6
# This share of the width between policies keeps their intervals from covering each other.
_NUDGE = 0.012


def spending(report: Results, styles: Styles) -> Figure:
    points = [each for each in report.sweep if each.parameter == BUDGET]
    if len({each.value for each in points}) < 2:
        return Figure()
    points.sort(key=lambda each: (each.spend or 0, each.value))
    gain = "lift" if report.default is not None else report._measure
    spend = "multiple of the budget" if points[0].spend is None else spend_title(report)
    places = [float(each.value if each.spend is None else each.spend) for each in points]
    gains = [each.lift or each.profit for each in points]
    apart = len(styles) > MOST_OVERLAID
    charts = []
    x, y = covering([0, *places], 5, spend), covering([0, *ends(gains)], 5 if apart else 8, gain)
    enough = {each.policy: each.enough for each in report.spending}
    for group in [[name] for name in styles] if apart else [list(styles)]:
        alternative = f"The {gain} of {', '.join(group)} by {spend}, as in the table."
        chart = Chart(x, y, alternative, group[0] if apart else "")
        charts.append(chart)
        for name in group:
            own, css = [k for k, each in enumerate(points) if each.policy == name], styles[name].css
            at = np.take(places, own)
            low, value, high = np.reshape(ends(gains), (-1, 3))[own].T
            chart.area(at, low, high, f"band {css}")
            chart.line(at, value, css)
            for k in own:
                marker = "switch" if points[k].value == enough.get(name) else "dot"
                chart.spot(places[k], gains[k].value, f"{marker} {css}")
    keys = [] if apart else [Key(style.css, name) for name, style in styles.items()]
    keys += [
        Key(f"switch {styles[name].css}", name, f"no gain shown past {scale:g}×", policy=False)
        for name, scale in enough.items()
        if scale is not None
    ]
    return Figure(charts, keys)


def sweep(report: Results, styles: Styles) -> Figure:
    """Values are evenly spaced, since a sweep is as often geometric or textual as linear."""
    if not report.sweep:
        return Figure()
    benchmark = {point.value: point.benchmark.value for point in report.sweep}
    textual = any(isinstance(value, str) for value in benchmark)
    values = list(benchmark) if textual else sorted(benchmark)
    earned = {(point.policy, point.value): point.profit for point in report.sweep}
    names = [name for name in styles if (name, values[0]) in earned]
    parameter = report.sweep[0].parameter
    # A single value has no lines, and would leave only colour to tell the dots apart.
    apart = len(names) > MOST_OVERLAID or len(values) == 1
    places = np.arange(len(values))
    labels = list(enumerate(map(as_given, values)))[:: math.ceil(len(values) / _MOST_SWEEP_LABELS)]
    x = Axis(-0.4, len(values) - 0.6, labels, parameter)
    y = covering([*benchmark.values(), *ends(earned.values())], 5 if apart else 8, report._measure)
    charts = []
    for group in [[name] for name in names] if apart else [names]:
        alternative = (
            f"The {report._measure} of {', '.join(group)} by {parameter}, as in the table."
        )
        chart = Chart(x, y, alternative, group[0] if apart else "")
        if len(set(benchmark.values())) == 1:
            chart.line([x.low, x.high], benchmark[values[0]], "guide")
        else:
            chart.line(places, [benchmark[value] for value in values], "guide")
        for order, name in enumerate(group):
            nudged = places + (order - (len(group) - 1) / 2) * _NUDGE * len(values)
            estimates = [earned[name, value] for value in values]
            chart.line(nudged, [each.value for each in estimates], styles[name].css)
            for place, estimate in zip(nudged, estimates, strict=True):
                chart.whisker(place, estimate, styles[name].css)
        charts.append(chart)
    keys = [] if apart else [Key(styles[name].css, name) for name in names]
    keys.append(Key("guide", benchmark_name(report), policy=False))
    remark = f"Policies without the parameter “{parameter}” are left out."
    return Figure(charts, keys, [remark] if len(names) < len(styles) else [])
