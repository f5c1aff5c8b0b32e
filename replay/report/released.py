"""Migrating a report that an earlier release wrote, by adding the fields that came later.

Every release has written format 1, so what a report lacks shows only in its content.
"""

import math
import re
from dataclasses import asdict
from typing import Any

import msgspec

from replay.report.policy_results import Estimate
from replay.report.results import LIVE
from replay.utils.documents import Positive, converted

_ZERO = {"value": 0.0, "low": 0.0, "high": 0.0}
_ARRIVALS = re.compile(r"the rows stand for ([1-9][\d,]*) arrivals")
# What each kind of record gets where it lacks a field. NaN is a number that was not recorded.
_REPORT: dict[str, Any] = {
    "default": None,
    "feature_benchmark": None,
    "outcome_model": None,
    "by": None,
    "segments": [],
    "spending": [],
    "benchmark_kind": "types",
    "baseline": None,
    "log": None,
    "against": None,
    "caps": [],
    "dialect": "duckdb",
    "best": None,
    "mix": [],
}
_BUDGET = {"offer_cost": 0.0, "click_cost": 0.0, "period": None, "periods": 1}
_POLICY = {"cost": _ZERO, "lift": None, "unserved": math.nan, "over_baseline": None}
_SWEEP_POINT = {"cost": _ZERO, "lift": None, "spend": None}


class _Report(msgspec.Struct):
    """This and the next three hold the fields from which later ones follow."""

    rows: Positive
    notes: list[str]
    budgets: list[dict[str, Any]]
    policies: list[dict[str, Any]]
    sweep: list[dict[str, Any]]
    arrivals: Positive | None = None


class _Budget(msgspec.Struct):
    capacity: float | None
    periods: Positive = 1


class _Use(msgspec.Struct):
    name: str
    capacity: float | None
    used: float


class _Policy(msgspec.Struct):
    revenue: Estimate
    resources: list[_Use]
    weights: dict[str, Any] | None
    profit: Estimate | None = None


def migrated(stored: dict[str, Any]) -> dict[str, Any]:
    report = converted(stored, _Report)
    arrivals = report.arrivals or _arrivals_of(report)
    lists = {
        "budgets": [_budget(each, f"budgets[{k}]") for k, each in enumerate(report.budgets)],
        "policies": [
            _policy(each, f"policies[{k}]", arrivals) for k, each in enumerate(report.policies)
        ],
        "sweep": [_SWEEP_POINT | {"profit": each.get("revenue")} | each for each in report.sweep],
    }
    # A benchmark by features used to be one allocation that was found, unless the runs were live.
    found = stored.get("benchmark_kind") == "features" and stored.get("estimator") != LIVE
    return _REPORT | {"arrivals": arrivals, "benchmark_is_floor": found} | stored | lists


def _arrivals_of(report: _Report) -> int:
    """Only a note said so, if the rows had weights."""
    weighted = _ARRIVALS.search(" ".join(report.notes))
    return int(weighted[1].replace(",", "")) if weighted else report.rows


def _budget(stored: dict[str, Any], where: str) -> dict[str, Any]:
    budget = converted(stored, _Budget, where)
    total = None if budget.capacity is None else budget.capacity * budget.periods
    return _BUDGET | {"total": total} | stored


def _policy(stored: dict[str, Any], where: str, arrivals: int) -> dict[str, Any]:
    policy = converted(stored, _Policy, where)
    profit = policy.profit or policy.revenue
    limited = [use for use in policy.resources if use.capacity is not None]
    derived = {
        "profit": asdict(profit),
        "per_1000": asdict(profit.times(1_000 / arrivals)),
        "limits": [{"name": use.name, "used": use.used, "ran_out": math.nan} for use in limited],
        "dialect_sql": stored.get("sql"),
    }
    completed = _POLICY | derived | stored
    completed["resources"] = [{"offers": math.nan} | use for use in stored["resources"]]
    if policy.weights is not None:
        completed["weights"] = {"unlogged_share": math.nan} | policy.weights
    return completed
