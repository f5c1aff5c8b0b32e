"""The warnings as people are shown them. The JSON has each one by itself."""

from replay.report.results import Results
from replay.utils.errors import Notice

# With fewer effective clicks than this behind every policy, the whole report is short of clicks.
_FEW_CLICKS = 100


def shown_warnings(report: Results) -> list[Notice]:
    """Where the whole report is short of clicks, that is said once, with what follows from it."""
    codes = [warning.code for warning in report.warnings]
    clicks = [policy.weights.effective_clicks for policy in report.policies if policy.weights]
    if "few_clicks" not in codes or max(clicks, default=0) >= _FEW_CLICKS:
        return list(report.warnings)
    effects = {"low_effective_sample", "impossible_estimate", "uncertain_benchmark", "thin_history"}
    # These two then have a cause of their own, with another remedy.
    if report.estimator == "rejection":
        effects.remove("low_effective_sample")
    if "propensity_mismatch" in codes:
        effects.remove("impossible_estimate")
    folded = ", ".join(code for code in codes if code in effects)
    ending = f" The JSON has what follows from this: {folded}." if folded else ""
    return [
        Notice(each.code, each.message + ending) if each.code == "few_clicks" else each
        for each in report.warnings
        if each.code not in effects
    ]
