"""What a fitted model says of the table that it was fitted on, by its library's public names."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from replay.utils.errors import InputError
from replay.utils.phrases import listed

# Under these names a search, a calibration or an ensemble holds the model that it has fitted.
_INNER = ("best_estimator_", "calibrated_classifiers_", "estimator_", "regressor_", "estimators_")


class Categories(NamedTuple):
    """The ``values`` that a column had. ``as_dtype`` is whether it was a pandas category."""

    values: list[Any]
    as_dtype: bool = False


def library_of(model: Any) -> str:
    packages = {each.__module__.partition(".")[0] for each in type(model).__mro__}
    return next((name for name in ("lightgbm", "xgboost") if name in packages), "")


def column_names(model: Any) -> list[str] | None:
    """None if it was fitted on an array."""
    if library_of(model) == "lightgbm":
        names = list(getattr(model, "booster_", model).feature_name())
        return None if names == [f"Column_{index}" for index in range(len(names))] else names
    for attribute in ("feature_names_in_", "feature_names", "feature_names_"):
        if (known := getattr(model, attribute, None)) is not None:
            return list(known)
    return None


def categories_of(
    where: str, model: Any, names: Sequence[str], not_numbers: set[str]
) -> dict[str, Categories]:
    """For each of the columns ``names`` that the model takes as a category. ``not_numbers`` are
    those that are text or categories in the log."""
    if library_of(model) == "lightgbm":
        return _of_lightgbm(where, getattr(model, "booster_", model), names, not_numbers)
    if library_of(model) == "xgboost":
        return _of_xgboost(model.get_booster() if hasattr(model, "get_booster") else model, names)
    if hasattr(model, "steps"):
        return _of_pipeline(where, [step for _, step in model.steps], names, not_numbers)
    if hasattr(model, "transformers_"):
        found: dict[str, Categories] = {}
        for _, transformer, columns in model.transformers_:
            found |= categories_of(where, transformer, _selected(columns, names), not_numbers)
        return found
    if len(getattr(model, "categories_", ())) == len(names) > 0:
        pairs = zip(names, model.categories_, strict=True)
        return {name: Categories(values.tolist()) for name, values in pairs}
    for attribute in (*_INNER, "estimator"):
        inner = getattr(model, attribute, None)
        inner = inner[0] if isinstance(inner, list) and inner else inner
        if _takes_columns(inner, len(names)):
            return categories_of(where, inner, names, not_numbers)
    return {}


def _takes_columns(inner: Any, count: int) -> bool:
    """A calibration wraps its model once more. One that is only a template has no count."""
    return hasattr(inner, "calibrators") or getattr(inner, "n_features_in_", None) == count


def _of_pipeline(
    where: str, steps: list[Any], names: Sequence[str], not_numbers: set[str]
) -> dict[str, Categories]:
    """A column is followed from step to step for as long as its values stay the same."""
    found: dict[str, Categories] = {}
    gaps: list[None] = []
    for step in steps:
        if step in (None, "passthrough"):
            continue
        for name, own in categories_of(where, step, names, not_numbers).items():
            found.setdefault(name, own._replace(values=own.values + gaps))
        if getattr(step, "missing_values", np.nan) is None:  # the imputer met None, and not NaN
            gaps = [None]
        if not (names := _passed_on(step, names)):
            break
    return {name: each for name, each in found.items() if name}


def _passed_on(step: Any, names: Sequence[str]) -> list[str]:
    """The name of each column that comes out of a step unchanged, and "" for any other."""
    if hasattr(step, "statistics_"):  # an imputer
        kept = step.get_feature_names_out(getattr(step, "feature_names_in_", names))
        return [name if name in names else "" for name in kept]
    if not hasattr(step, "output_indices_"):
        return []
    passed = [""] * max(place.stop for place in step.output_indices_.values())
    given = {name: own for name, own, _ in step.transformers} | {"remainder": step.remainder}
    for name, _, columns in step.transformers_:
        if given[name] == "passthrough":
            passed[step.output_indices_[name]] = _selected(columns, names)
    return passed


def _selected(columns: Any, names: Sequence[str]) -> list[str]:
    """The names that a ``ColumnTransformer`` picks by name, position, slice or mask."""
    if isinstance(columns, slice):
        ends = [names.index(x) if isinstance(x, str) else x for x in (columns.start, columns.stop)]
        stop = ends[1] + 1 if isinstance(columns.stop, str) else ends[1]
        return list(names[ends[0] : stop : columns.step])
    picked = np.atleast_1d(np.asarray(list(columns) if np.ndim(columns) else columns))
    if picked.dtype.kind in "bi":
        return [str(name) for name in np.array(names, object)[picked]]
    return [str(name) for name in picked]


def _of_lightgbm(
    where: str, booster: Any, names: Sequence[str], not_numbers: set[str]
) -> dict[str, Categories]:
    """It keeps the values of each pandas category in order, but not which columns those were."""
    lists = booster.pandas_categorical or []
    marked = booster.params.get("categorical_column") or booster.params.get("categorical_feature")
    declared = {names[index] for index in marked or () if isinstance(index, int)}
    for chosen in (declared | not_numbers, declared, not_numbers):
        columns = [name for name in names if name in chosen]
        if len(columns) == len(lists):
            pairs = zip(columns, lists, strict=True)
            return {name: Categories(list(values), as_dtype=True) for name, values in pairs}
    if not lists:
        return {}
    raise InputError(
        f"{where} was fitted with {len(lists)} of {listed(names)} as categories, and does not say "
        "which. Give the log as the pandas frame that it was fitted on, or a function that casts "
        "those columns and then predicts."
    )


def _of_xgboost(booster: Any, names: Sequence[str]) -> dict[str, Categories]:
    """Before 3.1 it keeps only each category's code, which leaves no values here."""
    types = booster.feature_types or ()
    found = {name: Categories([], True) for name, x in zip(names, types, strict=False) if x == "c"}
    if found and hasattr(booster, "get_categories"):
        kept = booster.get_categories(export_to_arrow=True)
        for name, (_, values) in zip(names, () if kept.empty() else kept.to_arrow(), strict=False):
            if values is not None:
                found[name] = Categories(values.to_pylist(), as_dtype=True)
    return found
