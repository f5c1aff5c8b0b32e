"""Checking what a server is set up with."""

import warnings
from typing import Any

import numpy as np

from replay.logs.budgets.budget_table import read_budgets
from replay.logs.budgets.terms import Budgets
from replay.logs.calendars import microseconds
from replay.theta.model import Theta
from replay.utils.arguments import Source
from replay.utils.errors import InputError


def checked_budgets(source: Source | None, theta: Theta, default: str | None) -> Budgets:
    terms = read_budgets(source, theta.resources, default, theta.has_rewards, theta.has_costs)
    for warning in terms.warnings:
        warnings.warn(warning.message, stacklevel=4)
    return terms


def checked_duration(name: str, given: Any) -> int:
    if not (length := microseconds(given)) or length < 0:
        raise InputError(f'{name} is {given!r}. It must be a duration such as "30m" or "7d".')
    return length


def require_no_limits(budgets: Budgets, remedy: str) -> None:
    """For a server that was given no journal. The ``remedy`` leads up to the argument."""
    further = [each.capacity for each in (*budgets.limits, *budgets.caps)]
    if np.isfinite([*budgets.capacity, *further]).any():
        raise InputError(
            "The budgets have a limit, so the server needs a journal. Without one, a crash makes "
            f'it forget what it has spent, and spend that again. {remedy} journal="campaign.db", '
            'a new file from which Server.open goes on, or journal=":memory:" for a trial that '
            "need not survive a crash."
        )
