"""Where a policy's answers come from: a table, the log's columns, a rule, a function or models."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from replay.logs.columns.roles import UNNAMED_COLUMN
from replay.logs.columns.side_tables import read_table
from replay.logs.names import Spellings, key, suggestion
from replay.logs.values import viewed
from replay.policies.answers import (
    UNNAMED,
    as_array,
    as_frame,
    for_no_resource,
    holds_names,
    is_stream,
)
from replay.policies.customers import Customers, Reader, Scope
from replay.policies.fitted import Fitted, in_log
from replay.policies.fitted_on import column_names
from replay.policies.learnt import Learnt, is_unfitted
from replay.policies.lining_up import NEEDS_LOG, Keys, lined_up, require_log, require_order
from replay.policies.precomputed import Columns
from replay.policies.sql_rule import SqlRule
from replay.utils.errors import InputError
from replay.utils.phrases import listed, shown
from ulwe.runtime.bridge import describe


def reader_of(where: str, source: Any, scope: Scope, numbers: bool) -> Reader:
    """``numbers`` is whether rates or scores are wanted, and not choices."""
    if isinstance(source, SqlRule):
        return source.reader(where, scope)
    if isinstance(source, Columns):
        return _from_file(where, source, scope) if source.file else _from_log(where, source, scope)
    if isinstance(source, Mapping) and any(map(_is_model, source.values())):
        return _from_each(where, source, scope)
    if hasattr(source, "predict"):
        return _from_estimator(Fitted(where, source, scope, numbers))
    if callable(source):
        return _from_function(where, source, scope, numbers)
    return _from_table(where, source, scope, numbers)


def pair_reader_of(where: str, source: Any, scope: Scope) -> Reader | None:
    """For rates or scores with one number for each pair. None if the source answers for a customer,
    with a column for each resource.

    A column or an estimator shows what it is by the names that it reads. A function does not, so it
    is given pairs where the user has described the items, and where those are too many otherwise.
    """
    catalogue, pairs = scope.catalogue, scope.of_pairs()
    if isinstance(source, Learnt):
        pairs.require(where, source.columns)
        return Reader(source.columns, lambda x: pl.DataFrame({UNNAMED: source(x.features)}))
    if isinstance(source, Columns) and source.file is None:
        name = source.column or source.prefix
        if source.resource is None and name in scope.of_offers:
            return _from_log(where, Columns(column=name), pairs)
    elif hasattr(source, "predict"):
        if {in_log(name, pairs) for name in column_names(source) or ()} & set(scope.of_offers):
            return _from_estimator(Fitted(where, source, pairs, True))
    elif callable(source):
        if catalogue.is_given or catalogue.is_vast:
            return _from_function(where, source, pairs, True)
    elif catalogue.by_candidate and _is_one_column(where, source, scope):
        return reader_of(where, source, scope, True)
    return None


def _is_one_column(where: str, source: Any, scope: Scope) -> bool:
    if isinstance(source, Columns):
        if source.resource or source.prefix or source.column:
            return source.resource is None and source.column is not None
        source = source.file
    if isinstance(source, str | os.PathLike):
        source = _without_index(where, read_table(source), scope)
    if hasattr(source, "columns"):
        names = list(map(str, getattr(source, "column_names", source.columns)))
        return len(names) - len(Keys.among(where, names, scope).columns) == 1
    return not (isinstance(source, Mapping) or is_stream(source)) and np.shape(source)[1:] in (
        (),
        (1,),
    )


def require_servable(where: str, source: Any) -> None:
    """Refuse a table, which knows nothing of new customers, and a model that knows nothing yet."""
    if is_unfitted(source):
        raise InputError(
            f'{where} is not fitted. Evaluate it and pass its result, such as report["mine"].'
        )
    if isinstance(source, Columns):
        servable = source.file is None
    else:
        parts = source.values() if isinstance(source, Mapping) else [source]
        servable = isinstance(source, SqlRule) or any(map(_is_model, parts))
    if not servable:
        raise InputError(f"{where} {NEEDS_LOG}")


def _is_model(source: Any) -> bool:
    return hasattr(source, "predict") or callable(source)


def _from_estimator(fitted: Fitted) -> Reader:
    def answer(customers: Customers) -> pl.DataFrame:
        values = fitted.predict(customers)
        given = values.tolist() if values.dtype == object else values
        return pl.Series(UNNAMED, given, strict=False).to_frame()

    return Reader(fitted.columns, answer)


def _from_function(where: str, function: Any, scope: Scope, numbers: bool) -> Reader:
    def answer(customers: Customers) -> pl.DataFrame:
        frame, rows = customers.features, len(customers.source_row)
        try:
            found = function(frame)
            if isinstance(found, pl.Expr):
                found = frame.with_columns(found.alias(UNNAMED))[UNNAMED]
        except Exception as error:
            if isinstance(error, KeyError | pl.exceptions.ColumnNotFoundError):
                text = str(error).partition(";")[0]
                named = (x for x in scope.withheld if f'"{x}"' in text or f"'{x}'" in text)
                scope.require(where, list(named))
            raise InputError(
                f"{where} failed: {describe(error)}. It is given a polars frame of "
                f"{listed(frame.columns, 30) or 'no features'}."
            ) from error
        many = hasattr(found, "__len__") and not isinstance(found, str)
        table = as_frame(where, found, scope.resources, numbers) if many else pl.DataFrame()
        if len(table) != rows:
            raise InputError(f"{where} must return one answer for each row of the frame.")
        return table

    return Reader(list(scope.columns), answer, opaque=True)


def _from_each(where: str, models: Mapping[Any, Any], scope: Scope) -> Reader:
    readers = {}
    for name, model in models.items():
        if not _is_model(model):
            raise InputError(
                f"{where}: give every resource an estimator or a function, {name!r} too."
            )
        resource = _resource(where, str(name), scope)
        readers[resource] = reader_of(f"{where}, for {resource!r},", model, scope, numbers=True)

    def answer(customers: Customers) -> pl.DataFrame:
        answers = {name: reader.answer(customers) for name, reader in readers.items()}
        if wide := [name for name, each in answers.items() if each.width != 1]:
            raise InputError(f"{where} has several columns for {listed(wide)}. Give one.")
        return pl.DataFrame({name: each.to_series() for name, each in answers.items()})

    columns = dict.fromkeys(name for reader in readers.values() for name in reader.columns)
    return Reader(list(columns), answer, any(reader.opaque for reader in readers.values()))


def _from_log(where: str, wanted: Columns, scope: Scope) -> Reader:
    chosen = _chosen(where, wanted, [*scope.columns, *scope.withheld], scope)
    scope.require(where, list(chosen))
    if text := [name for name in chosen if scope.columns[name] != "number"]:
        raise InputError(f"{where} reads {listed(text)}, which must hold numbers and no text.")
    return Reader(
        list(chosen),
        lambda customers: pl.DataFrame(
            {resource: viewed(customers.features[x], "number") for x, resource in chosen.items()}
        ),
    )


def _from_file(where: str, wanted: Columns, scope: Scope) -> Reader:
    require_log(where, scope)
    texts = _without_index(where, read_table(wanted.file), scope)
    keys = Keys.among(where, texts.columns, scope)
    chosen = _chosen(where, wanted, texts.drop(keys.columns).columns or texts.columns, scope)
    # Beside the resources' columns, others need not hold numbers. Only their names are looked at.
    extras = [name for name, each in chosen.items() if scope.spellings.find(each) is None]
    extras = extras if len(extras) < len(chosen) else []
    table = read_table(wanted.file, numbers=True, only=[x for x in chosen if x not in extras])
    table = table.with_columns(pl.lit(None, pl.Float64).alias(x) for x in extras).rename(chosen)
    return lined_up(where, table.hstack([texts[name] for name in keys.columns]), keys, scope)


def _chosen(where: str, wanted: Columns, names: Sequence[str], scope: Scope) -> dict[str, str]:
    """The resource that each of the wanted columns is for."""
    resource = UNNAMED if wanted.resource is None else _resource(where, wanted.resource, scope)
    if wanted.column is not None:
        if wanted.file and wanted.column not in names:
            hint = suggestion(wanted.column, names) or f" It has {listed(names)}."
            hint += (
                " A file with one column needs decimal points." if names[0][-1].isdigit() else ""
            )
            raise InputError(f"{where}: {wanted.file} has no column {shown(wanted.column)}.{hint}")
        return {wanted.column: resource}
    if wanted.prefix is None:
        return (
            {names[0]: resource} if len(names) == 1 and wanted.resource else {x: x for x in names}
        )
    endings = {x: x.removeprefix(wanted.prefix) for x in names if x.startswith(wanted.prefix)}
    chosen: dict[str, str] = {}
    for each in scope.resources:
        alike = [name for name, ending in endings.items() if ending == each]
        alike = alike or [name for name, ending in endings.items() if key(ending) == key(each)]
        alike = alike or [
            name for name, ending in endings.items() if Spellings([each]).find_number(ending)
        ]
        chosen |= {alike[0]: each} if len(alike) == 1 and alike[0] not in chosen else {}
    lacking = [each for each in scope.resources if each not in (*chosen.values(), scope.default)]
    strays = [name for name in endings if name not in chosen]
    if not chosen or (lacking and strays):
        found = f"It found {listed(strays)}, for no resource" if strays else "It found none"
        expected = listed(wanted.prefix + each for each in lacking or scope.resources)
        raise InputError(f"{where} needs columns such as {expected}. {found}. Check the names.")
    return chosen


def _resource(where: str, name: str, scope: Scope) -> str:
    if (resource := scope.spellings.find(name)) is None:
        raise InputError(
            f"{where}: {name!r} is not a resource. The log has {listed(scope.resources)}."
        )
    return resource


def _from_table(where: str, source: Any, scope: Scope, numbers: bool) -> Reader:
    if not (isinstance(source, os.PathLike) or hasattr(source, "__len__") or is_stream(source)):
        raise InputError(
            f"{where} is not a policy. Give a name, a function, a table, a fitted classifier, "
            "replay.Rates, replay.Scores, or an object with start, choose and learn."
        )
    require_log(where, scope)
    if isinstance(source, str | os.PathLike):
        table = _without_index(where, read_table(source), scope)
    else:
        if not (is_stream(source) or hasattr(source, "columns") or isinstance(source, Mapping)):
            array = as_array(where, source)
            if array.ndim == 3 and array.shape[:2] == (scope.source_rows, len(scope.resources)):
                return _by_position(where, array, scope)
        index = getattr(scope.source, "index", None)
        if hasattr(source, "iloc"):
            source, index = _with_ids_as_columns(where, source, scope, index)
        source = table = as_frame(where, source, scope.resources, numbers, index)
    keys = Keys.among(where, table.columns, scope)
    answers = table.drop(keys.columns)
    if (numbers or not holds_names(answers, scope)) and pl.String in answers.dtypes:
        extras = [] if holds_names(answers, scope) else for_no_resource(answers, scope)
        wanted = [name for name in answers.columns if name not in extras]
        table = table.with_columns(read_table(source, numbers=True, only=wanted))
    return lined_up(where, table, keys, scope)


def _with_ids_as_columns(where: str, table: Any, scope: Scope, index: Any) -> tuple[Any, Any]:
    """A pandas table, and the log's ``index``. Where there are ids, neither index matters."""
    if Keys.among(where, list(map(str, table.index.names)), scope).ids:
        return table.reset_index(), None
    if Keys.among(where, list(map(str, getattr(table, "columns", ()))), scope).ids:
        return table.reset_index(drop=True), None
    return table, index


def _without_index(where: str, table: pl.DataFrame, scope: Scope) -> pl.DataFrame:
    """pandas and R write the rows' numbers as a first column without a name."""
    if table.width < 2 or not UNNAMED_COLUMN.fullmatch(table.columns[0]):
        return table
    numbers = table.to_series().cast(pl.Int64, strict=False)
    if numbers.has_nulls():
        return table
    if not (numbers.is_sorted() or Keys.among(where, table.columns, scope).ids):
        raise InputError(
            f"{where} has row numbers that are out of order. Sort its rows as the log's are, and "
            "save it without its index."
        )
    return table.drop(table.columns[0])


def _by_position(where: str, array: np.ndarray, scope: Scope) -> Reader:
    """From obp's shape, (rows, actions, positions)."""
    require_order(where, scope)
    several = array.shape[2] > 1

    def answer(customers: Customers) -> pl.DataFrame:
        position: Any = 0
        if several:
            position = (
                viewed(customers.features["position"], "number").to_numpy() if columns else -1
            )
        if not np.isin(position, np.arange(array.shape[2])).all():
            raise InputError(
                f"{where} has shape {array.shape}, with several positions. The log needs a feature "
                "position that counts them from 0. Or give one position's rows and probabilities."
            )
        chosen = array[customers.source_row, :, np.asarray(position, int)]
        return as_frame(where, chosen, scope.resources)

    columns = ["position"] if several and "position" in scope.columns else []
    return Reader(columns, answer)
