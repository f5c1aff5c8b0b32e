"""Asking a fitted estimator about customers, in the form that it was fitted on."""

import importlib.util
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from replay.policies.customers import Customers, Scope
from replay.policies.feature_rows import numbers_as_text
from replay.utils.errors import InputError
from replay.utils.phrases import listed
from ulwe.runtime.bridge import describe


class Fitted:
    """With ``expects``, a classifier gives the chance of its second class and not a class."""

    def __init__(self, where: str, estimator: Any, scope: Scope, expects: bool):
        self._where, self._estimator, self._scope = where, estimator, scope
        self._named = hasattr(estimator, "feature_names_in_")
        self._names = list(estimator.feature_names_in_ if self._named else scope.features)
        self._chances = expects and hasattr(estimator, "predict_proba")
        self.columns = [name.strip() for name in self._names]
        scope.require(where, self.columns)
        if not self._named and not scope.ordered and len(self._names) > 1:
            raise InputError(
                f"{where} does not know the names of its columns. Fit it on a table with names. Or "
                "give evaluate the columns in its own order, as features=[...]."
            )
        if self._chances and len(classes := getattr(estimator, "classes_", (0, 1))) != 2:
            raise InputError(
                f"{where} has {len(classes)} classes. It must predict a click, with the classes 0 "
                "and 1. A classifier that names a resource is a policy as it is."
            )

    def predict(self, customers: Customers) -> np.ndarray:
        """One value for each customer."""
        failures: list[str] = []
        for readings in self._readings(customers):
            answers = [x for each in readings if (x := self._try(each, failures)) is not None]
            if answers:
                break
        else:
            raise InputError(f"{self._where} failed to predict: {failures[0]}")
        if not np.array_equal(answers[0], answers[-1]):
            raise InputError(
                f"{self._where} answers differently when {listed(numbers_as_text(readings[0]))} "
                "hold text and when they hold numbers, and the file does not say which. Load the "
                "log from Parquet or a frame, or give a function that casts those columns and then "
                "predicts."
            )
        if answers[0].shape not in ((rows := len(customers.source_row),), (rows, 1)):
            raise InputError(
                f"{self._where} predicted shape {answers[0].shape} for {rows:,} rows. It must give "
                "one value for each."
            )
        return answers[0].ravel()

    def _readings(self, customers: Customers) -> Iterator[list[Any]]:
        """The rows as the estimator may have met them, likeliest first. Where there are several at
        once, they must agree."""
        source, names = self._scope.source, self._names
        if hasattr(source, "iloc") and set(names) <= set(source.columns):
            yield [source[names].iloc[customers.source_row]]
        elif isinstance(source, pl.DataFrame) and set(names) <= set(source.columns):
            yield [source[names][customers.source_row]]
        stored = pl.DataFrame([customers.features[name] for name in self.columns])
        as_given, own_types = self._scope.as_given(stored), self._scope.own_types
        frame, as_given = (
            each.rename(dict(zip(self.columns, names, strict=True))) for each in (stored, as_given)
        )
        # A file without types does not say whether an id's digits are text or a number.
        ids = [x for x in numbers_as_text(frame) if own_types.get(x.strip(), "digits") == "digits"]
        if ids:
            as_text = as_given.with_columns(frame[name] for name in ids)
            yield [as_text, as_given.with_columns(frame[name].cast(pl.Int64) for name in ids)]
        yield [as_given]
        yield [frame]
        whole = [c.name for c in frame if c.dtype.is_float() and (c == c.round()).all()]
        yield [frame.with_columns(frame[name].cast(pl.Int64).cast(pl.String) for name in whole)]

    def _try(self, frame: Any, failures: list[str]) -> np.ndarray | None:
        if not self._named:
            frame = frame.to_numpy()
        elif isinstance(frame, pl.DataFrame) and importlib.util.find_spec("pandas"):
            frame = frame.to_pandas()
        try:
            if self._chances:
                return np.asarray(self._estimator.predict_proba(frame))[:, 1]
            return np.asarray(self._estimator.predict(frame))
        except Exception as error:
            failures.append(describe(error))
            return None
