"""Asking a fitted estimator about customers, in the form that it was fitted on."""

import importlib.util
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from replay.logs.values import as_text, viewed
from replay.policies.customers import Customers, Scope
from replay.policies.fitted_on import Categories, categories_of, column_names, library_of
from replay.utils.errors import InputError
from replay.utils.phrases import listed, shown
from ulwe.runtime.bridge import describe

_NO_CLICK = re.compile(r"0|0\.0|-1|-1\.0|f|false|n|none|negative|(no|not|non)([ _-].*)?")
_OWN_FUNCTION = "Give a function that prepares the columns and then predicts."


class Fitted:
    """With ``expects``, a classifier gives the chance of a click and not a class."""

    def __init__(self, where: str, estimator: Any, scope: Scope, expects: bool):
        self._where, self._estimator, self._source = where, estimator, scope.source
        names = column_names(estimator)
        if names is None and not scope.ordered and len(scope.features) > 1:
            raise InputError(
                f"{where} does not know the names of its columns. Fit it on a table with names. Or "
                "give evaluate the columns in its own order, as features=[...]."
            )
        self._named = names is not None
        #: The log's name for each of the model's columns.
        self._columns = {name: in_log(name, scope) for name in names or scope.features}
        self.columns = list(self._columns.values())
        scope.require(where, self.columns)
        not_numbers = {name for name, x in self._columns.items() if _holds_categories(x, scope)}
        self._categories = categories_of(where, estimator, list(self._columns), not_numbers)
        is_classifier = hasattr(estimator, "classes_") or hasattr(estimator, "predict_proba")
        self._click = _click_class(where, estimator) if expects and is_classifier else None

    @property
    def _is_pandas(self) -> bool:
        return hasattr(self._source, "iloc")

    @cached_property
    def _in_polars(self) -> bool:
        """A polars log stays so, unless the model shows that it was fitted on pandas."""
        if importlib.util.find_spec("pandas") is None:
            return True
        if not isinstance(self._source, pl.DataFrame) or library_of(self._estimator):
            return False
        with_gaps = {column.name for column in self._source if column.has_nulls()}
        return not any(
            categories.as_dtype or (name in with_gaps and None not in categories.values)
            for name, categories in self._categories.items()
        )

    def predict(self, customers: Customers) -> np.ndarray:
        """One value for each customer."""
        estimator, table = self._estimator, self._table(customers)
        try:
            if self._click is not None:
                answer = np.asarray(estimator.predict_proba(table))[:, self._click]
            elif hasattr(estimator, "inplace_predict"):  # XGBoost's Booster
                answer = np.asarray(estimator.inplace_predict(table))
            else:
                answer = np.asarray(estimator.predict(table))
        except Exception as error:
            types = ", ".join(f"{x} as {customers.features[x].dtype}" for x in self.columns[:30])
            raise InputError(
                f"{self._where} failed to predict: {describe(error)}. The log has {types}. If it "
                f"was fitted on other types: {_OWN_FUNCTION}"
            ) from error
        if answer.shape not in ((rows := len(customers.source_row),), (rows, 1)):
            raise InputError(
                f"{self._where} predicted shape {answer.shape} for {rows:,} rows. It must give "
                "one value for each."
            )
        return answer.ravel()

    def _table(self, customers: Customers) -> Any:
        """A frame of the user's library, or of pandas for a file. An array if it had no names."""
        own = pl.DataFrame({name: customers.features[x] for name, x in self._columns.items()})
        fitted = {
            name: _as_fitted(self._where, own[name], categories)
            for name, categories in self._categories.items()
        }
        if self._in_polars:
            frame = own.with_columns(list(fitted.values()))
        else:
            frame = self._in_pandas(own, fitted, customers.source_row)
        return frame if self._named else frame.to_numpy()

    def _in_pandas(self, own: pl.DataFrame, fitted: dict[str, pl.Series], rows: np.ndarray) -> Any:
        import pandas as pd

        columns = {}
        for name, logged in self._columns.items():
            values, categories = fitted.get(name, own[name]), self._categories.get(name)
            label = next((x for x in (name, logged) if self._is_pandas and x in self._source), None)
            if label is not None and values.dtype == own[name].dtype:
                column = self._source[label].iloc[rows].reset_index(drop=True)
            else:
                column = _with_gaps_as_fitted(values.to_pandas(), categories)
            if categories and categories.as_dtype:
                column = self._as_category(name, column, categories)
            columns[logged if library_of(self._estimator) == "lightgbm" else name] = column
        return pd.DataFrame(columns)

    def _as_category(self, name: str, column: Any, categories: Categories) -> Any:
        import pandas as pd

        if categories.values:
            codes = pd.Index(categories.values).get_indexer(column.astype(object))
            ordered = bool(getattr(column.dtype, "ordered", False))
            return pd.Series(pd.Categorical.from_codes(codes, categories.values, ordered=ordered))
        if self._is_pandas and column.dtype == "category":
            return column
        raise InputError(
            f"{self._where} knows the categories of {shown(name)} only by their codes. Give the "
            "log as the pandas frame that it was fitted on, or fit it with XGBoost 3.1 or later."
        )


def in_log(name: str, scope: Scope) -> str:
    """LightGBM writes a space in a column's name as an underscore."""
    known = [*scope.columns, *scope.withheld]
    alike = [each for each in known if each.replace(" ", "_") == name]
    return alike[0] if len(alike) == 1 and name not in known else str(name).strip()


def _holds_categories(name: str, scope: Scope) -> bool:
    """Only pandas has categories that are numbers."""
    if hasattr(scope.source, "iloc") and str(scope.source.dtypes.get(name)) == "category":
        return True
    return scope.own_types.dtypes.get(name) in (pl.String, pl.Categorical, pl.Enum)


def _click_class(where: str, classifier: Any) -> int:
    """Its place among the classes."""
    classes: Sequence[Any] = list(getattr(classifier, "classes_", (0, 1)))
    if len(classes) != 2:
        raise InputError(
            f"{where} has {len(classes)} classes. It must predict a click, with the classes 0 "
            "and 1. A classifier that names a resource is a policy as it is."
        )
    if not hasattr(classifier, "predict_proba"):
        raise InputError(
            f"{where} gives classes, and no probabilities. Wrap it in CalibratedClassifierCV, or "
            "give replay.Scores a function that returns its decision_function."
        )
    first, second = (str(each).strip().lower() for each in classes)
    misses = [
        bool(_NO_CLICK.fullmatch(own)) or own in (f"{x}{other}" for x in ("no", "non", "not", "un"))
        for own, other in ((first, second), (second, first))
    ]
    if misses[0] == misses[1]:
        raise InputError(
            f"{where} has the classes {listed(map(str, classes))}, and it is not clear which is "
            "the click. Fit it on 0 and 1, or give a function that returns the right column of "
            "predict_proba."
        )
    return misses.index(False)


def _as_fitted(where: str, values: pl.Series, categories: Categories) -> pl.Series:
    """A file may hold as flags or numbers what the model met as text, or the reverse. Each value
    becomes the one category that it spells."""
    present = [each for each in categories.values if each is not None and each == each]
    known = pl.Series(present, strict=False)
    if not present or known.dtype == pl.Object or _family(known.dtype) == _family(values.dtype):
        return values
    cells = values.unique().drop_nulls()
    spelt: dict[Any, list[Any]] = {}
    for meaning, category in zip(_meanings(known), known, strict=True):
        spelt.setdefault(meaning, []).append(category)
    # A value that it never met is still given in its type.
    others = as_text(cells) if known.dtype == pl.String else cells.cast(known.dtype, strict=False)
    fitted = []
    for meaning, other in zip(_meanings(cells), others, strict=True):
        if len(matches := spelt.get(meaning, [other])) > 1:
            raise InputError(
                f"{where} tells {listed(map(str, matches))} apart in {shown(values.name)}, which "
                f"the log has as {values.dtype}. Load the log from Parquet or a frame."
            )
        fitted.append(matches[0])
    return values.replace_strict(cells, pl.Series(fitted, dtype=known.dtype), default=None)


def _family(dtype: pl.DataType) -> str:
    if dtype in (pl.String, pl.Categorical, pl.Enum):
        return "text"
    return "number" if dtype.is_numeric() else str(dtype.base_type())


def _meanings(values: pl.Series) -> list[Any]:
    """Equal for ``7``, ``7.0`` and ``'007'``, and for ``True`` and ``'true'``."""
    pairs = zip(viewed(values, "number"), viewed(values, "text"), strict=True)
    return [text if number is None or abs(number) >= 2**53 else number for number, text in pairs]


def _with_gaps_as_fitted(column: Any, categories: Categories | None) -> Any:
    """To an encoder None and NaN are two values. pandas reads an empty cell as NaN."""
    if categories and None in categories.values:
        return column.astype(object).where(column.notna(), None)
    return column.where(column.notna(), np.nan) if column.dtype == object else column
