"""One evaluation: a log, Θ, budgets and policies in, a report out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from replay.engine.replayer import Replayer, acceptance_of
from replay.engine.tape import Tape, record
from replay.engine.traffic import Traffic, survey
from replay.estimate.analysis import analyse
from replay.estimate.assemble import Context, assemble
from replay.estimate.estimators import Estimator
from replay.estimate.outcome_table import Evidence
from replay.estimate.study import Case, Study, fold_key
from replay.evaluation.dataset import Dataset
from replay.evaluation.sweep import Sweep
from replay.execution.execute import execute
from replay.logs.budgets.terms import Budgets
from replay.logs.store.log import Log
from replay.logs.store.stream import Rows, stream
from replay.policies.choices import Window
from replay.policies.feature_rows import FeatureRows
from replay.policies.resolve import Entry
from replay.report.plot_data import Provenance
from replay.report.report import Report
from replay.theta.display import sampling_note
from replay.theta.model import Theta
from replay.utils.errors import InputError, Notice, require_whole
from replay.utils.files import PathLike
from replay.utils.phrases import counted, first_few, listed
from replay.utils.progress import Progress
from ulwe import Problem

MAX_CELLS = 100_000


@dataclass(frozen=True)
class Settings:
    """The options of an evaluation, checked."""

    estimator: Estimator
    replicates: int
    seed: int
    arrivals: str = "replay"
    sweep: Sweep | None = None
    jobs: int = 1
    scheduler: str | None = None
    trace: PathLike | None = None

    def __post_init__(self) -> None:
        require_whole("--replicates", self.replicates, 2, 100_000)
        if self.arrivals not in ("replay", "history"):
            raise InputError(f"--arrivals is {self.arrivals!r}. It must be replay or history.")


@dataclass(frozen=True)
class Inputs:
    dataset: Dataset
    budgets: Budgets
    provenance: Provenance


def run_evaluation(
    inputs: Inputs,
    entries: Sequence[Entry],
    settings: Settings,
    scratch: Path,
    checkpoints: Path,
    progress: Progress,
) -> Report:
    log, start, theta = inputs.dataset.log, inputs.dataset.start, inputs.dataset.theta
    _check_fit(log, theta, settings)
    tape = record(log, start, theta, scratch)
    traffic = survey(tape)

    @cache
    def features() -> pl.DataFrame:
        return read_features(log, start)

    @cache
    def window() -> Window:
        rows = np.concatenate([batch.source_row for batch in stream(log, start, log.rows)])
        steps, ordered = tape.rows_of(), "features" in log.options
        return Window(log.resources, rows[steps], log.source_rows, steps, features, ordered)

    def resolve(entry: Entry) -> Any:
        return entry.resolve(window)

    problems = [problem_of(log, tape, traffic, theta, inputs.budgets, settings.arrivals)]
    cases = [Case(resolve(entry), 0) for entry in entries]
    swept = settings.sweep.extend(entries, resolve, problems, cases) if settings.sweep else []
    shown = FeatureRows()
    if not all(named.compiled for named, _ in cases):
        shown = FeatureRows(features(), np.array(tape.column("row")) if log.weighted else None)
    study = study_of(tape, traffic, problems, cases, settings, shown)
    # Jobs use the cores. Threads inside BLAS would only fight them, and reorder sums.
    with threadpool_limits(1):
        results = execute(study, settings.jobs, settings.scheduler, checkpoints, progress)
    analysis = analyse(study, results, len(entries), swept)
    if settings.trace is not None:
        from replay.evaluation.trace import write_trace

        write_trace(study, len(entries), settings.trace)
    return assemble(analysis, _context(inputs, study, settings))


def read_features(log: Rows, start: int) -> pl.DataFrame:
    return pl.concat(batch.features for batch in stream(log, start, log.rows, list(log.features)))


def problem_of(
    log: Rows, tape: Tape, traffic: Traffic, theta: Theta | None, budgets: Budgets, arrivals: str
) -> Problem:
    return Problem(
        resources=log.resources,
        revenue=budgets.revenue,
        capacity=budgets.capacity,
        horizon=tape.steps,
        arrivals=theta.shares * tape.steps if theta and arrivals == "history" else traffic.arrivals,
        candidates=theta.candidates_for(log.resources) if theta else None,
        impressions=budgets.impressions,
        eligible=traffic.eligible,
    )


def study_of(
    tape: Tape,
    traffic: Traffic,
    problems: list[Problem],
    cases: list[Case],
    settings: Settings,
    features: FeatureRows,
) -> Study:
    acceptance = acceptance_of(tape, settings.estimator)
    replayer = Replayer(tape, traffic.marks, settings.estimator, acceptance, features)
    evidence = Evidence.gather(tape, traffic, fold_key(settings.seed))
    return Study(replayer, traffic, evidence, problems, cases, settings.replicates, settings.seed)


def _check_fit(log: Log, theta: Theta | None, settings: Settings) -> None:
    if theta is None:
        if settings.arrivals == "history":
            raise InputError("--arrivals history needs a history window. Raise --history above 0.")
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


def _context(inputs: Inputs, study: Study, settings: Settings) -> Context:
    log, theta, tape = inputs.dataset.log, inputs.dataset.theta, study.replayer.tape
    notes = [*log.notes, *inputs.budgets.notes]
    warnings = [*log.warnings, *inputs.budgets.warnings]
    if theta is None:
        notes.append("There is no Θ, so all customers are one type, for the benchmark too.")
    else:
        source = "replay window's totals" if settings.arrivals == "replay" else "history's shares"
        notes += [f"Policies were told the arrivals by type (λ) from the {source}."]
        notes += sampling_note(theta)
        warnings += [*theta.warnings, *_unseen(log, theta, tape), *_seen(inputs.dataset, theta)]
    notes += study.replayer.features.notes()
    if log.weighted:
        notes.append(f"With their weights, the rows stand for {tape.steps:,} arrivals.")
    if study.traffic.groups.sampled:
        groups = len(study.traffic.groups.type)
        notes.append(f"The benchmark plans on a sample of {groups:,} sets of eligible resources.")
    if settings.estimator.name == "switch-dr":
        notes.append(
            f"switch-dr used the pooled rates above weight {settings.estimator.threshold:g}."
        )
    clip = settings.estimator.clip
    return Context(
        rows=tape.rows,
        estimator=settings.estimator.name,
        seed=int(settings.seed),
        clip=clip if np.isfinite(clip) else None,
        types=theta.types if theta else ("everyone",),
        warnings=warnings,
        notes=notes,
        provenance=inputs.provenance,
    )


def _seen(dataset: Dataset, theta: Theta) -> list[Notice]:
    if "theta" not in dataset.recipe or (rows := theta.rows_seen(dataset.log)) <= dataset.start:
        return []
    message = (
        f"Θ was fitted on the first {counted(rows, 'row')} of this log, so policies that use it "
        "are scored on clicks that they know. Skip those rows with --history, or give a later log."
    )
    return [Notice("theta_saw_log", message)]


def _unseen(log: Log, theta: Theta, tape: Tape) -> list[Notice]:
    found = []
    if new := [name for name in log.resources if name not in theta.resources]:
        message = f"Θ has not seen {listed(new)}, so wide candidates around the typical rate"
        found.append(Notice("unseen_resource", f"{message} stand in. Fit Θ on a newer log."))
    if gone := [name for name in theta.resources if name not in log.resources]:
        message = f"This log never shows {listed(gone)}, which Θ knows, so no policy may offer"
        found.append(Notice("absent_resource", f"{message} them. Check that this is intended."))
    counts = [
        f"{name!r} ({counted(rows, 'row')})"
        for name, rows in zip(theta.features, tape.unseen, strict=True)
        if rows
    ]
    if counts:
        shown = first_few(counts, 10)
        message = f"Θ has not seen some values of {shown}. Those rows got the nearest"
        found.append(
            Notice("unseen_values", f"{message} type. If they matter, fit Θ on newer rows.")
        )
    return found
