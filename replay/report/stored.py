"""A report as JSON, and back."""

import json
import math
import re
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, get_args, get_origin, get_type_hints

from replay.report.plot_data import PlotData
from replay.report.results import Estimate, Results
from replay.utils.errors import InputError
from replay.utils.files import PathLike

FORMAT = 1
_ZERO = {"value": 0.0, "low": 0.0, "high": 0.0}
_ARRIVALS = re.compile(r"the rows stand for ([\d,]+) arrivals")


def as_plain(value: Any) -> Any:
    if is_dataclass(value):
        return {name: as_plain(getattr(value, name)) for name in _public(value)}
    if isinstance(value, tuple):
        return [as_plain(each) for each in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value


def read_fields(path: PathLike) -> dict[str, Any]:
    """What ``Results`` is made from. The JSON holds no plots."""
    try:
        stored = json.loads(Path(path).expanduser().read_bytes())
        if (version := stored["format"]) <= FORMAT:
            found = _fields_of(Results, _completed(stored))
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Name one that --json wrote.") from None
    except (OSError, AttributeError, KeyError, TypeError, ValueError, ZeroDivisionError) as error:
        raise InputError(
            f"{path} is not a whole report. Name a file that `replay evaluate --json` wrote."
        ) from error
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, and this version reads up to {FORMAT}. Upgrade "
            "ulwe-replay."
        )
    impossible = any(each.code == "impossible_estimate" for each in found["warnings"])
    losses = not impossible and any(each.revenue.low < 0 for each in found["policies"])
    return found | {"_plot_data": PlotData.without_plots(losses)}


def _public(result: Any) -> list[str]:
    return [each.name for each in fields(result) if not each.metadata.get("private")]


def _completed(stored: dict[str, Any]) -> dict[str, Any]:
    """With the fields that earlier releases did not write, where they follow from the others."""
    weighted = _ARRIVALS.search(" ".join(stored["notes"]))
    arrivals = int(weighted[1].replace(",", "")) if weighted else stored["rows"]
    stored = {
        "arrivals": arrivals,
        "benchmark_kind": "types",
        "segments": [],
        "spending": [],
        "caps": [],
        "dialect": "duckdb",
    } | stored
    for each in stored["budgets"]:
        for name, value in {"offer_cost": 0.0, "click_cost": 0.0, "periods": 1}.items():
            each.setdefault(name, value)
        each.setdefault("total", each["capacity"] and each["capacity"] * each["periods"])
    for each in [*stored["policies"], *stored["sweep"]]:
        each.setdefault("profit", each["revenue"])
        each.setdefault("cost", _ZERO)
    for each in stored["policies"]:
        each.setdefault("dialect_sql", each.get("sql"))
        limited = (use for use in each["resources"] if use["capacity"] is not None)
        each.setdefault("limits", [{"name": use["name"], "used": use["used"]} for use in limited])
        profit = _estimate(each["profit"]).times(1_000 / stored["arrivals"])
        each.setdefault("per_1000", as_plain(profit))
    return stored


def _fields_of(cls: type, stored: dict[str, Any]) -> dict[str, Any]:
    hints = get_type_hints(cls)
    return {name: _built(hints[name], stored.get(name)) for name in _public(cls)}


def _built(hint: Any, value: Any) -> Any:
    """A number that is null or absent is unknown."""
    origin, parts = get_origin(hint), get_args(hint)
    if origin is UnionType:
        if value is None and NoneType in parts:
            return None
        return _built(str if isinstance(value, str) and str in parts else parts[0], value)
    if origin is tuple:
        return tuple(_built(parts[0], each) for each in value)
    if hint is Estimate:
        return _estimate(value)
    if isinstance(hint, type) and is_dataclass(hint):
        return hint(**_fields_of(hint, value))
    if hint is float:
        return math.nan if value is None else value + 0.0
    if not (value in parts if origin is Literal else isinstance(value, hint)):
        raise ValueError(f"{value!r} is out of place")
    return value


def _estimate(stored: dict[str, Any]) -> Estimate:
    """An end that is null beside a known value has no bound."""
    value, low, high = stored["value"], stored["low"], stored["high"]
    if value is None and low is None and high is None:
        return Estimate(math.nan, math.nan, math.nan)
    ends = -math.inf if low is None else low + 0.0, math.inf if high is None else high + 0.0
    return Estimate(_built(float, value), *ends)
