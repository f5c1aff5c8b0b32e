"""Which comparisons may be decided, and what offering nothing does to them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from replay.engine.amounts import OFFERS
from replay.engine.totals import prices_of
from replay.estimate.inference.intervals import compare, ratio_of, tests_left
from replay.estimate.inference.picking import best_of
from replay.estimate.inference.statistic import Statistic
from replay.estimate.results.summary import Summary
from replay.report.answer import MAX_UNSERVED
from replay.report.policy_results import Estimate
from replay.report.results import Best, Comparison
from replay.utils.errors import Notice
from replay.utils.findings import found, touched_by, withheld_by
from replay.utils.phrases import each_of, listed
from ulwe import Problem

_NO_GAIN = Estimate(0.0, 0.0, 0.0)


def shown_sign(a: Summary, b: Summary, warnings: Sequence[Notice], tests: int = 1) -> int:
    """The sign of the first one's lead in profit, where that is shown and nothing withholds it."""
    return 0 if withheld_by(warnings, a.name, b.name) else a.profit.minus(b.profit).sign(tests)


def lift_of(summary: Summary, default: Summary | None, segment: int = -1) -> Estimate | None:
    """In all, or in one ``segment``."""
    if default is None:
        return None
    ours, theirs = (x.profit if segment < 0 else x.by_segment[segment] for x in (summary, default))
    return gain_of(ours.minus(theirs))


def over_baseline(summary: Summary, baseline: Summary | None) -> Estimate | None:
    if baseline is None or summary is baseline:
        return None
    if baseline.profit.value > 0 and gain_of(summary.profit.minus(baseline.profit)) == _NO_GAIN:
        return _NO_GAIN
    ratio = ratio_of(summary.profit, baseline.profit)
    return Estimate(ratio.value - 1, ratio.low - 1, ratio.high - 1)


def contenders(
    summaries: Sequence[Summary], problem: Problem, warnings: Sequence[Notice]
) -> list[Summary]:
    """The policies whose figures stand and that meet every floor, the most profitable first."""
    sound = (x for x in summaries if not (touched_by(warnings, x.name) or x.misses(problem)))
    return sorted(sound, key=lambda each: -each.profit.value)


def leader(
    sound: Sequence[Summary], baseline: Summary | None, warnings: Sequence[Notice]
) -> Best | None:
    """Of the ``contenders``. The baseline was not picked, so its lead is plain."""
    if not sound:
        return None
    best = sound[0]
    if baseline is None or withheld_by(warnings, best.name, baseline.name):
        return Best(best.name, None)
    if best is baseline:
        return Best(best.name, _NO_GAIN)
    profit = best_of([each.profit for each in sound if each is not baseline])
    return Best(best.name, over_baseline(replace(best, profit=profit), baseline))


def gain_of(difference: Statistic) -> Estimate:
    return _NO_GAIN if difference.is_zero else difference.estimate()


def unserved_share(summary: Summary) -> float:
    return float(summary.mean.unserved)


def has_losses(problem: Problem, rewards: tuple[float, float] | None) -> bool:
    """Whether an outcome can bring negative revenue. ``rewards`` are their extremes."""
    return problem.tariff.has_losses(np.array(rewards or (0, 1))[:, None])


def comparisons(
    summaries: Sequence[Summary], rows: int | None, warnings: Sequence[Notice]
) -> tuple[Comparison, ...]:
    # A difference is large, so with many pairs each is made twice rather than kept.
    pairs = list(combinations(summaries, 2))
    tests = tests_left([a.profit.minus(b.profit).p_value for a, b in pairs])
    return tuple(
        compare(
            (a.name, b.name),
            a.profit.minus(b.profit),
            tests,
            rows,
            withheld_by(warnings, a.name, b.name),
        )
        for a, b in pairs
    )


def unserved_arrivals(summaries: Sequence[Summary], problem: Problem, losses: bool) -> list[Notice]:
    """Offering nothing earns 0, which is in doubt where something could always be offered."""
    limits = problem.limit_table
    if problem.default is not None or not (losses or np.isinf(limits.least(limits.capacity)).any()):
        return []
    shares = {each.name: unserved_share(each) for each in summaries}
    idle = {name: f"{share:.0%}" for name, share in shares.items() if share > MAX_UNSERVED}
    effect = "That understates them if such customers still buy."
    if losses:
        effect = "Outcomes here can be losses, so that may flatter them, and none wins by it."
    message = (
        f"A share of the arrivals is offered nothing by {each_of(idle)}, and counts as earning 0. "
        f"{effect} Name what those customers get with --default."
    )
    # An arrival that is turned away escapes a loss on paper only.
    ranked = sorted(summaries, key=lambda each: each.profit.value) if losses else []
    escapes = [
        (behind.name, ahead.name)
        for behind, ahead in combinations(ranked, 2)
        if shares[ahead.name] > shares[behind.name] + MAX_UNSERVED
    ]
    if escapes:
        finding = found("escaped_losses", message, (ahead for _, ahead in escapes))
        return [replace(finding, pairs=frozenset(map(frozenset, escapes)))]
    return [found("unserved_arrivals", message)] if idle else []


def leads_by_stopping(
    summaries: Sequence[Summary], logged: Summary, production: Summary, problem: Problem
) -> list[Notice]:
    """Where limits stop ``logged``, production would have offered something else. So a lead over it
    must hold if those arrivals had earned what the resources without a limit do, or else hold over
    ``production`` as it ran."""
    limits = problem.limit_table
    is_free = np.isinf(limits.least(limits.capacity))
    booked = production.booked[is_free]
    if problem.default is not None or not booked[:, OFFERS].sum():
        return []
    usual = (booked * prices_of(problem).profit[is_free]).sum() / booked[:, OFFERS].sum()
    doubted = []
    for each in summaries:
        lead, more = each.profit.minus(logged.profit), unserved_share(logged) - unserved_share(each)
        rest = replace(lead, value=lead.value - max(more * problem.horizon * usual, 0.0))
        holds = max(rest.sign(), each.profit.minus(production.profit).sign()) > 0
        if more > MAX_UNSERVED and lead.sign() > 0 and not holds:
            doubted.append(each.name)
    if not doubted:
        return []
    message = (
        f"The limits leave {unserved_share(logged):.0%} of the arrivals of {logged.name} with no "
        f"offer, which counts as earning 0. The lead of {listed(doubted)} may be no more than "
        "that. Name what those customers would get with --default."
    )
    pairs = frozenset(frozenset([name, logged.name]) for name in doubted)
    return [replace(found("stopped_baseline", message, ()), pairs=pairs)]
