"""One evaluation: load, fit, replay, estimate, report."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from replay.estimate.results.analysis import Analysis, analyse
from replay.estimate.results.assemble import Context, assemble
from replay.estimate.study import Study
from replay.evaluation.cases import Setup, require_suited, set_up
from replay.evaluation.context import context_of
from replay.evaluation.dataset import Dataset, load
from replay.evaluation.loading import fit_options_of
from replay.evaluation.mix import worth_of_shift
from replay.evaluation.request import Request, outputs_of
from replay.evaluation.terms import asking_about_budgets_too, terms_for
from replay.execution.cores import jobs_or_cores
from replay.execution.execute import Workers, executing
from replay.logs.store.workspace import Workspace
from replay.report.earlier import beside
from replay.report.gate import require
from replay.report.report import Report, save
from replay.utils import defaults
from replay.utils.errors import InputError, Notice
from replay.utils.files import check_outputs
from replay.utils.progress import Progress


class Analysed(NamedTuple):
    workspace: Workspace
    dataset: Dataset
    setup: Setup
    analysis: Analysis
    context: Context


@contextmanager
def analysed(request: Request) -> Iterator[Analysed]:
    """The study's files last as long as the block."""
    options, progress = request.options, Progress(request.options.progress)
    workers = Workers(jobs_or_cores(options.jobs), options.scheduler)
    with _workspace_for(request) as workspace:
        # Load
        with asking_about_budgets_too(options.budgets, options.default):
            dataset = _loaded(request, workspace, progress)
        require_suited(dataset.log, request)
        budgets = terms_for(dataset.log, options.budgets, options.default)

        # Fit Θ, and then the outcome model. Jobs use the cores: threads inside BLAS would only
        # fight them, and reorder sums.
        dataset = _with_theta(dataset, request, progress)
        with progress.announcing_compilation(), threadpool_limits(1):
            with progress.waiting("Fitting models"):
                setup = set_up(request, dataset, budgets, workspace.scratch, workers.jobs)
            study, compared = setup.study, len(request.entries)

            # Replay and estimate, in turns, until each interval has settled
            with executing(study, workers, workspace.checkpoints, progress) as compute:
                analysis = analyse(
                    study, compute, compared, options.replicates, setup.swept, options.benchmark
                )

        context = context_of(request, dataset, budgets, setup, analysis.benchmarks.from_table)
        if _is_a_launch(request, study):
            analysis = replace(analysis, warnings=_but_of_propensities(analysis.warnings))
            context = replace(context, warnings=_but_of_propensities(context.warnings))
        yield Analysed(workspace, dataset, setup, analysis, context)


def run_evaluation(request: Request) -> Report:
    options = request.options
    with analysed(request) as (workspace, dataset, setup, analysis, context):
        study = setup.study
        report = assemble(analysis, context)
        if request.earlier is not None:
            logged = next((each.label for each in request.entries if each.is_logged), None)
            shift = worth_of_shift(
                request.earlier.mix, dataset.log, dataset.start, study.problems[0]
            )
            report = beside(report, request.earlier, logged, shift)
        if options.trace is not None:
            from replay.evaluation.trace import write_trace

            write_trace(study, len(request.entries), dataset, options.trace)
        save(report, options.json, options.html)
        if request.source is not None:
            dataset.commit(workspace)
    if request.required is not None:
        require(report, request.required)
    return report


def _is_a_launch(request: Request, study: Study) -> bool:
    """Whether a log that never explored is asked only what it earned itself."""
    only_logged = all(each.is_logged for each in request.entries)
    return only_logged and study.replayer.tape.never_explored and study.problems[0].default is None


def _but_of_propensities(warnings: Sequence[Notice]) -> list[Notice]:
    return [each for each in warnings if each.code != "propensity_mismatch"]


@contextmanager
def _workspace_for(request: Request) -> Iterator[Workspace]:
    with ExitStack() as stack:
        folder = request.options.workspace
        if folder is None and request.source is not None:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="replay-"))
        yield stack.enter_context(Workspace(folder or defaults.WORKSPACE))


def _loaded(request: Request, workspace: Workspace, progress: Progress) -> Dataset:
    """The log that was named, as yet without Θ, or else the workspace's with its own."""
    if request.source is None:
        dataset = Dataset.reopen(workspace, request.reading.keep, progress)
        check_outputs(outputs_of(request.options), dataset.log.sources)
        return dataset
    log = load(workspace, request.source, request.reading, progress, request.theta)
    return Dataset(log, None, 0, {"history": request.options.history})


def _with_theta(dataset: Dataset, request: Request, progress: Progress) -> Dataset:
    options, history = request.options, dataset.recipe["history"]
    if request.theta is not None:
        given = Dataset.under(request.theta, options.theta, dataset.log, history)
        dataset = replace(given, warnings=dataset.warnings + given.warnings)
    elif request.source is not None:
        share = defaults.HISTORY if history is None else history
        dataset = Dataset.fit(dataset.log, share, fit_options_of(options), options.seed, progress)
    if dataset.start >= dataset.log.rows:
        raise InputError(
            "The history window takes the whole log, so no row is left to replay. Lower "
            "--history, or give another log with --theta."
        )
    return dataset
