"""Policies whose choices are known in advance: a table of them, or a classifier's predictions."""

import hashlib
import importlib.util
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from replay.policies.feature_rows import numbers_as_text
from replay.policies.named import NamedPolicy
from replay.utils.errors import InputError
from replay.utils.phrases import listed
from ulwe import Problem
from ulwe.bridge import describe
from ulwe.compiled import CompiledPolicy, Offer, chooses
from ulwe.policies import Logged
from ulwe.records import Record


@dataclass(frozen=True)
class Window:
    """The replayed steps, for lining a table up with them.

    ``source_row`` gives each step's row in the log as the user has it, of ``source_rows`` in all.
    ``row`` gives each step's row in the frame that ``features`` reads, and ``ordered`` is whether
    the user chose the order of its columns.
    """

    resources: tuple[str, ...]
    source_row: np.ndarray
    source_rows: int
    row: np.ndarray
    features: Callable[[], pl.DataFrame]
    ordered: bool


class State(Record):
    probabilities: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    count = 0
    for resource in range(len(offer.available)):
        probability = state.probabilities[offer.position[0], resource]
        if probability > 0 and offer.available[resource]:
            offer.resources[count] = resource
            offer.probabilities[count] = probability
            count += 1
    return count


@dataclass(eq=False)
class Mixed(CompiledPolicy):
    """A row of probabilities for each step."""

    probabilities: np.ndarray

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        return State(self.probabilities)


def from_table(label: str, source: Any, window: Window) -> NamedPolicy:
    """One column of resource names, or a column of probabilities per resource."""
    # Most commands that import this module read no table, and need none of the readers.
    from replay.logs.columns.side_tables import read_table

    where = f"Policy {label}"
    if isinstance(source, str | os.PathLike):
        table = read_table(source)
    else:
        source = table = _as_frame(where, source, window.resources)
    if len(table) != window.source_rows:
        raise InputError(
            f"{where} has {len(table):,} rows, and the log has {window.source_rows:,}. Give one "
            "row for each row of the log, history included, in the log's own order. In a CSV "
            "file, write - for no offer: empty lines are passed over."
        )
    if table.width == 1 and table.columns[0] not in window.resources:
        choices = _indices(where, table.to_series(), window.resources)[window.source_row]
        return _contender(label, Logged, choices)
    if unknown := [name for name in table.columns if name not in window.resources]:
        raise InputError(
            f"{where} has the columns {listed(unknown)}, which are not resources. Give one "
            f"column of resource names, or columns of probabilities: {listed(window.resources)}."
        )
    if not all(dtype.is_numeric() for dtype in table.dtypes):
        table = read_table(source, numbers=True)
    probabilities = np.zeros((len(table), len(window.resources)))
    for column in table.iter_columns():
        probabilities[:, window.resources.index(column.name)] = column.cast(pl.Float64).to_numpy()
    _check(where, probabilities)
    return _contender(label, Mixed, probabilities[window.source_row])


def from_classifier(label: str, classifier: Any, window: Window) -> NamedPolicy:
    """Offer the resource that ``classifier.predict`` names for each customer's features."""
    named = hasattr(classifier, "feature_names_in_")
    names = list(classifier.feature_names_in_) if named else window.features().columns
    if missing := [name for name in names if name not in window.features().columns]:
        raise InputError(
            f"Policy {label} was fitted on {listed(missing)}, which the log's features lack. "
            "Name them in features=."
        )
    if not named and not window.ordered and len(names) > 1:
        raise InputError(
            f"Policy {label} does not know the names of its columns. Give them in its own order "
            "as features=[...], or fit it on a table with names."
        )
    # The log keeps ids as text, and the classifier may have met them as text or as numbers.
    frame, answers, failure = window.features()[names], [], ""
    ids = numbers_as_text(frame)
    for inputs in [frame, frame.cast(dict.fromkeys(ids, pl.Int64))] if ids else [frame]:
        try:
            answers.append(_predict(classifier, inputs, named))
        except Exception as error:
            failure = describe(error)
    if not answers:
        raise InputError(f"Policy {label} failed to predict: {failure}")
    if not np.array_equal(answers[0], answers[-1]):
        raise InputError(
            f"Policy {label} chooses differently when {listed(ids)} hold text and when they hold "
            "numbers, and the log does not keep which. Pass its predictions for every row instead."
        )
    predicted = _as_frame(label, answers[0], ()).to_series()
    choices = _indices(f"Policy {label}", predicted, window.resources)
    return _contender(label, Logged, choices[window.row])


def _predict(classifier: Any, frame: pl.DataFrame, named: bool) -> np.ndarray:
    inputs: Any = frame if named else frame.to_numpy()
    if named and importlib.util.find_spec("pandas"):
        inputs = frame.to_pandas()
    return np.asarray(classifier.predict(inputs)).ravel()


def _contender(label: str, policy: type, choices: np.ndarray) -> NamedPolicy:
    return NamedPolicy(
        label, partial(policy, choices), version=hashlib.sha256(choices.data).hexdigest()
    )


def _as_frame(where: str, table: Any, resources: tuple[str, ...]) -> pl.DataFrame:
    if hasattr(table, "columns"):
        frame = pl.DataFrame(table)
        return frame.rename({name: name.strip() for name in frame.columns})
    array = np.asarray(table)
    if array.ndim == 1:
        values = array.tolist() if array.dtype == object else array
        return pl.Series("choice of resource", values, strict=False).to_frame()
    if array.ndim != 2 or array.shape[1] != len(resources):
        raise InputError(
            f"{where} has shape {array.shape}. It needs a column for each resource, in the order "
            f"{listed(resources)}."
        )
    return pl.DataFrame(array, schema=list(resources), orient="row")


def _indices(where: str, choices: pl.Series, resources: tuple[str, ...]) -> np.ndarray:
    """An empty choice, or a dash, offers nothing."""
    if choices.dtype.is_float():
        choices = choices.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    names = choices.cast(pl.String).fill_null("").str.strip_chars()
    known = {"": -1, "-": -1} | {name: index for index, name in enumerate(resources)}
    indices = names.replace_strict(known, default=-2, return_dtype=pl.Int16).to_numpy()
    if len(wrong := np.flatnonzero(indices == -2)):
        raise InputError(
            f"{where} row {wrong[0] + 1:,}: {names[int(wrong[0])]!r} is not a resource. "
            f"The log has {listed(resources)}."
        )
    return indices


def _check(where: str, probabilities: np.ndarray) -> None:
    valid = (probabilities >= 0).all(axis=1) & (probabilities.sum(axis=1) <= 1 + 1e-4)
    if len(wrong := np.flatnonzero(~valid)):
        raise InputError(
            f"{where} row {wrong[0] + 1:,}: the probabilities are {probabilities[wrong[0]]}. "
            "Each must be a number, 0 or more, and their sum at most 1."
        )
