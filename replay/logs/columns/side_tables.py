"""Small side tables, such as budgets, read with the same care as logs."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import polars as pl

from replay.logs.columns.numbers import is_numeric, number_sql
from replay.logs.columns.roles import USUAL
from replay.logs.columns.times import set_timezone
from replay.logs.database import is_disk_full, workbench
from replay.logs.findings import Findings
from replay.logs.formats.chunks import Reading
from replay.logs.formats.decoding import damaged
from replay.logs.names import keys
from replay.logs.options import LogOptions
from replay.logs.sources.raw import Column, Raw, open_raw
from replay.utils.errors import InputError
from replay.utils.phrases import listed, shown

RESOURCE_NAMES = keys("name").union(*USUAL["action"])
_MISSING = ("-", "na", "n/a", "nan", "null", "<na>", "#n/a")


def read_table(
    source: Any, numbers: bool = False, only: Sequence[str] | None = None
) -> pl.DataFrame:
    """A table from a file in any tabular format, or from memory, with null for empty cells.

    Columns are trimmed text, or with ``numbers`` Float64; a cell that is no number is an error.
    """
    with open_table(source) as table:
        read: Any = partial(number_column, missing=_MISSING) if numbers else text_column
        columns = [read(table, each) for each in table.columns if only is None or each.name in only]
        if table.reading.findings.warnings:
            # A bare frame cannot carry a warning about an assumption.
            raise InputError(table.reading.findings.warnings[0].message)
    # A separator at the end of each row leaves a column without a name or a value.
    while len(columns) > 1 and columns[-1].name.startswith("(column ") and _is_empty(columns[-1]):
        columns.pop()
    return pl.DataFrame(columns)


def _is_empty(column: pl.Series) -> bool:
    return column.null_count() == len(column)


@contextmanager
def open_table(
    source: Any,
    expected: frozenset[str] = frozenset(),
    options: LogOptions | None = None,
    times: bool = False,
) -> Iterator[Raw]:
    """A side table in a temporary database, every row of it well formed. ``times`` is whether any
    are to be read."""
    reading = Reading(options or LogOptions(), Findings(), expected, is_log=False)
    with tempfile.TemporaryDirectory(prefix="replay-") as scratch:
        with workbench(Path(scratch), times) as connection:
            set_timezone(connection, reading.options.timezone)
            table = open_raw(connection, "raw", source, Path(scratch), reading)
            with reporting_damage(table):
                require_sound(table)
                yield table
        reading.findings.ask()


@contextmanager
def reporting_damage(raw: Raw) -> Iterator[None]:
    """Damage inside a Parquet file shows only when DuckDB scans that far."""
    try:
        yield
    except (duckdb.Error, UnicodeDecodeError) as error:
        ours = duckdb.BinderException | duckdb.ParserException | duckdb.CatalogException
        if is_disk_full(error) or isinstance(
            error, ours | duckdb.OutOfMemoryException | duckdb.InterruptException
        ):
            raise
        raise damaged(raw.name, error) from error


def require_sound(table: Raw) -> None:
    """Refuse a table that has a malformed row."""
    query = f"SELECT source_row, fault FROM {table.view} WHERE fault IS NOT NULL LIMIT 1"
    for row, fault in table.connection.execute(query).fetchall():
        raise InputError(f"{table.where(row)}: {fault}")


def one_column(table: Raw, names: frozenset[str], role: str) -> Column | None:
    """The column called ``role``, or else the one with another of its usual names."""
    found = table.among(keys(role)) or table.among(names)
    if len(found) > 1:
        raise InputError(
            f"{table.name}: the {role} could be any of {listed(c.name for c in found)}. "
            f"Call one of them {role}, and rename the others."
        )
    return found[0] if found else None


def text_column(table: Raw, column: Column) -> pl.Series:
    return _fetch(table, f"{column.text} AS text")["text"].alias(column.name)


def number_column(
    table: Raw, column: Column, infinite: tuple[str, ...] = (), missing: tuple[str, ...] = ()
) -> pl.Series:
    """Null for an empty cell and the words in ``missing``, and infinity for those in
    ``infinite``."""
    if is_numeric(table, column):
        numbers = _fetch(table, f"{number_sql(table, column)} AS number")["number"]
        return numbers.fill_nan(None).alias(column.name)
    cells = _fetch(table, f"{column.text} AS text, {number_sql(table, column)} AS number")
    word = pl.col("text").str.to_lowercase().is_in(infinite)
    cells = cells.with_columns(
        number=pl.when(word).then(float("inf")).otherwise("number").fill_nan(None)
    )
    filled = (~cells["text"].str.to_lowercase().is_in(missing)).fill_null(False)
    for row in (filled & cells["number"].is_null()).arg_true().head(1):
        raise InputError(
            f"{table.where(row)}: {shown(column.name)} is {shown(cells['text'][row])}. "
            "Write a plain number, with the same decimal mark in every row, or leave it empty."
        )
    return cells["number"].alias(column.name)


def _fetch(table: Raw, columns: str) -> pl.DataFrame:
    return table.connection.sql(f"SELECT {columns} FROM {table.view}").pl()
