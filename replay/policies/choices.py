"""Policies whose choices are known in advance: a table or an array of them."""

import hashlib
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from replay.policies.named import NamedPolicy
from replay.utils.errors import InputError
from replay.utils.phrases import listed
from ulwe import Problem
from ulwe._kernels import Record
from ulwe.policies import Logged
from ulwe.runtime.compiled import CompiledPolicy, chooses
from ulwe.runtime.offer import Offer


@dataclass(frozen=True)
class Window:
    """The replayed steps, for lining a table up with them.

    ``source_row`` gives each step's row in the log as the user has it, of ``source_rows`` in all.
    ``row`` gives each step's row in the frame that ``features`` reads, and ``ordered`` is whether
    the user chose the order of its columns. ``source`` is the log, if it was given as a frame.
    """

    resources: tuple[str, ...]
    source_row: np.ndarray
    source_rows: int
    row: np.ndarray
    features: Callable[[], pl.DataFrame]
    ordered: bool
    source: Any = None


class State(Record):
    probabilities: np.ndarray
    row: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    count = 0
    for resource in range(len(offer.stock.available)):
        probability = state.probabilities[state.row[offer.position[0]], resource]
        if probability > 0 and offer.stock.available[resource]:
            offer.resources[count] = resource
            offer.probabilities[count] = probability
            count += 1
    return count


@dataclass(eq=False)
class Mixed(CompiledPolicy):
    """Rows of ``probabilities``, and the ``row`` of each step."""

    probabilities: np.ndarray
    row: np.ndarray

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        return State(self.probabilities, self.row)


def from_table(label: str, source: Any, window: Window) -> NamedPolicy:
    """One column of resource names, or a column of probabilities per resource."""
    # Most commands that import this module read no table, and need none of the readers.
    from replay.logs.columns.side_tables import read_table

    where = f"Policy {label}"
    if isinstance(source, str | os.PathLike):
        table = read_table(source)
    else:
        source = table = _as_frame(where, source, window)
    if len(table) != window.source_rows:
        raise InputError(
            f"{where} has {len(table):,} rows, and the log has {window.source_rows:,}. Give one "
            "row for each row of the log, history included, in the log's own order. In a CSV "
            "file, write - for no offer: empty lines are passed over."
        )
    if table.width == 1 and table.columns[0] not in window.resources:
        choices = indices_of(where, table.to_series(), window.resources)[window.source_row]
        return fixed_in_advance(label, Logged, choices)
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
    return fixed_in_advance(label, Mixed, probabilities, window.source_row)


def fixed_in_advance(label: str, policy: type, *choices: np.ndarray) -> NamedPolicy:
    version = "".join(hashlib.sha256(each.data).hexdigest() for each in choices)
    return NamedPolicy(label, partial(policy, *choices), version=version)


def as_choices(values: np.ndarray) -> pl.Series:
    return pl.Series("choice", values.tolist() if values.dtype == object else values, strict=False)


def _as_frame(where: str, table: Any, window: Window) -> pl.DataFrame:
    from replay.logs.formats.chunks import OWN_COLUMNS
    from replay.logs.formats.in_memory import read_frame

    resources, log = window.resources, window.source
    if hasattr(table, "iloc") and _reordered(table.index, getattr(log, "index", None)):
        raise InputError(
            f"{where} has its index in another order than the log's. Line it up, as with "
            "choices.loc[log.index], or pass choices.to_numpy() if its rows are in the log's order."
        )
    if hasattr(table, "columns") or isinstance(table, Mapping):
        names = [
            str(name).strip()
            for name in getattr(table, "column_names", None) or getattr(table, "columns", table)
        ]
        if len(set(names)) < len(names):
            raise InputError(f"{where} has two columns with one name. Give each resource one.")
        frame = read_frame(table.reset_index(drop=True) if hasattr(table, "iloc") else table)
        return frame.drop(OWN_COLUMNS)
    try:
        array = np.asarray(table)
    except ValueError:
        raise InputError(f"{where} has rows of different lengths. Give all the same.") from None
    if array.ndim == 3 and array.shape[:2] == (window.source_rows, len(resources)):
        array = _at_positions(where, array, window)
    if array.ndim == 1 or (array.shape[1:] == (1,) and len(resources) > 1):
        return as_choices(array.ravel()).alias("choice of resource").to_frame()
    if array.ndim != 2 or array.shape[1] != len(resources):
        raise InputError(
            f"{where} has shape {array.shape}. It needs a row for each row of the log, and a "
            f"column for each resource, in the order {listed(resources)}."
        )
    if list(resources) != sorted(resources) and not all(map(str.isdigit, resources)):
        raise InputError(
            f"{where} has columns without names, and their order is in doubt: the report has "
            f"{listed(resources)}, and scikit-learn {listed(sorted(resources))}. Name them, as in "
            "polars.DataFrame(probabilities, schema=list(model.classes_))."
        )
    return pl.DataFrame(array, schema=list(resources), orient="row")


def _reordered(index: Any, logs: Any) -> bool:
    """Whether pandas would line the rows up otherwise than by their places."""
    labels = list(logs) if hasattr(logs, "isin") else list(range(len(index)))
    return len(index) == len(labels) and list(index) != labels and bool(index.isin(labels).all())


def _at_positions(where: str, array: np.ndarray, window: Window) -> np.ndarray:
    """From obp's shape, (rows, actions, positions)."""
    position = np.zeros(len(array), int)
    if array.shape[2] > 1:
        features = window.features()
        found = features["position"].to_numpy() if "position" in features.columns else [-1]
        if not np.isin(found, np.arange(array.shape[2])).all():
            raise InputError(
                f"{where} has shape {array.shape}, with several positions. The log needs a feature "
                "position that counts them from 0. Or give one position's rows and probabilities."
            )
        position[window.source_row] = np.asarray(found)[window.row]
    return array[np.arange(len(array)), :, position]


def indices_of(where: str, choices: pl.Series, resources: tuple[str, ...]) -> np.ndarray:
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
