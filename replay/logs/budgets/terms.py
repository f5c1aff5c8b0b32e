"""What each resource earns and how much of it there is."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from replay.utils.errors import Notice


@dataclass(frozen=True)
class Budgets:
    """Arrays with one element a resource, in the log's order of resources."""

    revenue: np.ndarray
    """Per click."""
    capacity: np.ndarray
    """Infinite where there is no limit."""
    impressions: np.ndarray
    """True where the capacity counts impressions rather than clicks."""
    notes: tuple[str, ...] = ()
    warnings: tuple[Notice, ...] = ()


def read_budgets(source: Any, resources: Sequence[str]) -> Budgets:
    """Budgets from a file, a table in memory or a list of dicts. None limits nothing.

    >>> rows = [{"resource": "b", "revenue": 2, "budget": 100}]
    >>> read_budgets(rows, ["a", "b"]).capacity
    array([inf, 50.])
    """
    if source is None:
        count = len(resources)
        note = "No budgets were given: revenue is 1 per click and every resource is unlimited."
        return Budgets(np.ones(count), np.full(count, np.inf), np.zeros(count, bool), (note,))
    from replay.logs.budgets.budget_table import read_budget_table

    rows, findings = read_budget_table(source, resources)
    return Budgets(
        np.array([row.revenue for row in rows], dtype=np.float64),
        np.array([row.capacity for row in rows], dtype=np.float64),
        np.array([row.impressions for row in rows], dtype=bool),
        tuple(findings.notes),
        tuple(findings.warnings),
    )
