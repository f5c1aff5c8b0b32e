"""``logged`` is held to the budgets like any policy, so it may earn less than production did."""

from collections.abc import Collection
from dataclasses import replace

from replay.report.earlier import AnyResults
from replay.utils.phrases import short_names

_WORTH_SAYING = 0.05


def saying_if_cut(report: AnyResults, logged: Collection[str]) -> AnyResults:
    """With a further sentence in the answer, if its baseline is one of the ``logged`` policies and
    the limits stop a good part of its offers."""
    baseline = next((each for each in report.policies if each.name == report.baseline), None)
    if baseline is None or baseline.name not in logged or baseline.unserved < _WORTH_SAYING:
        return report
    name = short_names([each.name for each in report.policies])[baseline.name]
    sentence = (
        f"These limits stop {baseline.unserved:.0%} of the offers that {name} really made, so its "
        "figure here is not what it really earned."
    )
    return replace(report, answer=f"{report.answer} {sentence}")
