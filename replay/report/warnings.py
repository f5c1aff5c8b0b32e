"""The warnings as people are shown them. The JSON has each one by itself."""

from collections.abc import Sequence

from replay.report.results import Results
from replay.utils.errors import Notice
from replay.utils.findings import explained_by
from replay.utils.phrases import short_names

# With fewer effective clicks than this behind every policy, the whole report is short of clicks.
_FEW_CLICKS = 100
_OF_FEW_CLICKS = {"low_effective_sample", "impossible_estimate", "uncertain_benchmark"}
_OF_FEW_CLICKS |= {"thin_history", "uncertain_learning", "unseen_values"}


def shown_warnings(report: Results) -> list[Notice]:
    """A cause is said once, and only names the warnings that follow from it."""
    shown = list(report.warnings)
    labels = short_names([policy.name for policy in report.policies])
    for name in sorted((x for x in labels if labels[x] != x), key=len, reverse=True):
        shown = [Notice(x.code, x.message.replace(name, labels[name])) for x in shown]
    clicks = [x.weights.effective_clicks for x in report.policies if x.weights]
    for cause in dict.fromkeys(each.code for each in report.warnings):
        shown = _folded(shown, cause, explained_by(cause))
    if max(clicks, default=0) >= _FEW_CLICKS:
        return shown
    # These two then have a cause of their own, with another remedy.
    apart = {"low_effective_sample"} if report.estimator == "rejection" else set()
    if any(each.code == "propensity_mismatch" for each in report.warnings):
        apart.add("impossible_estimate")
    return _folded(shown, "few_clicks", _OF_FEW_CLICKS - apart)


def _folded(warnings: Sequence[Notice], cause: str, effects: set[str]) -> list[Notice]:
    codes = dict.fromkeys(each.code for each in warnings)
    if cause not in codes or not (folded := ", ".join(code for code in codes if code in effects)):
        return list(warnings)
    ending = f" The JSON has what follows from this: {folded}."
    return [
        Notice(cause, each.message + ending) if each.code == cause else each
        for each in warnings
        if each.code not in effects
    ]
