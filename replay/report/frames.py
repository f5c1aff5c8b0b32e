"""The report's tables as polars frames."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from typing import Any

import polars as pl

from replay.report.policy_results import Estimate
from replay.report.results import Results
from replay.utils.errors import InputError

_Schema = dict[str, Any]


def _frame(rows: Iterable[Mapping[str, object]], schema: _Schema) -> pl.DataFrame:
    """An estimate ``x`` becomes the columns ``x``, ``x_low`` and ``x_high``."""
    rows = list(rows)
    columns = []
    for name, kind in schema.items():
        values = [row[name] for row in rows]
        if kind is not Estimate:
            columns.append(pl.Series(name, values, dtype=kind, strict=False))
            continue
        for suffix, part in (("", "value"), ("_low", "low"), ("_high", "high")):
            parts = [getattr(value, part, None) for value in values]
            columns.append(pl.Series(name + suffix, parts, dtype=pl.Float64).fill_nan(None))
    return pl.DataFrame(columns)


_FIGURES: _Schema = {"revenue": Estimate, "regret": Estimate, "competitive_ratio": Estimate}
_MONEY: _Schema = {"cost": Estimate, "profit": Estimate, "lift": Estimate}


def _policies(report: Results) -> pl.DataFrame:
    rest: _Schema = {"clicks": Estimate, "effective_sample_size": float, "switch_rate": float}
    rest |= {**_MONEY, "unserved": float, "per_1000": Estimate, "over_baseline": Estimate}
    rest["withheld_by"] = str
    return _frame(map(vars, report.policies), {"name": str, **_FIGURES, **rest})


def _comparisons(report: Results) -> pl.DataFrame:
    schema: _Schema = {"a": str, "b": str, "difference": Estimate, "verdict": str, "more_rows": int}
    return _frame(
        map(vars, report.comparisons),
        schema | {"more_rows_low": int, "more_rows_high": int, "withheld_by": str},
    )


def _resources(report: Results) -> pl.DataFrame:
    rows = ({"policy": p.name, **asdict(use)} for p in report.policies for use in p.resources)
    counts: _Schema = dict.fromkeys(["clicks", "used", "capacity", "offers"], float)
    return _frame(rows, {"policy": str, "name": str, **counts})


def _groups(report: Results) -> pl.DataFrame:
    rows = ({"policy": p.name, **asdict(use)} for p in report.policies for use in p.groups)
    amounts: _Schema = dict.fromkeys(["offers", "clicks", "profit"], float)
    return _frame(rows, {"policy": str, "attribute": str, "value": str, **amounts})


def _limits(report: Results) -> pl.DataFrame:
    rows = ({"policy": p.name, **vars(use)} for p in report.policies for use in p.limits)
    return _frame(
        rows, {"policy": str, "name": str, "used": float, "ran_out": float, "short": Estimate}
    )


def _outcomes(report: Results) -> pl.DataFrame:
    rows = (
        {
            "policy": p.name,
            "name": name,
            "total": total,
            "difference": p.outcome_differences.get(name),
        }
        for p in report.policies
        for name, total in p.outcomes.items()
    )
    return _frame(rows, {"policy": str, "name": str, "total": Estimate, "difference": Estimate})


def _budgets(report: Results) -> pl.DataFrame:
    schema: _Schema = {"name": str, "revenue": float, "capacity": float, "unit": str}
    schema |= {"shadow_price": Estimate, "offer_cost": float, "click_cost": float}
    return _frame(
        map(vars, report.budgets), schema | {"period": str, "periods": int, "minimum": float}
    )


def _sweep(report: Results) -> pl.DataFrame:
    kind = str if any(isinstance(point.value, str) for point in report.sweep) else float
    schema: _Schema = {"parameter": str, "value": kind, "policy": str, **_FIGURES}
    return _frame(
        map(vars, report.sweep), schema | {"benchmark": Estimate, **_MONEY, "spend": float}
    )


def _segments(report: Results) -> pl.DataFrame:
    schema: _Schema = {"policy": str, "value": str, "rows": int, "profit": Estimate}
    return _frame(map(vars, report.segments), schema | {"lift": Estimate, "loses_to": str})


def _regret(report: Results) -> pl.DataFrame:
    if not (plot_data := report._plot_data).curves:
        raise InputError("A report's JSON does not hold regret over time. Run evaluate again.")
    rows = (
        {"policy": policy.name, "step": int(step), "regret": Estimate(*point.tolist())}
        for policy, curves in zip(report.policies, plot_data.curves, strict=True)
        for step, point in zip(plot_data.marks, curves.regret.T, strict=True)
    )
    return _frame(rows, {"policy": str, "step": int, "regret": Estimate})


def _warnings(report: Results) -> pl.DataFrame:
    return _frame(map(vars, report.warnings), {"code": str, "message": str})


TABLES: dict[str, Callable[[Results], pl.DataFrame]] = {
    "policies": _policies,
    "comparisons": _comparisons,
    "resources": _resources,
    "groups": _groups,
    "limits": _limits,
    "outcomes": _outcomes,
    "budgets": _budgets,
    "sweep": _sweep,
    "segments": _segments,
    "regret": _regret,
    "warnings": _warnings,
}
