"""What a budget sweep spends, and where more stops paying."""

from collections.abc import Mapping, Sequence
from itertools import combinations

from replay.engine.amounts import CLICKS, FURTHER, OFFERS
from replay.estimate.results.summary import Summary
from replay.estimate.results.verdicts import gain_of
from replay.report.results import Spending
from replay.utils.errors import Notice
from replay.utils.findings import withheld_by
from ulwe import Problem


def spend_of(summary: Summary, problem: Problem) -> float | None:
    """The cost. Without costs it is the use of the limits, if they all count the same thing."""
    if problem.has_costs:
        return summary.cost.value
    limited = [problem.limit_at(index) for index in problem.limit_table.finite]
    limited = [each for each in limited if not each.is_floor]
    if len(units := {each.unit for each in limited}) != 1:
        return None
    drawn = sorted({problem.index[name] for each in limited for name in each.resources})
    if units == {"revenue"}:
        return float(summary.booked[drawn, CLICKS] @ problem.revenue[drawn])
    columns = {"clicks": CLICKS, "impressions": OFFERS}
    columns |= {each.name: FURTHER + k for k, each in enumerate(problem.outcomes)}
    return float(summary.booked[drawn, columns[units.pop()]].sum())


def spending_of(
    policy: str, by_scale: Mapping[float, Summary], problem: Problem, warnings: Sequence[Notice]
) -> Spending | None:
    """The smallest scale that meets every floor and that no larger one is shown to beat. None if
    the log cannot judge."""
    by_scale = {scale: each for scale, each in by_scale.items() if not each.misses(problem)}
    scales, pairs = sorted(by_scale), combinations([each.name for each in by_scale.values()], 2)
    if len(scales) < 2 or any(withheld_by(warnings, *pair) for pair in pairs):
        return None
    for place, scale in enumerate(scales[:-1]):
        gains = [by_scale[x].profit.minus(by_scale[scale].profit) for x in scales[place + 1 :]]
        if gains[-1].sign() <= 0 and not any(gain.sign(len(gains)) > 0 for gain in gains):
            return Spending(policy, scale, gain_of(gains[-1]))
    return Spending(policy, None, gain_of(gains[-1]))
