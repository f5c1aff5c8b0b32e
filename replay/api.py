"""``fit_theta`` and ``evaluate``: the commands of the same names, for Python."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import fields
from datetime import timedelta
from difflib import get_close_matches
from numbers import Real
from typing import Any

from replay.evaluation.dataset import Dataset, load
from replay.evaluation.provenance import spelled
from replay.execution.helper import Helper, jobs_or_cores
from replay.logs.options import LogOptions
from replay.logs.store.workspace import Workspace
from replay.report.report import Report, save
from replay.theta.fit_options import FitOptions
from replay.theta.model import Theta
from replay.utils import defaults
from replay.utils.errors import InputError, require_whole
from replay.utils.files import PathLike, check_outputs
from replay.utils.progress import Progress


def fit_theta(
    log: Any,
    *,
    history: float = defaults.HISTORY,
    degree: int = defaults.DEGREE,
    candidates: int = defaults.CANDIDATES,
    types: int | None = None,
    output: PathLike | None = None,
    seed: int = 0,
    workspace: PathLike = defaults.WORKSPACE,
    progress: bool = False,
    **log_options: Any,
) -> Theta:
    """Load ``log``, fit Θ on its history window, and keep both in the workspace.

    ``log`` is a path, a list of paths, or a polars, pandas or Arrow table. The keywords are the
    flags of ``replay fit-theta``.
    """
    fitting, reporter = FitOptions(degree, candidates, types), Progress(progress)
    options = _log_options(log_options, seed)
    if not isinstance(history, Real) or not 0 < history <= 1:
        raise InputError(f"--history is {history!r}. It must be above 0 and at most 1.")
    check_outputs([output], _paths(log, *log_options.values()))
    with Workspace(workspace) as space:
        loaded = load(space, log, options, reporter)
        for warning in loaded.warnings:
            reporter.warn(warning)
        for note in loaded.notes:
            reporter.say(note)
        dataset = Dataset.fit(loaded, history, fitting, seed, reporter)
        assert dataset.theta is not None
        if output is not None:
            dataset.theta.save(output)
        dataset.commit(space)
    return dataset.theta


def evaluate(
    log: Any = None,
    policies: Any = ("ulwe",),
    *,
    budgets: Any = None,
    default: str | None = None,
    theta: Theta | PathLike | None = None,
    estimator: str = defaults.ESTIMATOR,
    clip: float | None = None,
    outcome_model: Any = defaults.OUTCOME_MODEL,
    update_every: int | str | timedelta | None = None,
    delay: str | timedelta | None = None,
    replicates: int = defaults.REPLICATES,
    arrivals: str | None = None,
    sweep: str | Mapping[str, Sequence[Any]] | None = None,
    by: str | None = None,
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
    **log_options: Any,
) -> Report:
    """Estimate what each of ``policies`` would have earned on ``log`` under ``budgets``.

    Args:
        log: A path, a list of paths, or a polars, pandas or Arrow table. Left out, it is the log
            that the workspace holds.
        policies: A list, or a mapping from names. Each is text as for ``--policy``, an object
            with ``start``, ``choose`` and ``learn``, a table of per-row choices or probabilities,
            or a fitted scikit-learn classifier.
        budgets: A path or a table.
        outcome_model: A name as for ``--outcome-model``, or a scikit-learn estimator.
        workspace: By default ``.replay`` without a ``log``, and a temporary folder with one.

    The other keywords are the flags of ``replay evaluate``.
    """
    jobs = jobs_or_cores(jobs)
    helper = Helper.if_early(policies) if jobs > 1 and scheduler is None else None

    from replay.estimate.estimators import parse_estimator
    from replay.evaluation.pipeline import Inputs, Settings, run_evaluation
    from replay.evaluation.study_setup import Method
    from replay.evaluation.sweep import Sweep
    from replay.evaluation.timing import Timing
    from replay.execution.execute import Workers
    from replay.logs.budgets.budget_table import read_budgets
    from replay.logs.budgets.terms import find_default
    from replay.policies.resolve import entries_of

    entries, reporter = entries_of(policies), Progress(progress)
    swept = None if sweep is None else Sweep.parse(sweep)
    timing = Timing.parse(update_every, delay)
    settings = Settings(
        Method(parse_estimator(estimator, clip), replicates, seed, outcome_model, timing),
        arrivals,
        swept,
        Workers(jobs, scheduler, helper),
        trace,
        by,
    )
    fitting = _given(degree=degree, candidates=candidates, types=types)
    _check_combination(log, theta, _given(history=history, **log_options), fitting)
    options = _log_options(log_options, seed)
    read = _paths(log, budgets, theta, *log_options.values(), *(entry.file for entry in entries))
    check_outputs([json, html, trace], read)
    for entry in entries:
        entry.check()
    given = Theta.load(theta) if isinstance(theta, str | os.PathLike) else theta

    with ExitStack() as stack:
        if workspace is None and log is not None:
            workspace = stack.enter_context(tempfile.TemporaryDirectory(prefix="replay-"))
        space = stack.enter_context(Workspace(workspace or defaults.WORKSPACE))
        if log is None:
            dataset = Dataset.reopen(space, reporter)
            loaded, history = dataset.log, dataset.recipe["history"]
            check_outputs([json, html, trace], loaded.sources)
        else:
            loaded = load(space, log, options, reporter, given)
        fallback = find_default(default, loaded.resources)
        terms = read_budgets(budgets, loaded.resources, fallback, loaded.has_rewards)
        if given is not None:
            dataset = Dataset.under(given, theta, loaded, history)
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
            "default": fallback,
            "estimator": estimator,
            "clip": clip,
            "outcome_model": None if outcome_model == defaults.OUTCOME_MODEL else outcome_model,
            "update_every": update_every,
            "delay": delay,
            "replicates": replicates,
            "arrivals": arrivals,
            "sweep": swept and f"{swept.parameter}={','.join(swept.values)}",
            "by": by,
            "seed": seed,
        }
        inputs = Inputs(dataset, terms, dataset.provenance(flags), log)
        report = run_evaluation(
            inputs, entries, settings, space.scratch, space.checkpoints, reporter
        )
        save(report, json, html)
        if log is not None:
            dataset.commit(space)
    return report


def _given(**options: Any) -> dict[str, Any]:
    return {
        name: value for name, value in options.items() if value is not None and value is not False
    }


def _paths(*sources: Any) -> list[Any]:
    return [
        path for each in sources for path in (each if isinstance(each, list | tuple) else [each])
    ]


def _log_options(given: dict[str, Any], seed: int) -> LogOptions:
    require_whole("--seed", seed, 0, 2**32 - 1)
    known = [field.name for field in fields(LogOptions)]
    for name in given.keys() - known:
        hint = "".join(
            f" Did you mean {each}?"
            for each in get_close_matches(name, [*known, "policies", "budgets"], 1)
        )
        raise TypeError(f"There is no option {name!r}.{hint}")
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
