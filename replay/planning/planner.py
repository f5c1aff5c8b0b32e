"""From a log and two policies to a plan."""

from typing import Any

import numpy as np

from replay.estimate.results.guardrails import missed_in_words
from replay.estimate.results.summary import Summary
from replay.estimate.results.verdicts import over_baseline
from replay.evaluation.options import EvaluateOptions, PlanOptions
from replay.evaluation.pipeline import Analysed, analysed
from replay.evaluation.request import Request
from replay.planning.designs import AS_LOGGED, Situation, methods_in, rows_needed
from replay.planning.offers import Offers, arrivals_of
from replay.planning.plan import Plan
from replay.planning.results import Design
from replay.planning.variance import Dependence, Outlook
from replay.policies.resolve import Entry, entries_of, with_baseline
from replay.utils.errors import InputError
from replay.utils.files import write_text
from replay.utils.findings import as_reported
from replay.utils.phrases import shown
from ulwe import Problem

# The plot goes over these multiples of the lift that is sought.
_MULTIPLES = 0.25, 0.5, 1, 2, 4
# A change in how the log is collected must save more than this share to be recommended.
_WORTH_A_CHANGE = 0.2
_SMALLEST_LIFT, _LARGEST_LIFT = 1e-4, 10


def make_plan(log: Any, policy: Any, options: PlanOptions) -> Plan:
    detect, entries = _share(options.detect), _compared(policy, options.baseline)
    given = {k: v for k, v in options.given.items() if k != "detect"}
    if log is not None:
        given.pop("workspace", None)  # the log would replace the one that it holds
    evaluating = EvaluateOptions(**given | {"baseline": "none"})
    request = Request.of(log, {each.label: each.source for each in entries.values()}, evaluating)
    with analysed(request) as done:
        by_name = {each.name: each for each in done.analysis.summaries}
        plan = _plan(done, {role: by_name[each.label] for role, each in entries.items()}, detect)
    if options.json is not None:
        write_text(options.json, plan.to_json())
    if options.html is not None:
        plan.to_html(options.html)
    return plan


def _share(given: object) -> float:
    text = str(given).strip()
    try:
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = np.nan
    if not _SMALLEST_LIFT <= share <= _LARGEST_LIFT or (share >= 1 and not text.endswith("%")):
        raise InputError(f"--detect is {shown(given)}. Give a lift from 0.01% up, such as 3%.")
    return share


def _compared(policy: Any, baseline: Any) -> dict[str, Entry]:
    """The ``new`` and ``old`` policies, and the two that the other designs' costs come from."""
    new, *more = entries_of(policy)
    if more:
        raise InputError("A plan is for one policy and its baseline. Give one --policy.")
    entries, _ = with_baseline([new], "logged" if baseline is None else baseline)
    if len(entries) < 2:
        raise InputError(f"A plan needs another policy for {new.label} to beat. Set --baseline.")
    roles = {"new": new, "old": entries[1]}
    for name in ("logged", "uniform"):
        same = (each for each in entries if isinstance(each.source, str) and each.source == name)
        roles[name] = next(same, Entry(f"the design that is {name}", name))
    return roles


def _plan(done: Analysed, summaries: dict[str, Summary], detect: float) -> Plan:
    study, new, old = done.setup.study, summaries["new"], summaries["old"]
    tape = study.replayer.tape
    arrivals = arrivals_of(tape).sum()
    if old.profit.value <= 0:
        raise InputError(
            f"{old.name} earns nothing on this log, so a lift over it has no size. Choose another "
            "--baseline."
        )
    logged = Offers.of(study, new, old)
    offers = logged.with_missing("new", new, arrivals).with_missing("old", old, arrivals)
    if np.allclose(offers.new, offers.old):
        raise InputError(f"{new.name} and {old.name} make the same offers, so no log parts them.")

    situation = _situation(done, summaries, arrivals)
    is_whole = offers is logged
    is_plain = situation.are_rules and not (situation.unit or situation.has_limits)
    difference = new.profit.minus(old.profit) if is_whole and not is_plain else None
    dependence = Dependence.of(logged, tape, difference)
    methods, rows = list(methods_in(situation)), {}
    rows_per_unit = arrivals / (len(np.unique(tape.column("unit"))) or arrivals)
    for lift in (detect * each for each in _MULTIPLES):
        lead = lift * situation.profits["old"]
        outlook = Outlook.of(offers, dependence, lead)
        rows[lift] = [rows_needed(x.variance(outlook), lead, rows_per_unit) for x in methods]

    per_day, designs = _rows_per_day(done, arrivals), []
    for index, method in enumerate(methods):
        needed = rows[detect][index]
        designs.append(
            Design(
                name=method.name,
                rows=needed,
                days=needed / per_day if needed and per_day else None,
                cost=needed and float(needed * method.loss),
                how=method.how,
                rows_by_lift={lift: each[index] for lift, each in rows.items()},
            )
        )
    return Plan(
        policy=new.name,
        baseline=old.name,
        detect=detect,
        designs=tuple(designs),
        recommended=_recommended(designs, detect * situation.profits["old"]),
        over_baseline=over_baseline(new, old) if is_whole else None,
        rows_per_day=per_day,
        notes=(*_misses(study.problems[0], new, old), *_notes(situation, is_whole, rows_per_unit)),
        warnings=tuple(as_reported(done.context.warnings)),
    )


def _situation(done: Analysed, summaries: dict[str, Summary], arrivals: float) -> Situation:
    study, log = done.setup.study, done.dataset.log
    names = summaries["new"].name, summaries["old"].name
    policies = [case.policy for case in study.cases if case.policy.name in names]
    never_draws = study.replayer.tape.never_explored
    are_rules = not (done.setup.fitted.keys() & names) and all(
        never_draws if each.on_policy else each.steady and not each.rules for each in policies
    )
    problem, unit = study.problems[0], None
    if study.replayer.tape.units:
        unit = log.unit.name if log.unit else "page"
    return Situation(
        profits={role: each.profit.value / arrivals for role, each in summaries.items()},
        unit=unit,
        are_rules=are_rules,
        learns=any(each.learns for each in policies),
        has_logged=any(each.on_policy for each in policies),
        has_limits=bool(len(problem.limit_table.finite) or problem.caps),
    )


def _rows_per_day(done: Analysed, arrivals: float) -> float | None:
    log = done.dataset.log
    if not log.dated:
        return None
    first, last = log.times(np.array([done.dataset.start, log.rows - 1])).local
    days = (last - first) / np.timedelta64(1, "D")
    return float(arrivals / days) if days > 0 else None


def _recommended(designs: list[Design], lead: float) -> str:
    """The one that gives up least. Every row of waiting also forgoes the lift, at even odds that it
    is there."""

    def given_up(design: Design) -> float:
        if design.rows is None or design.cost is None:
            return np.inf
        whole = max(design.cost, 0.0) + design.rows * lead / 2
        return whole * (1 - _WORTH_A_CHANGE) if design.name == AS_LOGGED else whole

    return min(designs, key=given_up).name


def _misses(problem: Problem, *summaries: Summary) -> list[str]:
    return [
        f"{each.name} misses the minimum for {words}, so it cannot win, however long the log."
        for each in summaries
        if (words := missed_in_words(each, problem))
    ]


def _notes(situation: Situation, is_whole: bool, rows_per_unit: float) -> list[str]:
    notes = []
    if not is_whole:
        notes.append(
            "The logging policy never makes some of these offers, so more of the same log cannot "
            "tell. The costs there are the outcome model's guess."
        )
    if situation.unit:
        notes.append(
            f"The rows must come from new units ({situation.unit}), of about "
            f"{rows_per_unit:,.1f} rows each. More rows of the same ones tell less."
        )
    if situation.learns:
        notes.append(
            "A learner must earn the lift on the new log, and a short one teaches it less."
        )
    if situation.has_limits:
        notes.append("The limits are taken to grow in step with the rows.")
    return notes
