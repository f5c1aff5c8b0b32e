"""What a report says of its inputs: notes on how they were used, and warnings about Θ."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from replay.engine.tape import Tape
from replay.estimate.outcomes.row_model import other_teachers
from replay.estimate.results.assemble import Context
from replay.estimate.study import Study
from replay.evaluation.cases import Setup
from replay.evaluation.dataset import Dataset
from replay.evaluation.mix import mix_of
from replay.evaluation.problem_setup import forecast_note
from replay.evaluation.repeats import with_repeats
from replay.evaluation.request import Request
from replay.evaluation.timing import timing_notes
from replay.logs.budgets.terms import Budgets
from replay.logs.checks.hidden import UNTESTED
from replay.logs.inspection.ending import check_ending
from replay.logs.store.log import Log
from replay.policies.rules_sql import TableColumn
from replay.theta.display import fitting_notes
from replay.theta.model import Theta
from replay.utils.errors import Notice
from replay.utils.findings import found
from replay.utils.phrases import counted, each_of, first_few, listed
from ulwe import Limit
from ulwe.outcomes import COST

# Values that Θ has not seen call for no action while they are in under this share of the rows.
_RARE = 0.01


def context_of(
    request: Request, dataset: Dataset, budgets: Budgets, setup: Setup, from_table: bool
) -> Context:
    log, theta, study = dataset.log, dataset.theta, setup.study
    policies = [case.policy for case in study.cases]
    tree_features = {name for each in policies if each.rules for name in each.rules.features}
    warnings = [*dataset.warnings, *log.warnings, *check_ending(log), *budgets.warnings]
    if theta is not None:
        warnings += [*theta.warnings, *_unseen(log, theta, study.replayer.tape)]
    if log.carryover:
        warnings = with_repeats(warnings, study, log.carryover == "uneven")
    context = Context(
        rows=study.replayer.tape.rows,
        estimator=study.estimator.name,
        seed=int(study.seed),
        clip=study.estimator.clip if np.isfinite(study.estimator.clip) else None,
        types=theta.types if theta else ("everyone",),
        warnings=warnings,
        notes=[*log.notes, *budgets.notes, *_notes(dataset, study, setup.arrivals, from_table)],
        provenance=dataset.provenance(request.flags(budgets.default)),
        times=_times(dataset, study) if log.dated else None,
        by=setup.by,
        baseline=request.baseline,
        source=", ".join(log.sources),
        dialect=request.options.dialect,
        columns={name: TableColumn.of(log, name) for name in tree_features},
        categories=log.catalogue.categories(budgets.sheet.attributes if budgets.sheet else ()),
        fitted=setup.fitted,
        mix=mix_of(log, dataset.start),
    ).with_remarks_on(policies[: len(request.entries)])
    of_models = _model_notes(study, setup.window.finer_than_types)
    notes = [*context.notes, *setup.notes, *of_models, *timing_notes(study.replayer.updates)]
    return replace(context, notes=notes)


def _times(dataset: Dataset, study: Study) -> np.ndarray:
    """The local time at the start and at each mark."""
    steps = np.insert(study.traffic.marks - 1, 0, 0)
    rows = study.replayer.tape.column("row")[steps] if dataset.log.weighted else steps
    return dataset.log.times(dataset.start + rows).local


def _notes(dataset: Dataset, study: Study, arrivals: str, from_table: bool) -> Iterator[str]:
    log, theta, problem = dataset.log, dataset.theta, study.problems[0]
    if theta is None:
        also = ", for the benchmark too" if from_table else ""
        yield f"There is no history, so all customers are one type{also}."
    else:
        yield forecast_note(arrivals)
        yield from fitting_notes(theta)
    if log.has_rewards and not (theta and theta.rewards_for(log.resources)):
        yield "No history gives the size of rewards, so policies were told the window's mean one."
    known = theta.outcomes if theta else ()
    if COST in log.outcomes:
        yield "The log's own costs are counted, on top of any in the budgets."
    elif COST in known:
        yield "The history had logged costs. This log has no --cost, so none is counted."
    for name in (log.outcomes[k] for k in problem.weighed if log.outcomes[k] not in known):
        what = "the costs" if name == COST else f"the amounts of {name}"
        yield f"No history gives {what}, so policies were told the window's mean ones."
    limited = {limit.unit for limit in problem.limits} & set(log.outcomes) - {COST}
    if problem.default is not None and limited:
        yield (
            f"Limits on {listed(sorted(limited))} leave out the customers who get the default. The "
            "policies' totals count them."
        )
    yield from study.replayer.features.notes()
    if log.weighted:
        yield f"With their weights, the rows stand for {problem.horizon:,} arrivals."
    if log.unit and log.unit.name == "user":
        yield "Intervals go by user, and are for new users like these."
    elif log.unit:
        yield f"Intervals go by unit ({log.unit.name}), and are for new units like these."
    elif log.paged:
        yield "Intervals go by page."
    if (log.rows_per_user or 1) > 1 and (cause := _lack_of_histories(log)):
        yield f"Users repeat, but {cause}. {UNTESTED}"
    if (
        log.unit
        and not log.unit.is_period
        and "theta" in dataset.recipe
        and "scored" not in study.replayer.tape.columns
    ):
        yield (
            "If the history's model was fitted on these units, and they keep their resource, that "
            "flatters it."
        )
    silent = (study.traffic.reach - study.traffic.logged).sum(axis=0) / problem.horizon
    if shares := {
        repr(log.resources[k]): f"{silent[k]:.0%}" for k in np.flatnonzero(silent > _RARE)
    }:
        yield (
            f"The log is silent on {each_of(shares)} in that share of the replayed rows. Offers "
            "there are credited at their usual rates, in the benchmark too."
        )
    if dataset.start and any(not problem.limit_at(k).period for k in problem.limit_table.finite):
        yield (
            f"Limits without a period are for the last {log.rows - dataset.start:,} of the log's "
            f"{log.rows:,} rows. The rest are the history."
        )
    if any(limit.period for limit in problem.limits):
        yield f"Limits are renewed by the calendar in {log.calendar}."
    yield from dict.fromkeys(filter(None, map(_part_periods, problem.limits)))
    if from_table and log.paged:
        yield (
            "The benchmark estimates each slot's rates apart, so chance gives the slots different "
            "favourites. Its value is often a few percent high, and its interval allows for that."
        )
    if from_table and study.groups and study.groups.sampled:
        groups = len(study.groups.type)
        yield f"The benchmark plans on a sample of {groups:,} kinds of arrival."
    if from_table and study.groups and study.groups.merged:
        yield "The benchmark plans periods with like traffic together, so it may be slightly high."
    yield from study.estimator.notes


def _part_periods(limit: Limit) -> str | None:
    ends = zip(("first", "last") if limit.renewals else ("only",), limit.shares, strict=False)
    parts = [f"its {end} {limit.period} has {share:.0%}" for end, share in ends if share < 0.995]
    if not parts:
        return None
    return f"The window covers a {limit.period} in part, so {' and '.join(parts)} of the limit."


def _lack_of_histories(log: Log) -> str | None:
    """Why the log does not show what each user was offered, in order."""
    if log.weighted:
        return "a down-sampled log lacks most of what each was shown"
    if "impressions" in log.mapping:
        return "counts do not show what came first"
    if log.options.get("shuffle") and "time" not in log.options:
        return "shuffled rows do not show what came first"
    return None


def _model_notes(study: Study, finer_than_types: bool) -> list[str]:
    model, names = study.model, [c.policy.name for c in study.cases if c.policy.learns_features]
    if model.kinds:
        parts = {"rate": "clicks", "missed": "rewards without a click", "clicked": "rewards"}
        chosen = ", ".join(
            f"{kind} for {parts.get(part, part)}" for part, kind in model.kinds.items()
        )
        notes = [f"The outcome model reads each row's features: {chosen}."]
        if names and model.teaches:
            notes[0] += f" It teaches {listed(names)}, and what it misses could be learnt live."
        if names and model.teaches and not other_teachers(study.replayer.tape):
            notes.append(
                "The replay window is too long to measure that model's own error, so the interval "
                f"for {listed(names)} leaves most of it out. A shorter period would show it."
            )
        return notes
    if model.tested:
        note = "The features add nothing on held-out rows, so the outcome model goes by type."
        doubt = f" Effects too weak to show here would add to what {listed(names)} would earn."
        return [note + doubt if names else note]
    if finer_than_types and names:
        return [f"The outcome model goes by type, which may understate {listed(names)}."]
    return []


def _unseen(log: Log, theta: Theta, tape: Tape) -> list[Notice]:
    findings: list[Notice] = []
    known, logged = set(theta.resources), set(log.resources)
    turn_over = not log.catalogue.is_plain  # a new item then starts from what it shares with others
    if not turn_over and (new := [name for name in log.resources if name not in known]):
        message = f"The history never showed {listed(new)}, so wide guesses around the typical rate"
        findings.append(found("unseen_resource", f"{message} stand in. Fit on a newer log."))
    if not turn_over and (gone := [name for name in theta.resources if name not in logged]):
        message = f"This log never shows {listed(gone)}, which the history had, so no policy may"
        findings.append(
            found("absent_resource", f"{message} offer them. Check that this is intended.")
        )
    counts = [
        f"{name!r} ({counted(rows, 'row')})"
        for name, rows in zip(theta.features, tape.unseen, strict=True)
        if rows
    ]
    if counts and tape.unseen.sum() < _RARE * tape.rows:
        message = f"The history lacked some values of {first_few(counts, 3)}. They are in under"
        findings.append(
            found("unseen_values", f"{message} {_RARE:.0%} of the rows, so they matter little.")
        )
    elif counts:
        shown = first_few(counts, 10)
        message = f"The history lacked some values of {shown}. Those rows got the nearest"
        findings.append(
            found("unseen_values", f"{message} type. If they matter, fit on newer rows.")
        )
    return findings
