"""From a request and its dataset to the cases of a study."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from replay.engine.recording import record
from replay.engine.traffic import survey
from replay.estimate.results.analysis import SweptCase
from replay.estimate.study import PRODUCTION, Case, Study
from replay.evaluation.breakdown import bins_of
from replay.evaluation.dataset import Dataset
from replay.evaluation.floors import require_feasible
from replay.evaluation.problem_setup import forecast_source, groups_of, problem_of, without_limits
from replay.evaluation.request import Request
from replay.evaluation.scope import scope_of
from replay.evaluation.silent_rows import silence_of
from replay.evaluation.study_setup import ReplayWindow, study_of
from replay.logs.budgets.terms import Budgets
from replay.logs.store.log import Log
from replay.policies.resolve import Entry
from replay.theta.bins import Bins
from replay.theta.model import Theta
from replay.utils.errors import InputError
from replay.utils.phrases import listed
from ulwe import Problem

MAX_CELLS = 100_000


@dataclass(frozen=True)
class Setup:
    """
    Attributes:
        swept: Which of the study's cases are the sweep's.
        by: The segments that results are broken down by.
        arrivals: Whose mix of types the policies were told.
        notes: On how the features were encoded.
        fitted: The last fit of each policy that was given unfitted.
    """

    study: Study
    window: ReplayWindow
    swept: Sequence[SweptCase]
    by: Bins | None
    arrivals: str
    notes: list[str]
    fitted: dict[str, Any]


def set_up(request: Request, dataset: Dataset, budgets: Budgets, folder: Path, jobs: int) -> Setup:
    """Record the replay window in ``folder``, and make every policy ready to run on it."""
    log, start, theta = dataset.log, dataset.start, dataset.theta
    options, entries = request.options, request.entries
    arrivals = forecast_source(options.arrivals, theta is not None)
    _check_fit(log, theta)
    _check_caps(log, budgets)
    by = None if options.by is None else bins_of(log, start, options.by, request.method.estimator)
    cases = [Case(entry.resolve(), 0) for entry in entries]

    held_out = not all(entry.ignores_history for entry in entries)
    silence, groups = (
        silence_of(log, budgets, start),
        groups_of(log, budgets.default, options.benchmark),
    )
    tape = record(log, start, theta, folder, by, silence, held_out, groups)
    traffic = survey(tape)
    scope = scope_of(log, start, budgets.default, options.seed, request.source)
    window = ReplayWindow(log, start, theta, tape, traffic, folder, scope)

    problems = [problem_of(log, start, tape, traffic, theta, budgets, arrivals)]
    swept = request.sweep.extend(entries, problems, cases) if request.sweep else []
    _add_production(entries, request.baseline, problems, cases)
    study, notes, fitted = study_of(window, problems, cases, request.method, jobs)
    require_feasible(study, budgets)
    return Setup(study, window, swept, by, arrivals, notes, fitted)


def require_suited(log: Log, request: Request) -> None:
    """Refuse at once what needs a number for every resource on every row."""
    if log.catalogue.is_vast:
        for entry in request.entries:
            entry.resolve().require_catalogues(len(log.resources))
        if request.options.benchmark == "types":
            raise InputError(
                f"The log has {len(log.resources):,} resources, too many for a benchmark by type. "
                "Leave --benchmark out."
            )


def _add_production(
    entries: Sequence[Entry], baseline: str | None, problems: list[Problem], cases: list[Case]
) -> None:
    """Append ``logged`` as it really ran, if it is the baseline and limits could hold it back."""
    problem = problems[0]
    capped = any(each.per == "user" for each in problem.caps)
    limits = problem.limit_table
    if not (capped or np.isfinite(limits.capacity[~limits.is_floor]).any()):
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
    theta.offers.require_pairs(log.catalogue.kinds, "this log")
    if not (set(log.resources) & set(theta.resources) or theta.offers.items.features):
        raise InputError(
            f"Θ knows the resources {listed(theta.resources)}, and this log has none of them. "
            "Check --action, or fit Θ on a log like this one."
        )
    if len(theta.types) * len(log.resources) > max(MAX_CELLS, len(log.resources)):
        raise InputError(
            f"{len(theta.types)} types times {len(log.resources)} resources is more than "
            f"{MAX_CELLS:,} pairs. Fit Θ with fewer --types."
        )
