"""``fit_theta`` and ``evaluate``: the commands of the same names, for Python."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from numbers import Real
from typing import Any, Unpack

from replay.evaluation.dataset import Dataset, load
from replay.evaluation.provenance import spelled
from replay.execution.helper import Helper, jobs_or_cores
from replay.logs.keywords import LogKeywords, takes_log_keywords
from replay.logs.options import LogOptions
from replay.logs.store.workspace import Workspace
from replay.report.report import Report, save
from replay.theta.fit_options import FitOptions
from replay.theta.model import Theta
from replay.utils import defaults
from replay.utils.arguments import (
    Arrivals,
    BenchmarkChoice,
    Dialect,
    Duration,
    OutcomeModel,
    Policies,
    Source,
)
from replay.utils.errors import InputError, require_whole
from replay.utils.files import PathLike, check_outputs
from replay.utils.findings import gravest_first
from replay.utils.progress import Progress


@takes_log_keywords
def fit_theta(
    log: Source,
    *,
    history: float = defaults.HISTORY,
    degree: int = defaults.DEGREE,
    candidates: int = defaults.CANDIDATES,
    types: int | None = None,
    output: PathLike | None = None,
    seed: int = 0,
    workspace: PathLike = defaults.WORKSPACE,
    progress: bool = False,
    **log_options: Unpack[LogKeywords],
) -> Theta:
    """Load ``log``, fit Θ on its history window, and keep both in the workspace.

    Args:
        log: A file, folder or glob, a list of those, or a polars, pandas or Arrow table.
        history: The first share of the log, which fits Θ and is never scored. It may be 1.
        degree: The degree of the polynomial in the features, from 1 to 4.
        candidates: How many click models to draw for each resource, up to 256.
        types: The most customer types, up to 256. By default, as many as the clicks support.
        output: A file to write Θ to as well.
        seed: The seed for all randomness.
        workspace: The folder that keeps the log and Θ, where ``evaluate()`` finds them.
        progress: Whether to print what the command does to stderr.
        **log_options: How to read the log. See ``replay.LogKeywords``.

    Returns:
        The fitted Θ, with any doubts about it in its ``warnings``.

    Raises:
        InputError: If the log or an option is invalid, or the workspace is in use. The workspace
            then keeps its last good log.
        TypeError: If a keyword is unknown.

    Example:
        >>> import replay
        >>> theta = replay.fit_theta("sample_data/logs.parquet", features=["device"])
        >>> theta.types
        ('device=desktop', 'device=mobile')
    """
    fitting, reporter = FitOptions(degree, candidates, types), Progress(progress)
    options = _log_options(log_options, seed)
    if not isinstance(history, Real) or not 0 < history <= 1:
        raise InputError(f"--history is {history!r}. It must be above 0 and at most 1.")
    check_outputs([output], _paths(log, *log_options.values()))
    with Workspace(workspace) as space:
        loaded = load(space, log, options, reporter)
        for warning in gravest_first(loaded.warnings):
            reporter.warn(warning)
        for note in loaded.notes:
            reporter.say(note)
        dataset = Dataset.fit(loaded, history, fitting, seed, reporter)
        assert dataset.theta is not None
        if output is not None:
            dataset.theta.save(output)
        dataset.commit(space)
    return dataset.theta


@takes_log_keywords
def evaluate(
    log: Source | None = None,
    policies: Policies = ("ulwe",),
    *,
    budgets: Source | None = None,
    default: str | None = None,
    theta: Theta | PathLike | None = None,
    estimator: str = defaults.ESTIMATOR,
    clip: float | None = None,
    outcome_model: OutcomeModel = defaults.OUTCOME_MODEL,
    benchmark: BenchmarkChoice = "auto",
    baseline: str | None = None,
    against: Report | PathLike | None = None,
    update_every: int | Duration | None = None,
    delay: Duration | None = None,
    replicates: int = defaults.REPLICATES,
    arrivals: Arrivals | None = None,
    sweep: str | Mapping[str, Sequence[float | str]] | None = None,
    by: str | None = None,
    dialect: Dialect = "duckdb",
    history: float | None = None,
    degree: int | None = None,
    candidates: int | None = None,
    types: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    json: PathLike | None = None,
    html: PathLike | None = None,
    trace: PathLike | None = None,
    seed: int = 0,
    workspace: PathLike | None = None,
    progress: bool = False,
    **log_options: Unpack[LogKeywords],
) -> Report:
    """Estimate what each of ``policies`` would have earned on ``log`` under ``budgets``.

    Args:
        log: A file, folder or glob, a list of those, or a polars, pandas or Arrow table. Left out,
            it is the log that the workspace holds, with its Θ.
        policies: One policy, a list, or a mapping from names. Each is text such as ``"ulwe"``,
            ``"rates:prefix=p_"``, ``"sql:EXPRESSION"`` or ``"mine.py:Mine"``; a model's
            predictions, as ``Rates`` or ``Scores``; a function from a polars frame of features to
            choices or probabilities, a table of those, or a fitted classifier; or an object with
            ``start``, ``choose`` and ``learn``.
        budgets: A file or table with the revenue, costs and limits of each ``resource``, for the
            replay window. By default, a click earns 1 and nothing is limited.
        default: The resource that a customer gets when offered nothing else. By default it is the
            one called ``none``. Without one, such customers earn 0.
        theta: A Θ that was fitted earlier on other rows, or its file. All of ``log`` is then
            replayed, but for the rows that Θ saw or that ``history`` skips.
        estimator: How a policy is credited: ``"dr"``, ``"ips"``, ``"snips"``, ``"dm"``,
            ``"switch-dr"`` or ``"rejection"``.
        clip: The most that an importance weight may count. It steadies results, but biases them.
        outcome_model: What teaches learners and steadies ``"dr"``: ``"auto"``, ``"types"``,
            ``"linear"``, ``"trees"``, or a scikit-learn classifier or regressor.
        benchmark: What regret and the competitive ratio are measured against. ``"types"`` is the
            best allocation by customer type, and ``"features"`` the best that the outcome model
            finds for each row. ``"auto"`` goes by features where that is shown to earn more.
        baseline: The policy that the answer sets the others against, which is added if it is not
            among them. By default it is ``"logged"``, if that is. ``"none"`` is for none.
        against: An earlier report, or its JSON file, to show beside this one per 1,000 arrivals.
        update_every: Teach learners in batches: every so many rows, or as often as a duration such
            as ``"1d"``. By default, they learn after each row.
        delay: How long after an offer learners may first see its outcome, such as ``"2h"``.
        replicates: How many bootstrap runs stand behind each interval.
        arrivals: Whose mix of customer types the policies are told: the ``"history"`` window's,
            which is the default if there is one, or the ``"replay"`` window's, which is hindsight.
        sweep: One name with values to try. ``{"budget": [0.5, 1, 2]}`` or ``"budget=0.5,1,2"``
            scales every limit, and any other name varies that parameter of the policies.
        by: A feature by whose values to break the results down.
        dialect: The engine that a tree's SQL is shown for: ``"duckdb"``, ``"postgres"``,
            ``"spark"`` or ``"sqlite"``.
        history: The first share of ``log``, which fits Θ and is never scored. By default 0.2. With
            0, only policies that need no Θ can run.
        degree: The degree of Θ's polynomial in the features, from 1 to 4. By default 2.
        candidates: How many click models Θ draws for each resource, up to 256. By default 16.
        types: The most customer types, up to 256. By default, as many as the clicks support.
        jobs: How many runs go at a time. By default, one for each core. It changes no result.
        scheduler: The address of a Dask scheduler to run on.
        json: A file to write the report to, as JSON.
        html: A file to write the report to, as one page that opens offline.
        trace: A Parquet file to write each step's decision to.
        seed: The seed for all randomness. The same inputs and seed give the same report.
        workspace: The folder that keeps the log and Θ. By default it is ``.replay`` without a
            ``log``, and a temporary folder with one.
        progress: Whether to print what the command does to stderr.
        **log_options: How to read the log. See ``replay.LogKeywords``.

    Returns:
        The report: an answer in words, each policy's result, paired comparisons and warnings.

    Raises:
        InputError: If the log, the budgets, a policy or an option is invalid, or the workspace is
            in use. The message says what is wrong, where, and what to do.
        TypeError: If a keyword is unknown.

    Example:
        >>> import replay
        >>> report = replay.evaluate(
        ...     "sample_data/logs.parquet",
        ...     ["greedy", "logged"],
        ...     budgets="sample_data/budgets.csv",
        ...     replicates=10,
        ... )
        >>> report["greedy"].profit.low > report["logged"].profit.high
        True
    """
    jobs = jobs_or_cores(jobs)
    helper = Helper.if_early(policies) if jobs > 1 and scheduler is None else None

    from replay.estimate.estimators import parse_estimator
    from replay.evaluation.pipeline import Inputs, Settings, run_evaluation
    from replay.evaluation.study_setup import Method
    from replay.evaluation.sweep import Sweep
    from replay.evaluation.terms import asking_about_budgets_too, terms_for
    from replay.evaluation.timing import Timing
    from replay.execution.execute import Workers
    from replay.policies.resolve import entries_of, with_baseline
    from replay.report.earlier import beside

    entries, compared_with = with_baseline(entries_of(policies), baseline)
    reporter = Progress(progress)
    swept = None if sweep is None else Sweep.parse(sweep)
    timing = Timing.parse(update_every, delay)
    settings = Settings(
        Method(parse_estimator(estimator, clip), replicates, seed, outcome_model, timing),
        arrivals,
        swept,
        Workers(jobs, scheduler, helper),
        trace,
        by,
        benchmark,
        compared_with,
        dialect,
    )
    fitting = _given(degree=degree, candidates=candidates, types=types)
    _check_combination(log, theta, _given(history=history, **log_options), fitting)
    keep = tuple(start for entry in entries for start in entry.reads)
    options = replace(_log_options(log_options, seed), keep=keep)
    read = _paths(
        log, budgets, theta, against, *log_options.values(), *(entry.file for entry in entries)
    )
    check_outputs([json, html, trace], read)
    for entry in entries:
        entry.check()
    given = Theta.load(theta) if isinstance(theta, str | os.PathLike) else theta
    earlier = against if isinstance(against, Report | None) else Report.load(against)

    with ExitStack() as stack:
        if workspace is None and log is not None:
            workspace = stack.enter_context(tempfile.TemporaryDirectory(prefix="replay-"))
        space = stack.enter_context(Workspace(workspace or defaults.WORKSPACE))
        with asking_about_budgets_too(budgets, default):
            if log is None:
                dataset = Dataset.reopen(space, keep, reporter)
                loaded, history = dataset.log, dataset.recipe["history"]
                check_outputs([json, html, trace], loaded.sources)
            else:
                loaded = load(space, log, options, reporter, given)
        terms = terms_for(loaded, budgets, default)
        if given is not None:
            earlier_findings = dataset.warnings if log is None else ()
            dataset = Dataset.under(given, theta, loaded, history)
            dataset = replace(dataset, warnings=earlier_findings + dataset.warnings)
        elif log is not None:
            share = defaults.HISTORY if history is None else history
            dataset = Dataset.fit(loaded, share, FitOptions(**fitting), seed, reporter)
        if dataset.start >= loaded.rows:
            raise InputError(
                "The history window takes the whole log, so no row is left to replay. Lower "
                "--history, or give another log with --theta."
            )
        flags = {
            "policy": [spelled(entry.source) for entry in entries],
            "budgets": budgets if budgets is None else spelled(budgets),
            "default": terms.default,
            "estimator": estimator,
            "clip": clip,
            "outcome_model": None if outcome_model == defaults.OUTCOME_MODEL else outcome_model,
            "benchmark": None if benchmark == "auto" else benchmark,
            "baseline": _spelled_baseline(entries, baseline),
            "against": against if against is None else spelled(against),
            "update_every": update_every,
            "delay": delay,
            "replicates": replicates,
            "arrivals": arrivals,
            "sweep": swept and f"{swept.parameter}={','.join(swept.values)}",
            "by": by,
            "dialect": None if dialect == "duckdb" else dialect,
            "seed": seed,
        }
        inputs = Inputs(dataset, terms, dataset.provenance(flags), log)
        report = run_evaluation(
            inputs, entries, settings, space.scratch, space.checkpoints, reporter
        )
        report = report if earlier is None else beside(report, earlier)
        save(report, json, html)
        if log is not None:
            dataset.commit(space)
    return report


def _spelled_baseline(entries: Sequence[Any], baseline: str | None) -> str | None:
    """A command has no names for its policies but their own text."""
    return next((spelled(each.source) for each in entries if each.label == baseline), baseline)


def _given(**options: Any) -> dict[str, Any]:
    return {
        name: value for name, value in options.items() if value is not None and value is not False
    }


def _paths(*sources: Any) -> list[Any]:
    return [
        path for each in sources for path in (each if isinstance(each, list | tuple) else [each])
    ]


def _log_options(given: LogKeywords, seed: int) -> LogOptions:
    require_whole("--seed", seed, 0, 2**32 - 1)
    return LogOptions(**given, seed=seed)


def _check_combination(
    log: Any, theta: Any, reading: dict[str, Any], fitting: dict[str, Any]
) -> None:
    """Refuse options that would have no effect."""
    history = reading.get("history", 0)
    if not isinstance(history, Real) or not 0 <= float(history) < 1:
        raise InputError(f"--history is {history!r}. It must be at least 0 and below 1.")
    flags = [f"--{name.replace('_', '-')}" for name in reading | fitting]
    if log is None and flags:
        raise InputError(
            f"{flags[0]} applies when a log is loaded, and none was named. Name the log, or give "
            f"{flags[0]} to `replay fit-theta`."
        )
    if fitting and (theta is not None or reading.get("history") == 0):
        cause = "--history 0" if theta is None else "--theta"
        raise InputError(
            f"--{next(iter(fitting))} applies when Θ is fitted. Leave it or {cause} out."
        )
    FitOptions(**fitting)
