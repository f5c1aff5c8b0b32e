"""What policies do besides earning: the floors that they miss, and their further outcomes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import permutations

from replay.estimate.results.summary import Summary
from replay.estimate.results.verdicts import gain_of
from replay.report.answer import SideEffect
from replay.report.policy_results import Estimate
from replay.utils.errors import Notice
from replay.utils.findings import Finding, found, withheld_by
from replay.utils.phrases import first_few, limit_name, listed
from ulwe import Problem


def missed_in_words(summary: Summary, problem: Problem) -> str:
    """``b (40% short)``. Empty if it meets every floor."""
    total, short = problem.limit_table.total, summary.mean.short
    names = {
        k: problem.limit_at(k).name.removesuffix(" (minimum)") for k in summary.misses(problem)
    }
    each = (f"{limit_name(name)} ({short[k] / total[k]:.0%} short)" for k, name in names.items())
    return first_few(each, 3)


def missed_floors(summaries: Sequence[Summary], problem: Problem) -> list[Finding]:
    """The figures of a policy that misses a floor stand, but it wins no pair by them."""
    missing = [each.name for each in summaries if each.misses(problem)]
    if not missing:
        return []
    pairs = (
        frozenset([ahead.name, behind.name])
        for ahead, behind in permutations(summaries, 2)
        if ahead.name in missing and ahead.profit.value >= behind.profit.value
    )
    message = (
        f"A minimum is missed by {listed(missing)}, and a policy that misses one is not called the "
        "winner. ulwe, pacing, rates, scores and tree plan for minimums. If they miss one too, "
        "lower it."
    )
    return [replace(found("missed_minimum", message, ()), pairs=frozenset(pairs))]


def outcome_differences(summary: Summary, baseline: Summary | None) -> dict[str, Estimate]:
    if baseline is None or summary is baseline:
        return {}
    return {k: gain_of(each.minus(baseline.outcomes[k])) for k, each in summary.outcomes.items()}


def side_effects(
    sound: Sequence[Summary], baseline: Summary | None, problem: Problem, warnings: Sequence[Notice]
) -> Iterator[SideEffect]:
    """The outcomes on which the first of the ``sound`` policies is shown to differ from the
    baseline, or else from the second. Only a limit says which way is better, and then a change that
    way is left out."""
    rivals = [each for each in (baseline, *sound[1:]) if each and sound and each is not sound[0]]
    if not rivals or withheld_by(warnings, sound[0].name, rivals[0].name):
        return
    for name, total in sound[0].outcomes.items():
        difference = total.minus(rivals[0].outcomes[name])
        better = {1 if each.is_floor else -1 for each in problem.limits if each.unit == name}
        if (sign := difference.sign(len(sound[0].outcomes))) and better != {sign}:
            yield SideEffect(name, rivals[0].name, difference.estimate())
