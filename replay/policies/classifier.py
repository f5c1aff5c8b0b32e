"""A fitted classifier as a policy: it offers the resource that it predicts."""

import importlib.util
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from replay.policies.choices import Window, as_choices, fixed_in_advance, indices_of
from replay.policies.feature_rows import numbers_as_text
from replay.policies.named import NamedPolicy
from replay.utils.errors import InputError
from replay.utils.phrases import listed
from ulwe.policies import Logged
from ulwe.runtime.bridge import describe


def from_classifier(label: str, classifier: Any, window: Window) -> NamedPolicy:
    where, named = f"Policy {label}", hasattr(classifier, "feature_names_in_")
    names = list(classifier.feature_names_in_) if named else window.features().columns
    if missing := [name for name in names if name.strip() not in window.features().columns]:
        raise InputError(
            f"{where} was fitted on {listed(missing)}, which the log's features lack. "
            "Name them in features=."
        )
    if not named and not window.ordered and len(names) > 1:
        raise InputError(
            f"{where} does not know the names of its columns. Give them in its own order "
            "as features=[...], or fit it on a table with names."
        )
    failures: list[str] = []
    for readings in _readings(window, names):
        answers = [
            x for each in readings if (x := _predict(classifier, each, failures)) is not None
        ]
        if answers:
            break
    else:
        raise InputError(f"{where} failed to predict: {failures[0]}")
    if not np.array_equal(answers[0], answers[-1]):
        raise InputError(
            f"{where} chooses differently when {listed(numbers_as_text(readings[0]))} hold text "
            "and when they hold numbers, and the file does not say which. Pass the log as a frame, "
            "or the predictions for every row."
        )
    if answers[0].shape not in ((rows := len(window.features()),), (rows, 1)):
        raise InputError(
            f"{where} predicted shape {answers[0].shape} for {rows:,} rows. It must name one "
            "resource for each."
        )
    choices = indices_of(where, as_choices(answers[0].ravel()), window.resources)
    return fixed_in_advance(label, Logged, choices[window.row])


def _readings(window: Window, names: list[str]) -> Iterator[list[Any]]:
    """The replayed rows as the classifier may have met them, likeliest first. Where there are
    several at once, they must agree."""
    source, rows = window.source, np.zeros(len(window.features()), int)
    rows[window.row] = window.source_row
    if hasattr(source, "iloc") and set(names) <= set(source.columns):
        yield [source[names].iloc[rows]]
    elif isinstance(source, pl.DataFrame) and set(names) <= set(source.columns):
        yield [source[names][rows]]
    # The log keeps ids as text, and other digits as numbers.
    frame = window.features().select(pl.col(name.strip()).alias(name) for name in names)
    ids = numbers_as_text(frame)
    yield [frame, frame.with_columns(pl.col(ids).cast(pl.Int64))] if ids else [frame]
    whole = [c.name for c in frame if c.dtype.is_float() and (c == c.round()).all()]
    yield [frame.with_columns(frame[name].cast(pl.Int64).cast(pl.String) for name in whole)]


def _predict(classifier: Any, frame: Any, failures: list[str]) -> np.ndarray | None:
    if not hasattr(classifier, "feature_names_in_"):
        frame = frame.to_numpy()
    elif isinstance(frame, pl.DataFrame) and importlib.util.find_spec("pandas"):
        frame = frame.to_pandas()
    try:
        return np.asarray(classifier.predict(frame))
    except Exception as error:
        failures.append(describe(error))
        return None
