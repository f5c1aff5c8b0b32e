"""What the page's tables hold, and in which order."""

from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from replay.logs.catalogue import FEW
from replay.report.answer import ranked
from replay.report.headings import benchmarks, ends, leading_budgets, segment_rows
from replay.report.html.axis import Axis, rounded
from replay.report.policy_results import Estimate, PolicyResult
from replay.report.results import Comparison, Results, Segment, SweepPoint

Row = TypeVar("Row")
_CATALOGUE_ROWS = 12


@dataclass(frozen=True)
class Plotted(Generic[Row]):
    """Rows whose intervals are drawn beside them, on one axis."""

    rows: list[Row]
    axis: Axis


def ranking(report: Results) -> Plotted[PolicyResult]:
    policies = ranked(report.policies)
    estimates = [*benchmarks(report).values(), *(policy.profit for policy in policies)]
    return Plotted(policies, rounded(ends(estimates)))


def pairs(report: Results) -> Plotted[Comparison]:
    """Each pair with its higher-ranked policy first, and the leader's pairs at the top."""
    rank = _ranks(report)
    rows = [each if rank[each.a] < rank[each.b] else _turned(each) for each in report.comparisons]
    rows.sort(key=lambda pair: (rank[pair.a], rank[pair.b]))
    return Plotted(rows, rounded([0, *ends(pair.difference for pair in rows)]))


def _turned(pair: Comparison) -> Comparison:
    gap = pair.difference
    turned = replace(pair, a=pair.b, b=pair.a, difference=Estimate(-gap.value, -gap.high, -gap.low))
    if pair.verdict == "undecided":
        return turned
    return replace(turned, verdict="b" if pair.verdict == "a" else "a")


def segments(report: Results) -> Plotted[Segment]:
    """The lift is drawn if there is one, and otherwise the profit."""
    rows = segment_rows(report)
    return Plotted(rows, rounded([0, *ends(each.lift or each.profit for each in rows)]))


def sweep(report: Results) -> list[SweepPoint]:
    """Values in the order given, and within each the policies as the ranking has them."""
    values, rank = [point.value for point in report.sweep], _ranks(report)
    return sorted(report.sweep, key=lambda point: (values.index(point.value), rank[point.policy]))


def _ranks(report: Results) -> dict[str, int]:
    return {policy.name: place for place, policy in enumerate(ranked(report.policies))}


def budget_order(report: Results) -> list[int]:
    """Indices of the budgets that the page has. A catalogue's would make it too large."""
    is_catalogue = len(report.policies[0].resources) > FEW
    limits, others = leading_budgets(
        report, _CATALOGUE_ROWS if is_catalogue else len(report.budgets)
    )
    return limits + others
