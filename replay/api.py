"""``fit_theta`` and ``evaluate``: the commands of the same names, for Python."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, fields, replace
from difflib import get_close_matches
from numbers import Real
from typing import Any

from replay import defaults
from replay.budgets import read_budgets
from replay.errors import InputError, require_whole
from replay.files import PathLike, check_outputs
from replay.logs import Log, LogOptions
from replay.progress import Progress
from replay.provenance import provenance, spelled
from replay.report.model import Report, save
from replay.theta.model import Theta, from_json, to_json
from replay.theta.options import FitOptions
from replay.workspace import Workspace


@dataclass(frozen=True)
class _Prepared:
    """A log and its Θ, with the ``recipe`` (flags by name) that would make them again."""

    log: Log
    theta: Theta | None
    start: int
    recipe: dict[str, Any]

    def commit(self, workspace: Workspace) -> None:
        stored = to_json(self.theta) if self.theta else None
        workspace.commit(self.log, stored, {"start": self.start, "recipe": self.recipe})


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
    _check_history(
        history, 0 < history <= 1 if isinstance(history, Real) else False, "above 0, up to 1"
    )
    check_outputs([output], [*_paths(log), *log_options.values()])
    with Workspace(workspace) as space, closing(_load(space, log, options, reporter)) as loaded:
        for warning in loaded.warnings:
            reporter.warn(warning)
        for note in loaded.notes:
            reporter.say(note)
        prepared = _fit(loaded, history, fitting, seed, reporter)
        assert prepared.theta is not None
        if output is not None:
            prepared.theta.save(output)
        prepared.commit(space)
    return prepared.theta


def evaluate(
    log: Any = None,
    policies: Any = ("ulwe",),
    *,
    budgets: Any = None,
    theta: Theta | PathLike | None = None,
    estimator: str = defaults.ESTIMATOR,
    clip: float | None = None,
    replicates: int = defaults.REPLICATES,
    arrivals: str = "replay",
    sweep: str | Mapping[str, Sequence[Any]] | None = None,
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
        workspace: By default ``.replay`` without a ``log``, and a temporary folder with one.

    The other keywords are the flags of ``replay evaluate``.
    """
    from replay.engine.estimators import Estimator
    from replay.engine.local import jobs_or_cores
    from replay.evaluation import Inputs, Settings, run_evaluation
    from replay.policies.resolve import entries_of
    from replay.sweep import Sweep

    entries, reporter = entries_of(policies), Progress(progress)
    swept = None if sweep is None else Sweep.parse(sweep)
    settings = Settings(
        Estimator.parse(estimator, clip),
        replicates,
        seed,
        arrivals,
        swept,
        jobs_or_cores(jobs),
        scheduler,
        trace,
    )
    fitting = _given(degree=degree, candidates=candidates, types=types)
    _check_combination(log, theta, _given(history=history, **log_options), fitting)
    options = _log_options(log_options, seed)
    side_files = [budgets, theta, *log_options.values(), *(entry.file for entry in entries)]
    check_outputs([json, html, trace], [*_paths(log), *side_files])
    for entry in entries:
        entry.check()
    given = Theta.load(theta) if isinstance(theta, str | os.PathLike) else theta

    with ExitStack() as stack:
        if workspace is None and log is not None:
            workspace = stack.enter_context(tempfile.TemporaryDirectory(prefix="replay-"))
        space = stack.enter_context(Workspace(workspace or defaults.WORKSPACE))
        if log is None:
            prepared = _reopen(space)
            loaded = stack.enter_context(closing(prepared.log))
            check_outputs([json, html, trace], loaded.sources)
            reporter.say(_describe(loaded))
        else:
            loaded = stack.enter_context(closing(_load(space, log, options, reporter, given)))
        amounts = read_budgets(budgets, loaded.resources)
        if given is not None:
            start = prepared.start if log is None else _split(loaded, history or 0.0)
            recipe = {
                "theta": spelled(theta),
                "history": prepared.recipe["history"] if log is None else history,
            }
            prepared = _Prepared(loaded, given, start, recipe)
        elif log is not None:
            share = defaults.HISTORY if history is None else history
            prepared = _fit(loaded, share, FitOptions(**fitting), seed, reporter)
        if prepared.start >= loaded.rows:
            raise InputError(
                "The history window takes the whole log, so no row is left to replay. Lower "
                "--history, or give another log with --theta."
            )
        flags = {
            "policy": [spelled(entry.source) for entry in entries],
            "budgets": budgets if budgets is None else spelled(budgets),
            "estimator": estimator,
            "clip": clip,
            "replicates": replicates,
            "arrivals": arrivals,
            "sweep": swept and f"{swept.parameter}={','.join(swept.values)}",
            "seed": seed,
        }
        inputs = Inputs(loaded, prepared.start, prepared.theta, amounts, _repeat(prepared, flags))
        report = run_evaluation(
            inputs, entries, settings, space.scratch, space.checkpoints, reporter
        )
        save(report, json, html)
        if log is not None:
            prepared.commit(space)
    return report


def _given(**options: Any) -> dict[str, Any]:
    return {
        name: value for name, value in options.items() if value is not None and value is not False
    }


def _paths(log: Any) -> list[Any]:
    return list(log) if isinstance(log, list | tuple) else [log]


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


def _check_history(history: Any, valid: bool, limits: str) -> None:
    if not valid:
        raise InputError(f"--history is {history!r}. It must be a share of the log, {limits}.")


def _check_combination(
    log: Any, theta: Any, reading: dict[str, Any], fitting: dict[str, Any]
) -> None:
    """Refuse options that would have no effect."""
    history = reading.get("history", 0)
    _check_history(
        history, isinstance(history, Real) and 0 <= float(history) < 1, "from 0 to below 1"
    )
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


def _load(
    space: Workspace, log: Any, options: LogOptions, reporter: Progress, theta: Theta | None = None
) -> Log:
    if theta is not None and theta.features and options.features is None:
        # A column can be constant in this log, and so no default feature, yet matter to Θ.
        options = replace(options, features=theta.features)
    with reporter.waiting("Loading the log"):
        loaded = space.load(log, options)
    reporter.say(_describe(loaded))
    return loaded


def _describe(log: Log) -> str:
    chosen = "".join(f"\n  {role}: {choice}" for role, choice in log.mapping.items())
    return f"{', '.join(log.sources)}: {log.rows:,} rows, {len(log.resources)} resources{chosen}"


def _split(log: Log, history: float) -> int:
    return int(log.rows * history + 1e-6)


def _fit(log: Log, history: float, fitting: FitOptions, seed: int, reporter: Progress) -> _Prepared:
    if history == 0:
        return _Prepared(log, None, 0, {"history": 0})
    with reporter.waiting("Fitting Θ"):
        from replay.theta.fit import fit

        theta = fit(log, _split(log, history), fitting, seed)
    recipe = {"history": float(history), **vars(fitting), "seed": int(seed)}
    return _Prepared(log, theta, _split(log, history), recipe)


def _reopen(space: Workspace) -> _Prepared:
    log, stored, settings = space.current()
    theta = from_json(stored, "The workspace's Θ") if stored else None
    return _Prepared(log, theta, settings["start"], settings["recipe"])


def _repeat(prepared: _Prepared, flags: dict[str, Any]) -> Any:
    log = prepared.log
    reading = {
        k: ",".join(v) if isinstance(v, list) else v for k, v in log.options.items() if k != "seed"
    }
    facts = {
        "log": f"{', '.join(log.sources)}: {log.rows:,} rows, {prepared.start:,} of them history",
        **log.mapping,
    }
    if prepared.theta:
        facts["Θ"] = "{} types, {} resources, {} candidates".format(
            *prepared.theta.candidates.shape
        )
    if prepared.recipe.get("seed", flags["seed"]) == flags["seed"]:
        return provenance(facts, (["evaluate", *log.sources], reading | prepared.recipe | flags))
    return provenance(
        facts, (["fit-theta", *log.sources], reading | prepared.recipe), (["evaluate"], flags)
    )
