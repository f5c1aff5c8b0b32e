"""One evaluation: a log, Θ, budgets and policies in, a report out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
from threadpoolctl import threadpool_limits

from replay.engine.tape import record
from replay.engine.traffic import survey
from replay.estimate.results.analysis import analyse
from replay.estimate.results.assemble import assemble
from replay.estimate.study import PRODUCTION, Case
from replay.evaluation.breakdown import bins_of
from replay.evaluation.context import context_of, model_notes
from replay.evaluation.dataset import Dataset
from replay.evaluation.problem_setup import forecast_source, problem_of, without_limits
from replay.evaluation.repeats import with_repeats
from replay.evaluation.scope import scope_of
from replay.evaluation.silent_rows import silence_of
from replay.evaluation.study_setup import Method, ReplayWindow, study_of
from replay.evaluation.sweep import Sweep
from replay.evaluation.timing import timing_notes
from replay.execution.execute import Workers, execute
from replay.logs.budgets.terms import Budgets
from replay.logs.store.log import Log
from replay.policies.resolve import Entry
from replay.policies.rules_sql import TableColumn
from replay.report.plot_data import Provenance
from replay.report.report import Report
from replay.theta.model import Theta
from replay.utils.arguments import BenchmarkChoice, Dialect
from replay.utils.errors import InputError, require_choice
from replay.utils.files import PathLike
from replay.utils.phrases import listed
from replay.utils.progress import Progress
from ulwe import Problem

MAX_CELLS = 100_000


@dataclass(frozen=True)
class Settings:
    """The options of an evaluation, checked."""

    method: Method
    arrivals: str | None = None
    sweep: Sweep | None = None
    workers: Workers = field(default_factory=Workers)
    trace: PathLike | None = None
    by: str | None = None
    benchmark: BenchmarkChoice = "auto"
    baseline: str | None = None
    dialect: Dialect = "duckdb"

    def __post_init__(self) -> None:
        forecast_source(self.arrivals, has_history=True)
        require_choice("--benchmark", self.benchmark, get_args(BenchmarkChoice))
        require_choice("--dialect", self.dialect, get_args(Dialect))


@dataclass(frozen=True)
class Inputs:
    dataset: Dataset
    budgets: Budgets
    provenance: Provenance
    #: The log as the user gave it.
    source: Any = None


def run_evaluation(
    inputs: Inputs,
    entries: Sequence[Entry],
    settings: Settings,
    scratch: Path,
    checkpoints: Path,
    progress: Progress,
) -> Report:
    log, start, theta = inputs.dataset.log, inputs.dataset.start, inputs.dataset.theta
    arrivals = forecast_source(settings.arrivals, theta is not None)
    _check_fit(log, theta)
    _check_caps(log, inputs.budgets)
    by = (
        None if settings.by is None else bins_of(log, start, settings.by, settings.method.estimator)
    )
    cases = [Case(entry.resolve(), 0) for entry in entries]
    held_out = not all(entry.ignores_history for entry in entries)
    tape = record(log, start, theta, scratch, by, silence_of(log, inputs.budgets, start), held_out)
    scope = scope_of(log, inputs.budgets.default, settings.method.seed, inputs.source)
    recorded = ReplayWindow(log, start, theta, tape, traffic := survey(tape), scratch, scope)
    problems = [problem_of(log, start, tape, traffic, theta, inputs.budgets, arrivals)]
    swept = settings.sweep.extend(entries, problems, cases) if settings.sweep else []
    _add_production(entries, settings.baseline, problems, cases)
    # Jobs use the cores. Threads inside BLAS would only fight them, and reorder sums.
    with progress.announcing_compilation(), threadpool_limits(1):
        with progress.waiting("Fitting models"):
            study, notes = study_of(
                recorded, problems, cases, settings.method, settings.workers.jobs
            )
        results = execute(study, settings.workers, checkpoints, progress)
        analysis = analyse(study, results, len(entries), swept, settings.benchmark)
    if settings.trace is not None:
        from replay.evaluation.trace import write_trace

        write_trace(study, len(entries), inputs.dataset, settings.trace)
    kind = analysis.benchmarks.kind
    context = context_of(inputs.dataset, inputs.budgets, study, arrivals, kind, inputs.provenance)
    notes += model_notes(study, recorded.finer_than_types) + timing_notes(study.replayer.updates)
    context = context.with_remarks_on([case.policy for case in study.cases[: len(entries)]])
    context = replace(context, notes=[*context.notes, *notes], by=by, baseline=settings.baseline)
    trees = [case.policy.rules for case in study.cases if case.policy.rules]
    read = {name for rules in trees for name in rules.features}
    columns = {name: TableColumn.of(log, name) for name in read}
    context = replace(context, dialect=settings.dialect, columns=columns)
    if log.carryover:
        warnings = with_repeats(context.warnings, study, log.carryover == "uneven")
        context = replace(context, warnings=warnings)
    return assemble(analysis, context)


def _add_production(
    entries: Sequence[Entry], baseline: str | None, problems: list[Problem], cases: list[Case]
) -> None:
    """Append ``logged`` as it really ran, if it is the baseline and limits could hold it back."""
    problem = problems[0]
    capped = any(each.per == "user" for each in problem.caps)
    if not (capped or np.isfinite(problem.limit_table.capacity).any()):
        return
    for entry, case in zip(entries, cases, strict=False):
        if entry.is_logged and entry.label == baseline:
            problems.append(without_limits(problem))
            cases.append(Case(replace(case.policy, name=PRODUCTION), len(problems) - 1))
            return


def _check_caps(log: Log, budgets: Budgets) -> None:
    if budgets.caps and not log.rows_per_user:
        raise InputError(
            "The budgets have a cap for each user, but the log has no users. Name their column "
            "with --user. If nobody comes twice, remove the cap."
        )
    if budgets.caps and log.weighted:
        raise InputError(
            "A cap for each user needs all of a user's impressions, and this log is down-sampled. "
            "Keep a random share of the users, with all of their rows."
        )


def _check_fit(log: Log, theta: Theta | None) -> None:
    if theta is None:
        return
    theta.require_features(list(log.features), "this log")
    if not set(log.resources) & set(theta.resources):
        raise InputError(
            f"Θ knows the resources {listed(theta.resources)}, and this log has none of them. "
            "Check --action, or fit Θ on a log like this one."
        )
    if len(theta.types) * len(log.resources) > MAX_CELLS:
        raise InputError(
            f"{len(theta.types)} types times {len(log.resources)} resources is more than "
            f"{MAX_CELLS:,} pairs. Fit Θ with fewer --types."
        )
