"""``--require``: whether a policy is shown to be fit to ship."""

from replay.report.answer import verdict_in_words
from replay.report.numbers import number, span
from replay.report.policy_results import NEARLY_MET
from replay.report.report import Report
from replay.utils.phrases import limit_name, short_names


class NotShown(Exception):
    """The required policy is not shown to beat the baseline and to meet every minimum.

    Attributes:
        report: The whole report. Any files that were asked for have been written.
    """

    def __init__(self, message: str, report: Report):
        super().__init__(message)
        self.report = report


def require(report: Report, name: str) -> None:
    pair = next(each for each in report.comparisons if {each.a, each.b} == {name, report.baseline})
    labels = short_names([policy.name for policy in report.policies])
    for use, limit in zip(report[name].limits, report._limits, strict=True):
        total = limit.total or 0
        if use.short and use.short.high > NEARLY_MET * total:
            reason = f"it falls {span(use.short)} short of {number(total)}"
            message = f"{labels[name]} is not shown to meet the minimum for {limit_name(use.name)}"
            raise NotShown(f"{message}: {reason}.", report)
    if pair.verdict == ("a" if pair.a == name else "b"):
        return
    reason = verdict_in_words(pair) if pair.verdict == "undecided" else "it earns less"
    if pair.withheld_by == "missed_minimum":
        reason = "the baseline earns more, but misses a minimum. Name one that meets it"
    baseline = labels[report.baseline or ""]
    raise NotShown(f"{labels[name]} is not shown to beat {baseline}: {reason}.", report)
