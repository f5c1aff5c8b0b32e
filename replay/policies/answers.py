"""Reading what a table, a rule or a model answers: names, probabilities, rates or scores."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from replay.logs.lists import Lists
from replay.logs.names import key, keys, suggestion
from replay.logs.values import as_text
from replay.policies.customers import Scope
from replay.utils.errors import InputError
from replay.utils.phrases import listed

#: The name of a column that was given without one.
UNNAMED = "(unnamed)"
_DEFAULT_NAMES = keys("control holdout baseline default none nothing")
_AS_PREDICTIONS = (
    "If these are a model's predictions, give them as rates:file=PATH or scores:file=PATH, or in "
    "Python as replay.Rates(...) or replay.Scores(...)."
)


def as_frame(
    where: str, answer: Any, resources: tuple[str, ...], named: bool = False, index: Any = None
) -> pl.DataFrame:
    """From any table or array. ``index`` is the log's, if pandas gave it one. If its columns
    must be ``named``, an array is taken only where the resources are numbered."""
    from replay.logs.formats.chunks import OWN_COLUMNS
    from replay.logs.formats.in_memory import Named, read_frame, read_in_chunks

    if hasattr(answer, "iloc") and _reordered(answer.index, index):
        raise InputError(
            f"{where} has its index in another order than the log's. Line it up, as with "
            "choices.loc[log.index], or pass choices.to_numpy() if its rows are in the log's order."
        )
    if is_stream(answer):
        chunks = read_in_chunks(Named(where, answer))
        return pl.concat(chunks, how="diagonal_relaxed").drop(OWN_COLUMNS)
    if hasattr(answer, "columns") or isinstance(answer, Mapping):
        given = getattr(answer, "column_names", None) or getattr(answer, "columns", answer)
        names = [str(name).strip() for name in given]
        if len(set(names)) < len(names):
            raise InputError(f"{where} has two columns with one name. Give each resource one.")
        frame = read_frame(answer.reset_index(drop=True) if hasattr(answer, "iloc") else answer)
        return frame.drop(OWN_COLUMNS)
    if isinstance(answer, pl.Series) and not answer.dtype.is_nested():
        return answer.alias(UNNAMED).to_frame()
    array = as_array(where, answer)
    if array.ndim == 1 or (array.shape[1:] == (1,) and len(resources) > 1):
        values = array.ravel().tolist() if array.dtype == object else array.ravel()
        return pl.Series(UNNAMED, values, strict=False).to_frame()
    if array.ndim != 2 or array.shape[1] != len(resources):
        raise InputError(
            f"{where} has shape {array.shape}. It needs a row for each row of the log, and a "
            f"column for each resource, in the order {listed(resources)}."
        )
    if named and not all(map(str.isdigit, resources)):
        raise InputError(
            f"{where} has columns without names, so their order is in doubt. Name them, as in "
            f"polars.DataFrame(array, schema=[...]), after the resources {listed(resources)}."
        )
    if list(resources) != sorted(resources) and not all(map(str.isdigit, resources)):
        raise InputError(
            f"{where} has columns without names, and their order is in doubt: the report has "
            f"{listed(resources)}, and scikit-learn {listed(sorted(resources))}. Name them, as in "
            "polars.DataFrame(probabilities, schema=list(model.classes_))."
        )
    return pl.DataFrame(array, schema=list(resources), orient="row")


def is_stream(answer: Any) -> bool:
    """Whether it is a table that gives its rows in batches, and has no length."""
    streams = hasattr(answer, "__arrow_c_stream__") or isinstance(answer, Iterator | pl.LazyFrame)
    return streams and not hasattr(answer, "__len__")


def as_array(where: str, answer: Any) -> np.ndarray:
    try:
        return np.asarray(answer)
    except ValueError:
        raise InputError(f"{where} has rows of different lengths. Give all the same.") from None


def _reordered(index: Any, logs: Any) -> bool:
    """Whether pandas would line the rows up otherwise than by their places."""
    labels = list(logs) if hasattr(logs, "isin") else list(range(len(index)))
    return len(index) == len(labels) and list(index) != labels and bool(index.isin(labels).all())


def for_no_resource(frame: pl.DataFrame, scope: Scope) -> list[str]:
    """The frame's columns that no resource is called."""
    return [name for name in frame.columns if scope.spellings.find(name) is None]


def holds_names(frame: pl.DataFrame, scope: Scope) -> bool:
    return frame.width == 1 and bool(for_no_resource(frame, scope))


def choices_in(where: str, frame: pl.DataFrame, rows: np.ndarray, scope: Scope) -> np.ndarray:
    """Each row's resource, with -1 for none, or else its probabilities, shape (rows, n). ``rows``
    number them for a message."""
    if holds_names(frame, scope):
        return _indices(where, frame.to_series(), rows, scope)
    wanted = "one column of resource names, or columns of probabilities"
    probabilities = _by_resource(where, frame, scope, wanted, absent=0.0)
    valid = (probabilities >= 0).all(axis=1) & (probabilities.sum(axis=1) <= 1 + 1e-4)
    if not valid.all():
        place, row = _first(~valid, rows)
        raise InputError(
            f"{where}{row}: the probabilities are {probabilities[place]}. Each must be a number, "
            f"0 or more, and their sum at most 1. {_AS_PREDICTIONS}"
        )
    return probabilities


def looks_like_rates(probabilities: np.ndarray) -> bool:
    """A choice adds up to 1, or to some round share. Predicted rates add up to anything."""
    totals = probabilities.sum(axis=1)
    odd = (np.abs(20 * totals - np.round(20 * totals)) > 0.01) & (totals < 0.95)
    return bool(odd.sum() > np.count_nonzero(totals) / 2)


def require_few(where: str, scope: Scope) -> None:
    """For an answer with a column for each resource."""
    if scope.catalogue.is_vast:
        raise InputError(
            f"{where} answers for each customer, and {len(scope.resources):,} resources are too "
            "many for a column each. Score each candidate: by a column of a log that has a row for "
            "each, by an estimator that reads the item's attributes, or by a function."
        )


def numbers_of_pairs(where: str, frame: pl.DataFrame) -> np.ndarray:
    """With NaN for none."""
    if frame.width != 1:
        raise InputError(
            f"{where} is given a row for each candidate, and gave the columns "
            f"{listed(frame.columns)}. Give one number for each row."
        )
    try:
        return frame.to_series().cast(pl.Float64).to_numpy(writable=True)
    except pl.exceptions.PolarsError:
        raise InputError(f"{where} must give a number for each candidate.") from None


def numbers_in(where: str, frame: pl.DataFrame, scope: Scope) -> np.ndarray:
    """Shape (rows, n), with NaN where a resource has no number."""
    if holds_names(frame, scope):
        others = [name for name in scope.resources if name != scope.default]
        if len(others) > 1:
            raise InputError(
                f"{where} has one column, and it is not clear which of {listed(others)} it is for. "
                "Add resource=NAME, or in Python give a mapping such as {NAME: scores}."
            )
        frame = frame.rename({frame.columns[0]: (others or scope.resources)[0]})
    frame = _without_extras(frame, scope)
    return _by_resource(where, frame, scope, "a column for each resource", absent=np.nan)


def _without_extras(frame: pl.DataFrame, scope: Scope) -> pl.DataFrame:
    """Uplift libraries add columns that sum the others up. While a resource lacks a column, any of
    them could be its own under another name, so they stay, to be refused."""
    extras = for_no_resource(frame, scope)
    if not extras:
        return frame
    lacking = set(scope.resources) - {scope.spellings.find(x) for x in frame.columns}
    if not any(key(name) in _DEFAULT_NAMES for name in extras):
        lacking -= {scope.default}
    return frame if lacking else frame.drop(extras)


def checked_rates(
    where: str, numbers: np.ndarray, candidates: Lists, rows: np.ndarray, scope: Scope
) -> np.ndarray:
    """``numbers`` and ``rows`` have an element for each pair."""
    valid = (numbers >= 0) & (numbers <= 1)
    if valid.all():
        return numbers
    place, row = _first(~valid, rows)
    name, rate = scope.resources[candidates.resource[place]], numbers[place]
    if np.isnan(rate):
        raise InputError(
            f"{where}{row}: there is no rate for {name!r}. Every resource needs one. Give 0 where "
            "no click is expected, or give scores, which may be missing."
        )
    raise InputError(
        f"{where}{row}: the rate for {name!r} is {rate:g}. It must be from 0 to 1. Give other "
        "predictions as scores."
    )


def over_default(
    where: str, numbers: np.ndarray, candidates: Lists, rows: np.ndarray, scope: Scope
) -> np.ndarray:
    """Each pair's score less the default's, in the rows where that has one."""
    if (huge := np.abs(numbers) > 1e30).any():
        place, row = _first(huge, rows)
        raise InputError(
            f"{where}{row}: a score is {numbers[place]:g}. Give a finite number "
            "under 1e30, or leave it empty for no offer."
        )
    if scope.default is None:
        return numbers
    own = candidates.find(np.arange(len(candidates)), scope.spellings.index[scope.default])
    return numbers - np.nan_to_num(np.append(numbers, 0.0)[own]).repeat(candidates.lengths)


def _by_resource(
    where: str, frame: pl.DataFrame, scope: Scope, wanted: str, absent: float
) -> np.ndarray:
    require_few(where, scope)
    if unknown := for_no_resource(frame, scope):
        raise InputError(
            f"{where} has the columns {listed(unknown)}, which are not resources. Give {wanted}: "
            f"{listed(scope.resources)}.{suggestion(unknown[0], scope.resources)}"
        )
    numbers = np.full((len(frame), len(scope.resources)), absent)
    resources = [str(scope.spellings.find(name)) for name in frame.columns]
    if len(set(resources)) < len(resources):
        raise InputError(f"{where} has two columns for one resource. Give each resource one.")
    for resource, column in zip(resources, frame, strict=True):
        try:
            numbers[:, scope.resources.index(resource)] = column.cast(pl.Float64).to_numpy()
        except pl.exceptions.PolarsError:
            raise InputError(f"{where}: {column.name!r} must hold numbers.") from None
    return numbers


def _indices(where: str, choices: pl.Series, rows: np.ndarray, scope: Scope) -> np.ndarray:
    """An empty choice, or a dash, offers nothing."""
    if choices.dtype.is_nested() or choices.dtype == pl.Object:
        raise InputError(f"{where} has several values in a cell. Give one resource's name a row.")
    resources = scope.resources
    names = as_text(choices).fill_null("").str.strip_chars()
    known = {"": -1, "-": -1} | scope.spellings.index
    for name in names.filter(~names.is_in(list(known))).unique().head(len(resources)):
        if (resource := scope.spellings.find_number(name)) is not None:
            known[name] = known[resource]
    places = names.cast(pl.Enum(list(known)), strict=False).to_physical().cast(pl.Int32)
    indices = np.array([*known.values(), -2], np.int32)[places.fill_null(len(known)).to_numpy()]
    if (indices == -2).any():
        place, row = _first(indices == -2, rows)
        numeric = names[place : place + 1].cast(pl.Float64, strict=False)[0] is not None
        raise InputError(
            f"{where}{row}: {names[place]!r} is not a resource. The log has {listed(resources)}."
            + (f" {_AS_PREDICTIONS}" if numeric else suggestion(names[place], resources))
        )
    return indices


def _first(wrong: np.ndarray, rows: np.ndarray) -> tuple[int, str]:
    """The place of the wrong row that is first in the log, and how a message names it. A served
    customer has the row -1."""
    places = np.flatnonzero(wrong)
    place = int(places[rows[places].argmin()])
    return place, f" row {rows[place] + 1:,}" if rows[place] >= 0 else ""
