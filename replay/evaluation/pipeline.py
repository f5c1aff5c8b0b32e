"""One evaluation: a log, Θ, budgets and policies in, a report out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from replay.engine.replayer import Replayer
from replay.engine.tape import record
from replay.engine.traffic import survey
from replay.estimate.analysis import analyse
from replay.estimate.assemble import assemble
from replay.estimate.estimators import Estimator
from replay.estimate.study import Case, Study
from replay.evaluation.context import context_of
from replay.evaluation.dataset import Dataset
from replay.evaluation.problem_setup import problem_of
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
from replay.theta.model import Theta
from replay.utils.errors import InputError, require_whole
from replay.utils.files import PathLike
from replay.utils.phrases import listed
from replay.utils.progress import Progress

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

    problems = [problem_of(log, start, tape, traffic, theta, inputs.budgets, settings.arrivals)]
    cases = [Case(resolve(entry), 0) for entry in entries]
    swept = settings.sweep.extend(entries, resolve, problems, cases) if settings.sweep else []
    shown = FeatureRows()
    if not all(named.compiled for named, _ in cases):
        shown = FeatureRows(features(), np.array(tape.column("row")) if log.weighted else None)
    replayer, runs = Replayer(tape, traffic.marks, shown), (settings.replicates, settings.seed)
    study = Study.of(replayer, settings.estimator, traffic, problems, cases, *runs)
    # Jobs use the cores. Threads inside BLAS would only fight them, and reorder sums.
    with threadpool_limits(1):
        results = execute(study, settings.jobs, settings.scheduler, checkpoints, progress)
    analysis = analyse(study, results, len(entries), swept)
    if settings.trace is not None:
        from replay.evaluation.trace import write_trace

        write_trace(study, len(entries), inputs.dataset, settings.trace)
    return assemble(
        analysis,
        context_of(inputs.dataset, inputs.budgets, study, settings.arrivals, inputs.provenance),
    )


def read_features(log: Rows, start: int) -> pl.DataFrame:
    return pl.concat(batch.features for batch in stream(log, start, log.rows, list(log.features)))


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
