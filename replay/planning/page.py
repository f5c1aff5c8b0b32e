"""The page of a plan, which draws the wait against the lift that can be seen."""

import math

import numpy as np

from replay.planning.results import PlanResults, percent
from replay.report.html.axis import Axis, compact
from replay.report.html.chart import Chart, Figure, Key
from replay.report.html.page import environment
from replay.report.html.styles import Style, styles_for


def render(plan: PlanResults) -> str:
    names = [each.name for each in plan.designs if each.rows is not None]
    styles = styles_for(sorted(names, key=lambda name: name != plan.recommended))
    template = environment().get_template("plan.html")
    figure = _waits(plan, styles)
    return template.render(plan=plan, styles=styles, waits=figure, tables=plan._tables(), labels={})


def _waits(plan: PlanResults, styles: dict[str, Style]) -> Figure:
    """Both axes are logarithmic, since half the lift takes four times as long."""
    lifts = list(plan.designs[0].rows_by_lift)
    places, noun = np.log10(lifts), "days" if plan.rows_per_day else "rows"
    waits = {
        name: np.log10(np.array([*plan[name].rows_by_lift.values()], float))
        - math.log10(plan.rows_per_day or 1)
        for name in styles
    }
    low, high = math.floor(np.min([*waits.values()])), math.ceil(np.max([*waits.values()]))
    powers = range(low, max(high, low + 1) + 1)
    y = Axis(powers[0], powers[-1], [(each, compact(10**each)) for each in powers], noun)
    ticks = list(zip(places, map(percent, lifts), strict=True))
    x = Axis(places[0] - 0.04, places[-1] + 0.04, ticks, "lift that can be seen")
    chart = Chart(x, y, f"The {noun} that each design needs by the lift, as in the table.")
    chart.line(math.log10(plan.detect), [y.low, y.high], "guide")
    for name, style in reversed(styles.items()):
        chart.line(places, waits[name], style.css)
    return Figure([chart], [Key(style.css, name) for name, style in styles.items()])
