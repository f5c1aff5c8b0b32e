"""``--against``: this log against what an earlier run promised."""

import math
from dataclasses import replace
from typing import NamedTuple, TypeVar

from replay.report.answer import ranked
from replay.report.numbers import is_bounded, number, percent_span
from replay.report.policy_results import Estimate, PolicyResult
from replay.report.results import EarlierResult, EarlierRun, Results
from replay.utils.phrases import first_few, short_names

AnyResults = TypeVar("AnyResults", bound=Results)
# Limits for each arrival that differ by less than this share count as the same.
_ALIKE = 0.1
# A limit binds from this share of it. A change of mix is mentioned from this share of profit.
_BINDS, _SLIGHT = 0.95, 0.01
_NORMAL = 1.96


class Shift(NamedTuple):
    """What the change in the mix of customers adds to the logged profit per 1,000 arrivals."""

    value: float = 0.0
    error: float = 0.0
    is_known: bool = False


def promised_policy(earlier: Results) -> PolicyResult:
    """The one that would have been launched: the leader of those that were not the baseline."""
    return min(ranked(earlier.policies), key=lambda each: each.name == earlier.baseline)


def beside(report: AnyResults, earlier: Results, logged: str | None, shift: Shift) -> AnyResults:
    """``logged`` is this run's name for the log's own offers. They stand for the promised policy,
    unless that is replayed again."""
    promised, now = promised_policy(earlier), {each.name: each for each in report.policies}
    results, lead = [], ""
    for then in earlier.policies:
        result = EarlierResult(then.name, then.per_1000, then.over_baseline)
        current = now.get(then.name) or (now.get(logged or "") if then is promised else None)
        cause = _why_not(current, then, report, earlier)
        if current and not cause:
            promise = _promise(then, earlier)
            result = _judged(result, current, promise, shift, report, _binds(then, earlier))
        if then is promised:
            lead = cause or _in_words(result, current or then, report, shift)
        results.append(result)
    notes = _differences(report, earlier)
    if report.mix and not shift.is_known:
        notes.append(
            "The earlier run does not give its mix of customers, so that is taken as the same."
        )
    return replace(
        report,
        against=EarlierRun(earlier.log, earlier.arrivals, earlier.baseline, tuple(results)),
        answer=f"{lead} {report.answer}",
        notes=(*report.notes, *notes),
    )


def _why_not(
    current: PolicyResult | None, then: PolicyResult, report: Results, earlier: Results
) -> str:
    """Why a promise cannot be tested, or nothing if it can."""
    prices, old_prices = _terms(report)[0], _terms(earlier)[0]
    cause = ""
    if current is None or current.withheld_by:
        cause = "this log cannot tell what it earns"
    elif then.withheld_by or not is_bounded(then.per_1000):
        cause = "that run could not tell what it would earn"
    elif any(prices[name] != old_prices[name] for name in prices.keys() & old_prices.keys()):
        cause = "the prices have changed. Give the same budgets"
    label = short_names([each.name for each in earlier.policies])[then.name]
    return cause and f"What the earlier run promised of {label} cannot be tested: {cause}."


def _promise(then: PolicyResult, earlier: Results) -> Estimate:
    """Per 1,000 arrivals, without what the leader owed to being picked."""
    best, plain = earlier.best, then.over_baseline
    if not (best and best.name == then.name and best.over_baseline and plain and is_bounded(plain)):
        return then.per_1000
    return then.per_1000.times((1 + best.over_baseline.value) / (1 + plain.value))


def _binds(policy: PolicyResult, report: Results) -> bool:
    pairs = zip(policy.limits, report._limits, strict=False)
    return any(use.used >= _BINDS * (limit.total or 0) for use, limit in pairs)


def _judged(
    result: EarlierResult,
    current: PolicyResult,
    promise: Estimate,
    shift: Shift,
    report: Results,
    is_limited: bool,
) -> EarlierResult:
    """The two logs are independent. The shift was measured on the logged offers, so it is less sure
    for a policy that makes others. A limit that binds may undo it, so then a verdict must hold with
    and without it."""
    now, unlike = current.per_1000, max(1 - current.effective_sample_size / report.rows, 0.0)
    doubt = math.hypot(_NORMAL * shift.error, unlike * shift.value / 2)
    gap = now.value - promise.value - shift.value
    low = gap - math.hypot(now.value - now.low, promise.high - promise.value, doubt)
    high = gap + math.hypot(now.high - now.value, promise.value - promise.low, doubt)
    if is_limited:
        low, high = low + min(shift.value, 0.0), high + max(shift.value, 0.0)
    due = abs(promise.value + shift.value)
    change = Estimate(gap, low, high).times(1 / due) if due else None
    return replace(
        result, verdict="short" if high < 0 else "above" if low > 0 else "holds", change=change
    )


def _in_words(result: EarlierResult, current: PolicyResult, report: Results, shift: Shift) -> str:
    label = short_names([result.name])[result.name]
    verb = {"short": "falls short of", "above": "is above", "holds": "is in line with"}
    subject = label if current.name == result.name else "This log"
    what = "what the earlier run promised" + ("" if subject == label else f" of {label}")
    sentence = f"{subject} {verb[result.verdict or 'holds']} {what}"
    if result.change is None:
        return f"{sentence}."
    sentence += (
        f": {percent_span(result.change)}, at {number(current.per_1000.value)} per 1,000 arrivals."
    )
    if abs(shift.value) > max(_SLIGHT * abs(result.per_1000.value), _NORMAL * shift.error):
        sentence += (
            f" That allows for a changed mix of customers, worth {number(shift.value)} per 1,000."
        )
    return sentence


def _differences(now: Results, earlier: Results) -> list[str]:
    """What, besides the traffic, could have moved the figures."""
    prices, limits = _terms(now)
    old_prices, old_limits = _terms(earlier)
    same_limits = limits.keys() == old_limits.keys() and all(
        math.isclose(limits[key], old_limits[key], rel_tol=_ALIKE) for key in limits
    )
    same = {
        "resources or prices": prices == old_prices,
        "limits for each arrival": same_limits,
        "caps": now.caps == earlier.caps,
        "default": now.default == earlier.default,
        "estimator": (now.estimator, now.clip) == (earlier.estimator, earlier.clip),
    }
    notes = []
    if differing := [name for name, alike in same.items() if not alike]:
        notes.append(f"The earlier run differs from this one in its {', '.join(differing)}.")
    if codes := list(dict.fromkeys(each.code for each in earlier.warnings)):
        notes.append(f"The earlier run had warnings: {first_few(codes, 6)}.")
    return notes


def _terms(report: Results) -> tuple[dict[str, object], dict[tuple[str, str], float]]:
    """Each resource's prices, and each limit's capacity for one arrival."""
    priced = (each for each in report.budgets if each.revenue is not None)
    limited = report._limits
    return (
        {each.name: (each.revenue, each.offer_cost, each.click_cost) for each in priced},
        {(each.name, each.unit): (each.total or 0) / report.arrivals for each in limited},
    )
