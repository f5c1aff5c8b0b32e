"""What to do, for a reader who will not read further: ship, hold or collect more."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal

from replay.report.answer import ranked
from replay.report.numbers import digits_for, is_bounded, number, percents
from replay.report.policy_results import Estimate, PolicyResult
from replay.report.results import Comparison, Results
from replay.utils.phrases import counted, duration, limit_name, listed, short_names

# Findings' codes in plain words. A report lists its gravest first.
_THIN = "Too few results stand behind this, so a little more data could change it."
_UNSEEN = "The data rarely or never shows some of the offers that this would make."
_FAULTY = "Some of the records look faulty, as if doubled, dropped or out of order."
_RISKS = {
    _THIN: "few_clicks few_users low_effective_sample uncertain_learning",
    _UNSEEN: "no_support unlogged_offers",
    "The model seems to have been built on the same data that judges it, which flatters it.": (
        "model_saw_log theta_saw_log"
    ),
    "Something that was known only afterwards was used to choose the offers.": (
        "leaking_feature resource_feature late_feature"
    ),
    "The record of how offers were handed out may be wrong.": (
        "propensity_mismatch impossible_estimate estimated_propensities"
    ),
    "Earlier offers seem to change how customers respond to later ones.": "carryover",
    "The newest results may not all be in yet.": "censored_outcomes",
    "A few large amounts carry much of the result, and they may not come again.": "heavy_rewards",
    "Customers' response changed during this period, and may change again.": "drifting_rates",
    "Customers who get no offer are counted as bringing nothing.": "unserved_arrivals "
    "stopped_baseline",
    "For some groups of customers, another choice does better.": "winner_loses_segment",
    "The data cannot show how early the budgets would run out.": "uncertain_limits",
    "The way of estimating that was chosen is known to be off here.": "biased_estimator",
    "The model's output does not seem to be in the form that was expected.": (
        "rates_as_probabilities no_offers"
    ),
}
_RISK_OF = {code: risk for risk, codes in _RISKS.items() for code in codes.split()}
# These were mended unless they withhold a verdict, and then put nothing at risk.
_MENDED = {"leaking_feature", "resource_feature", "theta_saw_log", "censored_outcomes"}
_PROMISE = "A promise to deliver would be broken."
_USUAL_RISK = "Customers or prices may change. The gain holds for traffic like this period's."
# An undecided change that is surely smaller than this is not worth more data.
_TRIFLE = 0.01


@dataclass(frozen=True)
class Decision:
    """The ``headline`` starts with the action. ``gain`` is None where no figure would be sound."""

    action: Literal["ship", "hold", "collect"]
    headline: str
    gain: str | None
    detail: str
    basis: str
    risk: str
    promise: str = ""


def decision_on(report: Results) -> Decision | None:
    """A promise that is broken comes before all else. None if there is nothing to decide."""
    decision = _between_policies(report)
    earlier = report.against.policies if report.against else ()
    baseline = report.against and report.against.baseline
    tested = [x for x in earlier if x.change and (x.name != baseline or len(earlier) == 1)]
    if not tested:
        return decision
    promised = max(tested, key=lambda each: each.per_1000.value)
    assert promised.change is not None
    name, (value, low, high) = (
        short_names([promised.name])[promised.name],
        percents(promised.change),
    )
    detail = f"Against the forecast for such customers, most likely between {low} and {high}."
    policies = {each.name: each for each in report.policies}
    judged = policies.get(promised.name) or policies.get("logged")
    if judged and judged.misses and not judged.withheld_by:
        return _for_missing(judged, name, _visits(report))
    if decision and promised.verdict != "short" and promised.name in policies:
        return replace(
            decision, promise=f"{name} is at {value}, most likely between {low} and {high}."
        )
    headline = f"Ship {name}: it earns what was promised, as far as this can tell."
    action: Literal["ship", "hold"] = "ship"
    if promised.verdict == "short":
        action, headline = "hold", f"Hold: {name} earns less than was promised."
    elif promised.verdict == "above":
        headline = f"Ship {name}: it earns more than was promised."
    risk = "Something else may have changed between the two periods, such as the season."
    return Decision(action, headline, f"{value} {report._measure}", detail, _visits(report), risk)


def _between_policies(report: Results) -> Decision | None:
    """The baseline and the first challenger that is shown to beat it, or else the leading one.
    Without a baseline, the two leading policies."""
    policies = ranked(report.policies)
    if len(policies) < 2:
        return None
    challengers = [each for each in policies if each.name != report.baseline]
    new = next((each for each in challengers if _beats_baseline(report, each)), challengers[0])
    old = next(x for x in policies if x is not new and report.baseline in (None, x.name))
    pair = next(each for each in report.comparisons if {each.a, each.b} == {new.name, old.name})
    today = (
        "today's policy within these budgets" if report._plot_data.stopped else "what runs today"
    )
    labels = short_names([each.name for each in policies]) | {"logged": today}
    name, rival, basis = labels[new.name], labels[old.name], _basis(report, new)
    if new.misses and not new.withheld_by:
        return _for_missing(new, name, basis)
    if pair.withheld_by and pair.withheld_by != "missed_minimum":
        risk = _RISK_OF.get(pair.withheld_by, _FAULTY)
        detail = "Any figure could mislead, so none is given. The analyst's part says what to mend."
        if risk in (_THIN, _UNSEEN):
            headline = f"Collect more data: this cannot tell whether {name} beats {rival}."
            return Decision("collect", headline, None, detail, basis, risk)
        headline = f"Hold: this cannot tell whether {name} beats {rival}."
        return Decision("hold", headline, None, detail, basis, risk)

    side = 1 if pair.a == new.name else -1
    share = report.best.over_baseline if report.best and report.best.name == new.name else None
    share = share or new.over_baseline
    gain, detail = _gain(report, share, pair.difference.times(side), rival)
    risk = _side_effects(new) or _risk(report)
    wins = pair.verdict == ("a" if side > 0 else "b")
    if old.misses:
        headline = f"Ship {name}: it delivers what was promised, and {rival} does not."
        if not wins:
            return Decision("ship", headline, None, f"It may earn less. {detail}", basis, risk)
        return Decision("ship", headline, gain, detail, basis, risk)
    if wins:
        return Decision(
            "ship", f"Ship {name}: it earns more than {rival}.", gain, detail, basis, risk
        )
    if pair.verdict != "undecided":
        return Decision("hold", f"Hold: {name} earns less than {rival}.", gain, detail, basis, risk)
    if share and max(-share.low, share.high) < _TRIFLE:
        return Decision(
            "hold", f"Hold: {name} earns about the same as {rival}.", gain, detail, basis, risk
        )
    headline = f"Collect more data: {name} may or may not beat {rival}."
    return Decision("collect", headline, gain, detail + _more(report, pair), basis, risk)


def _beats_baseline(report: Results, policy: PolicyResult) -> bool:
    wins = {(policy.name, report.baseline, "a"), (report.baseline, policy.name, "b")}
    return any((each.a, each.b, each.verdict) in wins for each in report.comparisons)


def _for_missing(policy: PolicyResult, name: str, basis: str) -> Decision:
    detail = f"It falls short of the minimum for {listed(map(limit_name, policy.misses))}."
    headline = f"Hold: {name} does not deliver what was promised."
    return Decision("hold", headline, None, detail, basis, _PROMISE)


def _gain(report: Results, share: Estimate | None, amount: Estimate, rival: str) -> tuple[str, str]:
    """The figure, and a sentence on its range."""
    per_1000, measure = amount.times(1_000 / report.arrivals), report._measure
    if share and is_bounded(share):
        value, low, high = percents(share)
        base = next(each for each in report.policies if each.name == report.baseline).per_1000.value
        money = f" That is about {_signed(share.value * base)} for each 1,000 visits."
        return (
            f"{value} {measure}",
            f"Against {rival}, most likely between {low} and {high}.{money}",
        )
    digits = digits_for(max(per_1000.high, -per_1000.low))
    value, low, high = (_signed(x, digits) for x in (per_1000.value, per_1000.low, per_1000.high))
    return (
        f"{value} {measure} for each 1,000 visits",
        f"Against {rival}, most likely between {low} and {high}.",
    )


def _signed(value: float, digits: int | None = None) -> str:
    return f"{'+' if value > 0 else ''}{number(value, digits)}"


def _more(report: Results, pair: Comparison) -> str:
    if pair.more_rows is None or pair.more_rows > 100 * report.rows:
        return " More data of the same kind is unlikely to settle it, but a direct test could."
    times, seconds = pair.more_rows / report.rows, _seconds(report)
    wait = f", or {duration(times * seconds)} at this traffic" if seconds else ""
    return f" If the gap is as it looks, about {pair.more_rows:,} more visits would tell{wait}."


def _seconds(report: Results) -> float:
    log = report.log
    if not (log and log.start and log.end):
        return 0.0
    return (datetime.fromisoformat(log.end) - datetime.fromisoformat(log.start)).total_seconds()


def _visits(report: Results) -> str:
    period = f" over {duration(_seconds(report))}" if _seconds(report) else ""
    return f"What really happened in {counted(report.rows, 'visit')}{period}."


def _basis(report: Results, policy: PolicyResult) -> str:
    sentence = _visits(report)
    if policy.weights and not policy.withheld_by:
        clicks = counted(int(float(f"{policy.weights.effective_clicks:.2g}")), "response")
        sentence += f" About {clicks} came to offers like the ones that this would make."
    if any(each.capacity is not None for each in report.budgets):
        sentence += " Both sides are held to the same budgets."
    if stopped := report._plot_data.stopped:
        sentence += (
            f" They would have stopped {stopped:.0%} of the offers that were really made, so this "
            f"is not the change from today's real {report._measure}."
        )
    if len(report.policies) > 2 and report.baseline:
        place = "the best" if report.best and report.best.name == policy.name else "one"
        sentence += f" It was {place} of {len(report.policies) - 1} tried, which is allowed for."
    return sentence


def _side_effects(policy: PolicyResult) -> str:
    changes = [
        f"{name} by about {_signed(each.value)}"
        for name, each in policy.outcome_differences.items()
        if each.low > 0 or each.high < 0
    ]
    return f"Over this period it would also change {', and '.join(changes)}." if changes else ""


def _risk(report: Results) -> str:
    codes = [each.code for each in report.warnings if each.code in _RISK_OF.keys() - _MENDED]
    withholding = {each.withheld_by for each in report.policies}  # of other policies, then
    if codes := [code for code in codes if code not in withholding]:
        return _RISK_OF[codes[0]]
    return _USUAL_RISK
