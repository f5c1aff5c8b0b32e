"""A report as JSON, and back."""

import math
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

from replay.report.plot_data import PlotData
from replay.report.policy_results import GroupUse, LimitUse, PolicyResult, ResourceUse, Weights
from replay.report.released import migrated
from replay.report.results import Results
from replay.utils.documents import Flaw, converted, format_of, json_object
from replay.utils.errors import InputError
from replay.utils.files import PathLike

FORMAT = 1
# The fields that always hold a number, so that null stands for NaN and not for None.
_NUMBERS = {"value"} | {
    each.name
    for result in (PolicyResult, ResourceUse, GroupUse, LimitUse, Weights)
    for each in fields(result)
    if each.type is float
}


def as_plain(value: Any) -> Any:
    if is_dataclass(value):
        return {name: as_plain(getattr(value, name)) for name in _public(value)}
    if isinstance(value, dict):
        return {name: as_plain(each) for name, each in value.items()}
    if isinstance(value, tuple):
        return [as_plain(each) for each in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value


def read_fields(path: PathLike) -> dict[str, Any]:
    """What ``Results`` is made from. The JSON holds no plots."""
    remedy = "Name a file that `replay evaluate --json` wrote."
    try:
        stored = json_object(Path(path).expanduser().read_bytes())
        format_of(stored, FORMAT, path)
        stored = migrated(_with_numbers(stored))
        results = converted(stored | {"_plot_data": PlotData.without_plots(False)}, Results)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. {remedy}") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {remedy}") from error
    except Flaw as flaw:
        raise InputError(f"{path} is not a whole report: {flaw}. {remedy}") from None
    impossible = any(each.code == "impossible_estimate" for each in results.warnings)
    losses = not impossible and any(each.revenue.low < 0 for each in results.policies)
    return vars(results) | {"_plot_data": PlotData.without_plots(losses)}


def _public(result: Any) -> list[str]:
    return [each.name for each in fields(result) if not each.metadata.get("private")]


def _with_numbers(plain: Any, name: str = "") -> Any:
    """Undo the nulls that ``as_plain`` wrote for numbers. ``name`` is the field that holds it."""
    if plain is None:
        return math.nan if name in _NUMBERS or name == "largest" else None
    if isinstance(plain, list):
        return [_with_numbers(each, name) for each in plain]
    if not isinstance(plain, dict):
        return plain
    if name in ("outcomes", "outcome_differences"):  # their keys are the user's
        return {key: _with_numbers(each) for key, each in plain.items()}
    if plain.keys() == {"value", "low", "high"}:
        return _estimate_with_numbers(**plain)
    return {key: _with_numbers(each, key) for key, each in plain.items() if key[:1] != "_"}


def _estimate_with_numbers(value: Any, low: Any, high: Any) -> dict[str, Any]:
    """An end that is null beside something known has no bound."""
    if value is None and low is None and high is None:
        return {"value": math.nan, "low": math.nan, "high": math.nan}
    return {
        "value": math.nan if value is None else value,
        "low": -math.inf if low is None else low,
        "high": math.inf if high is None else high,
    }
