"""The report's first sentences, and how numbers are written for people."""

import math
from collections.abc import Sequence

from replay.report.results import Comparison, Estimate, PolicyResult
from replay.utils.errors import Notice
from replay.utils.phrases import counted

_THIN = {"few_clicks", "low_effective_sample", "no_support", "few_users"}
MAX_UNSERVED = 0.01
_HOPELESS = 10**9
# On few clicks, an interval whose ends differ by this factor has no middle worth leading with.
_VAGUE = 10
_SUSPECT = {"propensity_mismatch", "impossible_estimate"}


def number(value: float, digits: int | None = None) -> str:
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else "∞" if value > 0 else "-∞"
    digits = digits_for(value) if digits is None else digits
    return f"{value:z,.{digits}f}"


def digits_for(size: float) -> int:
    """Decimals that show about three significant figures."""
    if size == 0 or not math.isfinite(size):
        return 0
    return min(max(2 - math.floor(math.log10(abs(size))), 0), 6)


def span(estimate: Estimate, digits: int | None = None) -> str:
    """``1,204 (1,110 to 1,302)``."""
    if math.isnan(estimate.low):
        return "n/a"
    parts = estimate.value, estimate.low, estimate.high
    digits = digits_for(max(abs(estimate.low), abs(estimate.high))) if digits is None else digits
    return "{} ({} to {})".format(*(number(part, digits) for part in parts))


def ranked(policies: Sequence[PolicyResult]) -> list[PolicyResult]:
    return sorted(policies, key=lambda policy: -policy.profit.value)


def verdict_in_words(comparison: Comparison) -> str:
    if comparison.verdict != "undecided":
        return f"{comparison.a if comparison.verdict == 'a' else comparison.b} earns more"
    if comparison.more_rows is None:
        return "undecided"
    if comparison.more_rows >= _HOPELESS:
        return "undecided; over a billion more rows would be needed"
    return f"undecided; about {comparison.more_rows:,} more rows would tell"


def answer(
    policies: Sequence[PolicyResult],
    comparisons: Sequence[Comparison],
    warnings: Sequence[Notice],
    live: bool,
    costs: bool,
    losses: bool,
    pays: int,
) -> str:
    """``losses`` says whether revenue can be negative. ``pays`` is the sign of the best policy's
    lift where that is shown, else 0."""
    best, *others = ranked(policies)
    amount = ("a profit of " if costs else "") + _about(best.profit)
    open_pairs = [{c.a, c.b} for c in comparisons if c.verdict == "undecided"]
    rivals = [other.name for other in others if {best.name, other.name} in open_pairs]
    earns, source = ("earns", "These runs") if live else ("would have earned", "This log")
    codes = {warning.code for warning in warnings}
    impossible = best.clicks.low < -1e-9 or (best.revenue.low < -1e-9 and not losses)
    vague = "few_clicks" in codes and _VAGUE * best.revenue.low <= best.revenue.high and not losses
    if impossible or (vague and not others):
        sentence = _cannot_tell(best, rivals, losses)
    elif not others:
        sentence = f"{best.name} {earns} {amount}."
    elif not rivals:
        beaten = others[0].name if len(others) == 1 else "every other policy here"
        sentence = f"{best.name} {earns} the most, {amount}, and beats {beaten}."
    else:
        sentence = (
            f"{source} cannot tell {best.name} from {_any_of(rivals, len(others))}. "
            f"{best.name} has the highest estimated {'profit' if costs else 'revenue'}, "
            f"{_about(best.profit)}."
        )
    if best.lift is not None:
        sentence += _lift(best.lift, pays)
    if "unserved_arrivals" in codes:
        sentence += _unserved(ranked(policies))
    if codes & _THIN:
        sentence += " The evidence is thin: read the warnings before you act."
    elif codes & _SUSPECT:
        sentence += " The propensities look wrong: read the warnings before you act."
    if "leaking_feature" in codes and not codes & (_THIN | _SUSPECT):
        sentence += " See the warning on features that give away the click."
    if "heavy_rewards" in codes:
        sentence += " A few large amounts carry the estimate."
    if "uncertain_learning" in codes and not codes & _THIN:
        sentence += " The log cannot pin down what a learner would learn: read the warnings."
    if "repeated_users" in codes:
        sentence += " Rows seem to repeat users, so the intervals may be too narrow: see --user."
    if "uncertain_limits" in codes:
        sentence += " The log cannot show when the renewed limits run out: read the warnings."
    if "dropped_by_outcome" in codes:
        sentence += " Rows were dropped by their outcome, which biases this."
    if "biased_estimator" in codes:
        sentence += " This estimator is biased here: use dr."
    if "theta_saw_log" in codes:
        sentence += " Θ was fitted on these rows, which flatters the policies that use it."
    if "winner_loses_segment" in codes:
        sentence += f" {best.name} loses in some segments: read the warnings."
    if "estimated_propensities" in codes:
        sentence += " This assumes that the estimated propensities are right."
    return sentence


def _any_of(rivals: Sequence[str], others: int) -> str:
    if len(rivals) > 3:
        return f"{'any' if len(rivals) == others else len(rivals)} of the other {others} policies"
    return " or ".join(filter(None, [", ".join(rivals[:-1]), rivals[-1]]))


def _cannot_tell(best: PolicyResult, rivals: Sequence[str], losses: bool) -> str:
    sentence = f"This log cannot tell what {best.name} would have earned"
    if not losses and best.revenue.high > 0:
        high = best.revenue.high
        low = number(best.revenue.low, digits_for(high)) if best.revenue.low > 0 else "0"
        sentence += f": its revenue could be anything from {low} to {number(high)}"
    return f"{sentence}. Nor can it tell which policy is best." if rivals else f"{sentence}."


def _about(estimate: Estimate) -> str:
    digits = digits_for(max(estimate.high, -estimate.low))
    value, low, high = (number(x, digits) for x in (estimate.value, estimate.low, estimate.high))
    return f"about {value} (95% interval {low} to {high})"


def _lift(lift: Estimate, pays: int) -> str:
    baseline = "giving everyone the default"
    if lift.low == lift.high == 0:
        return f" That is the same as {baseline}."
    if pays:
        return (
            f" It {'gains' if pays > 0 else 'loses'} against {baseline}: the lift is {span(lift)}."
        )
    return f" It is not shown to beat {baseline}: the lift is {span(lift)}."


def _unserved(policies: Sequence[PolicyResult]) -> str:
    first, *more = (policy for policy in policies if policy.unserved > MAX_UNSERVED)
    others = f" (and {counted(len(more), 'other')} some)" if more else ""
    return (
        f" {first.name} leaves {first.unserved:.0%} of arrivals unserved{others}, and those count "
        "as earning 0: see --default."
    )
