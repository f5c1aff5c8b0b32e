"""The report's first sentences. A colleague who has read nothing else should understand them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, repeat
from typing import NamedTuple

from replay.report.numbers import digits_for, is_bounded, number, percent_span, percents, span
from replay.report.policy_results import Estimate, PolicyResult
from replay.report.results import Best, Comparison
from replay.utils.errors import Notice
from replay.utils.findings import explained_by, gravest_first, sentence_on, withheld_by, withholding
from replay.utils.phrases import short_names

MAX_UNSERVED = 0.01
_HOPELESS = 10**9
# On few clicks, an interval whose ends differ by this factor has no middle worth leading with.
_VAGUE = 10
_MOST_CAUSES = 2
_SLIGHT = 0.005
# More policies than this are counted, and not each named.
_MOST_NAMED = 3


class Lead(NamedTuple):
    """One profit over another, as a ``share`` of that and as an ``amount``."""

    share: Estimate | None
    amount: Estimate


class Production(NamedTuple):
    """The limits ``stopped`` this share of production's offers. ``leads`` are each policy's over
    production as it really ran."""

    stopped: float
    leads: Mapping[str, Lead]


class SideEffect(NamedTuple):
    """By how much the leader's total of an ``outcome`` is shown to differ from a ``rival``'s."""

    outcome: str
    rival: str
    difference: Estimate


def ranked(policies: Sequence[PolicyResult]) -> list[PolicyResult]:
    """Those that miss a floor come after the others. Those whose figures cannot be trusted come
    last, in the order given."""
    sound = [each for each in policies if each.withheld_by is None]
    doubtful = [each for each in policies if each.withheld_by is not None]
    return sorted(sound, key=lambda each: (bool(each.misses), -each.profit.value)) + doubtful


def verdict_in_words(comparison: Comparison, labels: Mapping[str, str] | None = None) -> str:
    fewest, most = comparison.more_rows_low or comparison.more_rows, comparison.more_rows_high
    if comparison.verdict != "undecided":
        winner = comparison.a if comparison.verdict == "a" else comparison.b
        return f"{labels[winner] if labels else winner} earns more"
    if comparison.withheld_by is not None:
        return f"no verdict: see {comparison.withheld_by}"
    if fewest is None:
        return "undecided"
    if fewest >= _HOPELESS:
        return "undecided; over a billion more rows would be needed"
    if most is None or most >= _HOPELESS:
        return f"undecided; needs {fewest:,} more rows, or far more"
    return f"undecided; needs {fewest:,} to {most:,} more rows"


@dataclass(frozen=True)
class Answer:
    """
    Attributes:
        baseline: The name of the policy that the others are set against, or None.
        costs, losses: Whether offers cost anything, and whether revenue can be negative.
        pays: The sign of the best policy's lift where that is shown, else 0.
        of_sweep: The warnings that only the points of a sweep have.
        leader: Its lead over the baseline is the one that is given.
        missed: The floors that each policy misses, in words. The ``comparisons`` and ``warnings``
            take no account of those.
    """

    policies: Sequence[PolicyResult]
    comparisons: Sequence[Comparison]
    warnings: Sequence[Notice]
    baseline: str | None
    live: bool
    costs: bool
    losses: bool
    pays: int
    of_sweep: Sequence[Notice] = ()
    production: Production | None = None
    leader: Best | None = None
    missed: Mapping[str, str] = field(default_factory=dict)
    side_effects: Sequence[SideEffect] = ()

    def __str__(self) -> str:
        best, causes = ranked(self.policies)[0], self._causes()
        no_verdicts = self.comparisons and all(each.withheld_by for each in self.comparisons)
        if no_verdicts or best.withheld_by:
            return " ".join([self._no_verdict(), *causes])
        if best.misses:
            verb = "meets" if all(x.misses for x in self.policies) else "is shown to meet"
            return " ".join([f"No policy here {verb} every minimum.", *self._misses(), *causes])
        sentences = [*self._against_baseline(), *self._the_best(best)]
        if self.production is not None:
            sentences.insert(1, self._against_production(self.production))
        if best.lift is not None:
            sentences.append(_lift(best.lift, self.pays))
        sentences += [*map(self._side_effect, self.side_effects), *self._misses()]
        if withheld := self._withheld(best):
            sentences += [f"There is no verdict on {self._any_of(withheld)}.", *causes[:1]]
            causes = causes[1:]
        if withholding(self.of_sweep):
            causes.append("The log cannot judge all of the sweep: read the warnings.")
        if "unserved_arrivals" in self._codes and "stopped_baseline" not in self._codes:
            causes.append(self._unserved())
        if not self.live and self._is_worth_planning(best):
            causes.append("`replay plan` finds the quickest way to tell.")
        return " ".join([*sentences, *causes])

    @property
    def _contenders(self) -> list[PolicyResult]:
        """Ranked. The baseline is one even if it misses a floor, since others are set against
        it."""
        return [x for x in ranked(self.policies) if not x.misses or x.name == self.baseline]

    def _misses(self) -> list[str]:
        missing = [x.name for x in ranked(self.policies) if x.misses and not x.withheld_by]
        if len(missing) > _MOST_NAMED:
            return [f"{len(missing)} policies miss a minimum, so none of those is the winner."]
        return [
            f"{self._name(name)} misses the minimum for {self.missed[name]}, so it is not the "
            "winner."
            for name in missing
        ]

    def _side_effect(self, effect: SideEffect) -> str:
        more, leader = effect.difference.value > 0, self._name(ranked(self.policies)[0].name)
        size = span(effect.difference.times(1 if more else -1))
        side = "above" if more else "below"
        return f"On {effect.outcome}, {leader} is {size} {side} {self._name(effect.rival)}."

    def _is_worth_planning(self, best: PolicyResult) -> bool:
        """Whether more rows could settle the leader against the baseline, or else the runner-up."""
        rivals = [each.name for each in self._contenders if each is not best]
        if self.baseline not in (None, best.name):
            rivals = [self.baseline]
        pair = {best.name, *rivals[:1]}
        return any(x.more_rows is not None and {x.a, x.b} == pair for x in self.comparisons)

    def _no_verdict(self) -> str:
        """Without a figure, since any would be quoted."""
        names = [each.name for each in self.policies if each.name != self.baseline]
        if len(self.policies) == 1:
            return f"{self._source} cannot tell what {self._name(names[0])} would have earned."
        if self.baseline is None:
            return f"{self._source} cannot tell which policy is best."
        baseline = self._name(self.baseline)
        return f"{self._source} cannot tell whether {self._any_of(names)} beats {baseline}."

    def _any_of(self, names: Sequence[str]) -> str:
        return _any_of([self._name(name) for name in names], len(self.policies) - 1)

    def _withheld(self, best: PolicyResult) -> list[str]:
        """The policies that cannot be set against the baseline, or without one against the best."""
        other = self.baseline or best.name
        names = (each.name for each in self.policies if each.name != other)
        return [name for name in names if withheld_by(self.warnings, name, other)]

    def _against_production(self, production: Production) -> str:
        leads = production.leads
        sentence = (
            f"These limits stop {production.stopped:.0%} of the offers that "
            f"{self._name(self.baseline)} really made."
        )
        if names := [each.name for each in ranked(self.policies) if each.name in leads]:
            name = names[0]
            value, ends = _in_figures(leads[name], 0)
            sentence += f" Against production as it ran, {self._name(name)} is at {value} ({ends})."
        return sentence

    @property
    def _codes(self) -> set[str]:
        return {warning.code for warning in self.warnings}

    @property
    def _source(self) -> str:
        return "These runs" if self.live else "This log"

    def _name(self, name: str | None) -> str:
        return short_names([policy.name for policy in self.policies])[name or ""]

    def _pair(self, first: str, second: str | None) -> tuple[int, Estimate]:
        """The sign of the first one's lead where that is shown, else 0, and the lead."""
        pair = next(each for each in self.comparisons if {each.a, each.b} == {first, second})
        side = 1 if pair.a == first else -1
        return side * {"a": 1, "b": -1, "undecided": 0}[pair.verdict], pair.difference.times(side)

    def _is_open(self, first: str, second: str | None) -> bool:
        """Whether only chance stands in the way of a verdict."""
        return not (self._pair(first, second)[0] or withheld_by(self.warnings, first, second or ""))

    def _against_baseline(self) -> list[str]:
        if self.baseline is None:
            return []
        others = [
            each
            for each in self._contenders
            if each.name != self.baseline
            and not withheld_by(self.warnings, each.name, self.baseline)
        ]
        signs = {each.name: self._pair(each.name, self.baseline)[0] for each in others}
        baseline = self._name(self.baseline)
        sentences = []
        if len(others) > _MOST_NAMED:
            sentences.append(self._counts(list(signs.values())))
            others = [each for each in others if signs[each.name] > 0][:1]
        # Only the first interval is called one.
        called = chain(["95% interval "], repeat(""))
        for each in others:
            if sign := signs[each.name]:
                value, ends = self._change(each, sign)
                verb, size = "beats" if sign > 0 else "falls short of", f"({next(called)}{ends})"
                sentences.append(f"{self._name(each.name)} {verb} {baseline} by {value} {size}.")
        if undecided := [each for each in others if not signs[each.name]]:
            sentences.append(self._undecided(undecided, called))
        return sentences

    def _counts(self, signs: list[int]) -> str:
        wins, losses, undecided = (signs.count(sign) for sign in (1, -1, 0))
        if not wins and not losses:
            return (
                f"{self._source} cannot tell whether any of the {undecided} other policies beats "
                f"{self._name(self.baseline)}."
            )
        parts = [f"{wins} {'beats' if wins == 1 else 'beat'} it"] if wins else []
        parts += [f"{losses} {'earns' if losses == 1 else 'earn'} less"] if losses else []
        if undecided:
            parts.append(f"{self._source.lower()} cannot tell for {undecided}")
        among = f"Of the {len(signs)} policies set against {self._name(self.baseline)}"
        return f"{among}, {_joined(parts, ', and ')}."

    def _undecided(self, policies: Sequence[PolicyResult], called: Iterator[str]) -> str:
        named = []
        leads = [
            self._pair(x.name, self.baseline)[1]
            for x in policies
            if self._is_open(x.name, self.baseline)
        ]
        for each in policies:
            value, ends = self._change(each, 0)
            size = "" if self._is_vague(each) else f" ({value}, {next(called)}{ends})"
            named.append(self._name(each.name) + size)
        sentence = f"{self._source} cannot tell whether {_joined(named, ' or ')} beats "
        sentence += self._name(self.baseline)
        if len(self.comparisons) > 1 and any(each.low > 0 or each.high < 0 for each in leads):
            sentence += f", allowing for the {len(self.comparisons)} pairs that were compared"
        return f"{sentence}."

    def _change(self, policy: PolicyResult, sign: int) -> tuple[str, str]:
        share = policy.over_baseline
        if self.leader and self.leader.name == policy.name and self._is_corrected:
            share = self.leader.over_baseline
        return _in_figures(Lead(share, self._pair(policy.name, self.baseline)[1]), sign)

    @property
    def _is_corrected(self) -> bool:
        """Whether allowing for the pick changes the leader's lift by enough to mention."""
        plain, fair = (
            ranked(self.policies)[0].over_baseline,
            self.leader and self.leader.over_baseline,
        )
        return bool(plain and fair and is_bounded(fair) and plain.value - fair.value >= _SLIGHT)

    def _is_impossible(self, policy: PolicyResult) -> bool:
        return policy.clicks.low < -1e-9 or (policy.revenue.low < -1e-9 and not self.losses)

    def _is_vague(self, policy: PolicyResult) -> bool:
        wide = _VAGUE * policy.revenue.low <= policy.revenue.high and not self.losses
        return self._is_impossible(policy) or (wide and "few_clicks" in self._codes)

    def _the_best(self, best: PolicyResult) -> list[str]:
        """How it stands against the baseline has been said."""
        others = [each.name for each in self._contenders if each is not best]
        judged = [name for name in others if not withheld_by(self.warnings, name, best.name)]
        close = [name for name in others if not self._pair(best.name, name)[0]]
        if self.baseline is not None:
            others = [x for x in others if self.baseline not in (x, best.name)]
        rivals = [self._name(name) for name in close if name in others and name in judged]
        name, earns = self._name(best.name), "earns" if self.live else "would have earned"
        figure = _about(best.profit, self.baseline is None)
        amount = f"a profit of {figure}" if self.costs else figure
        among = " of those that meet every minimum" if self.missed else ""
        if self._is_impossible(best) or (self._is_vague(best) and set(others) <= set(close)):
            return [self._cannot_tell(best, bool(rivals))]
        tied = [other for other in close if self._is_open(best.name, other)]
        if len(tied) < len(close):
            sentences = [f"The estimate for {name} is {amount}."]
        elif not others:
            sentences = [f"{name} {earns} {amount}."]
        elif not close:
            beaten = (
                self._name(others[0])
                if len(others) == 1
                else "the rest of them"
                if among
                else "every other policy here"
            )
            sentences = [f"{name} {earns} the most{among}, {amount}, and beats {beaten}."]
        else:
            measure = "profit" if self.costs else "revenue"
            sentences = [f"{name} has the highest estimated {measure}{among}, {figure}."]
        # If it is not even shown to beat the baseline, its rivals are beside the point.
        if rivals and self.baseline not in close:
            sentences.insert(
                0, f"{self._source} cannot tell {name} from {_any_of(rivals, len(others))}."
            )
        if self._is_corrected:
            assert self.leader and self.leader.over_baseline and best.over_baseline
            sentences.append(
                f"Allowing for its being picked as the best, its lift is "
                f"{percent_span(self.leader.over_baseline)}, where the table has "
                f"{percents(best.over_baseline)[0]}."
            )
        elif len(tied) > 1 and best.name != self.baseline:
            sentences.append(
                f"As the best of {len(tied) + 1} close estimates, it is flattered by chance."
            )
        return sentences

    def _cannot_tell(self, best: PolicyResult, has_rivals: bool) -> str:
        sentence = f"This log cannot tell what {self._name(best.name)} would have earned"
        if not self.losses and best.revenue.high > 0:
            high = best.revenue.high
            low = number(best.revenue.low, digits_for(high)) if best.revenue.low > 0 else "0"
            sentence += f": its revenue could be anything from {low} to {number(high)}"
        return (
            f"{sentence}. Nor can it tell which policy is best." if has_rivals else f"{sentence}."
        )

    def _causes(self) -> list[str]:
        """The gravest few. What withholds a verdict comes before all else."""
        effects = set[str]().union(*map(explained_by, self._codes))
        if "few_clicks" in self._codes:
            effects.add("uncertain_learning")
        warnings = [each for each in gravest_first(self.warnings) if each.code not in effects]
        return list(dict.fromkeys(filter(None, map(sentence_on, warnings))))[:_MOST_CAUSES]

    def _unserved(self) -> str:
        some = [each for each in self.policies if each.unserved > MAX_UNSERVED]
        first, *more = sorted(some, key=lambda each: -each.unserved)
        others = f" (the most of {len(more) + 1} that do)" if more else ""
        return (
            f"{self._name(first.name)} leaves {first.unserved:.0%} of arrivals unserved{others}, "
            "and those count as earning 0: see --default."
        )


def _in_figures(lead: Lead, sign: int) -> tuple[str, str]:
    """Its size and its interval, in percent where the other profit is surely above 0. A ``sign``
    that is shown is left to the verb."""
    plus = "-" if sign else "+"
    if lead.share is not None and is_bounded(lead.share):
        value, low, high = percents(lead.share.times(sign or 1), plus)
    else:
        amount = lead.amount.times(sign or 1)
        form = f"{plus}z,.{digits_for(max(amount.high, -amount.low))}f"
        value, low, high = (format(x, form) for x in (amount.value, amount.low, amount.high))
    return value, f"{low} to {high}"


def _any_of(rivals: Sequence[str], others: int) -> str:
    if len(rivals) > _MOST_NAMED:
        return f"{'any' if len(rivals) == others else len(rivals)} of the other {others} policies"
    return _joined(rivals, " or ")


def _joined(parts: Sequence[str], last: str) -> str:
    return last.join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _about(estimate: Estimate, first: bool) -> str:
    digits = digits_for(max(estimate.high, -estimate.low))
    value, low, high = (number(x, digits) for x in (estimate.value, estimate.low, estimate.high))
    return f"about {value} ({'95% interval ' if first else ''}{low} to {high})"


def _lift(lift: Estimate, pays: int) -> str:
    default = "giving everyone the default"
    if lift.low == lift.high == 0:
        return f"That is the same as {default}."
    if pays:
        return f"It {'gains' if pays > 0 else 'loses'} against {default}: the lift is {span(lift)}."
    return f"It is not shown to beat {default}: the lift is {span(lift)}."
