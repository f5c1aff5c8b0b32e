"""``--require``: whether a policy is shown to be fit to ship."""

from replay.report.answer import verdict_in_words
from replay.report.report import Report
from replay.utils.phrases import short_names


class NotShown(Exception):
    """The required policy is not shown to beat the baseline. The message says why not.

    Attributes:
        report: The whole report. Any files that were asked for have been written.
    """

    def __init__(self, message: str, report: Report):
        super().__init__(message)
        self.report = report


def require(report: Report, name: str) -> None:
    pair = next(each for each in report.comparisons if {each.a, each.b} == {name, report.baseline})
    if pair.verdict == ("a" if pair.a == name else "b"):
        return
    labels = short_names([policy.name for policy in report.policies])
    reason = verdict_in_words(pair) if pair.verdict == "undecided" else "it earns less"
    baseline = labels[report.baseline or ""]
    raise NotShown(f"{labels[name]} is not shown to beat {baseline}: {reason}.", report)
