"""Every warning, gravest first, and the one rule for what withholds a verdict.

A check that finds a doubt raises a ``Notice``. One that finds a comparison unsound raises an
``Objection``, and no verdict, gain in lift or "enough" is then given for the pairs that it covers.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeVar

from replay.utils.errors import Notice

AnyNotice = TypeVar("AnyNotice", bound=Notice)

_THIN = "The evidence is thin: read the warnings before you act."
#: What a report's answer says of each, if anything. Codes that are not listed come last.
CAUSES = {
    "rates_as_probabilities": (
        "A table that looks like click rates was read as the chances of offering. If it holds "
        "rates, give it as rates:file=PATH or replay.Rates(...)."
    ),
    "no_offers": "A policy makes no offer at all: read the warnings.",
    "stale_workspace": "The log has changed since it was loaded, and this is about the old rows.",
    "total_row": "A row seems to add up the others, which would double these figures.",
    "outcome_counts": "The table may be grouped by outcome, and then most clicks are missed.",
    "query_order": "--query may have changed the order of the rows: end it with ORDER BY.",
    "grouped_rows": "The order of the log's rows does not look like time: see --shuffle.",
    "ignored_time": "The mix of offers changes by date, and the dates were not used: see --time.",
    "late_feature": "A feature seems to be recorded after the choice: read the warnings.",
    "censored_outcomes": "The newest rows have not had time for their outcomes: read the warnings.",
    "carryover": "Earlier offers or clicks change later ones here, so the figures may be far off.",
    "odd_pages": "Some of the pages do not look like real ones: see --page.",
    "slates": "The log looks like pages, and a policy may fill a page with one resource: see "
    "--page.",
    "empty_slots": "A rule repeats itself on a page, and so loses slots: read the warnings.",
    "uncounted_cost": "The log has a column of costs that was not taken off: see --cost.",
    "unlogged_offers": "The log is silent on some of these offers, which were not measured.",
    "dropped_by_outcome": "Rows were dropped by their outcome, which may bias this.",
    "theta_saw_log": "The history's model saw these rows, which flatters policies that use it.",
    "few_clicks": _THIN,
    "propensity_mismatch": "The propensities look wrong: read the warnings before you act.",
    "no_support": "The log does not back all of these offers: read the warnings before you act.",
    "few_users": _THIN,
    "low_effective_sample": _THIN,
    "impossible_estimate": "The propensities look wrong: read the warnings before you act.",
    "repeated_users": "Rows seem to repeat users, so the intervals may be too narrow: see --user.",
    "biased_estimator": "This estimator is biased here: use dr.",
    "uncertain_learning": "The log cannot pin down what a learner would learn: read the warnings.",
    "heavy_rewards": "A few large amounts carry the estimate.",
    "uncertain_limits": "The log cannot show when the renewed limits run out: read the warnings.",
    "winner_loses_segment": "The best policy loses in some segments: read the warnings.",
    "attributed_clicks": "Clicks are credited by a rule, which may not be what caused them.",
    "repeat_exposures": "Each user counts once, by their first impression.",
    "estimated_propensities": "This assumes that the estimated propensities are right.",
    "unserved_arrivals": "",
    "leaking_feature": "See the warning on features that give away the click.",
}
#: What it says instead where the warning withholds nothing.
MENDED = {"censored_outcomes": "The newest rows were left out, as their outcomes were not in yet."}
#: Warnings that follow from another, and whose own advice would then mislead.
EFFECTS = {
    "grouped_rows": {"unlogged_offers", "no_support", "propensity_mismatch", "drifting_rates"},
    "late_feature": {"no_support", "propensity_mismatch", "repeated_users"},
    "censored_outcomes": {"drifting_rates"},
    "carryover": {"drifting_rates"},
    "unlogged_offers": {"resource_absent"},
}


@dataclass(frozen=True)
class Objection(Notice):
    """It covers every pair with one of the ``policies``, and the ``pairs``. With neither, all."""

    policies: frozenset[str] = frozenset()
    pairs: frozenset[frozenset[str]] = frozenset()

    def covers(self, first: str, second: str) -> bool:
        if not self.policies and not self.pairs:
            return True
        return bool(self.policies & {first, second}) or frozenset([first, second]) in self.pairs


def withheld_by(warnings: Iterable[Notice], first: str, second: str) -> str | None:
    """The code of the gravest objection to a verdict between these two policies."""
    objections = (each for each in gravest_first(warnings) if isinstance(each, Objection))
    return next((each.code for each in objections if each.covers(first, second)), None)


def gravest_first(warnings: Iterable[AnyNotice]) -> list[AnyNotice]:
    ranks = {code: rank for rank, code in enumerate(CAUSES)}
    return sorted(warnings, key=lambda each: ranks.get(each.code, len(ranks)))


def sentence_on(warning: Notice) -> str:
    mended = None if isinstance(warning, Objection) else MENDED.get(warning.code)
    return mended or CAUSES.get(warning.code, "")


def as_reported(warnings: Iterable[Notice]) -> list[Notice]:
    return [Notice(each.code, each.message) for each in gravest_first(warnings)]
