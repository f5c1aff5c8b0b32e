"""``--items``: a row for each resource, with its attributes and prices."""

from collections.abc import Callable, Sequence
from typing import Any

import polars as pl

from replay.logs import size_limits
from replay.logs.catalogue import NAME, PRICES, Catalogue
from replay.logs.columns.feature_types import FeatureColumn, feature_of, own_types_of
from replay.logs.columns.roles import UNNAMED_COLUMN, USUAL, first_among, names
from replay.logs.columns.side_tables import RESOURCE_NAMES, number_column, open_table
from replay.logs.findings import Findings
from replay.logs.names import key, keys
from replay.logs.options import LogOptions
from replay.logs.sources.raw import Column, Raw
from replay.logs.values import Kind
from replay.utils.errors import InputError
from replay.utils.phrases import listed, shown

# Text tells a model nothing that the name does not, once this share of the items have their own.
_OWN_VALUES = 0.9


def read_items(
    source: Any, action: str, findings: Findings, options: LogOptions | None = None
) -> Catalogue:
    """``action`` is what the log calls the resource's column."""
    with open_table(source, RESOURCE_NAMES | {key(action)}, options, times=True) as table:
        if not 0 < table.rows <= size_limits.RESOURCES:
            raise InputError(
                f"{table.name} has {table.rows:,} rows. Give one for each item, and at most "
                f"{size_limits.RESOURCES:,}."
            )
        name = _key_column(table, action)
        prices = {role: each for role in PRICES for each in table.among(keys(role))}
        taken = [name, *prices.values()]
        columns = [
            x for x in table.columns if x not in taken and not UNNAMED_COLUMN.fullmatch(x.name)
        ]
        table.connection.execute(f"CREATE VIEW sample AS FROM {table.view}")
        typed = [feature_of(table, column)[0].typed(table) for column in columns]
        items = typed_table(table, name.text, typed, table.view)
        items = items.with_columns(
            number_column(table, column).alias(role) for role, column in prices.items()
        )
        for role in prices:
            require_prices(items[role], table.where)
        items = _each_once(table, name, items)
    findings.warnings += table.reading.findings.warnings
    findings.mapping["items"] = f"{table.name}, joined on {name.name}"
    attributes, aside = sort_attributes(items, typed)
    return Catalogue(tuple(items[NAME]), items, attributes, aside=aside, key=action, is_given=True)


def typed_table(raw: Raw, name: str, columns: Sequence[FeatureColumn], rows: str) -> pl.DataFrame:
    """The items' names by the SQL ``name``, and then those ``columns`` in their own types."""
    values = "".join(f", {column.sql} AS f{index}" for index, column in enumerate(columns))
    raw.connection.execute(f"CREATE TABLE items AS SELECT {name} AS name {values} FROM {rows}")
    table = pl.DataFrame(raw.connection.sql("FROM items"))
    table.columns = [NAME, *(column.name for column in columns)]
    return own_types_of(raw, columns, "items").table(table, {})


def sort_attributes(
    items: pl.DataFrame, columns: Sequence[FeatureColumn]
) -> tuple[dict[str, Kind], dict[str, Kind]]:
    """The columns by which items can share evidence, and the others."""
    attributes, aside = {}, {}
    for column in sorted(columns, key=lambda each: each.name):
        values = column.viewed(items[column.name])
        is_name = (
            column.kind == "text" and values.drop_nulls().n_unique() >= _OWN_VALUES * values.count()
        )
        if column.form or is_name or values.n_unique() <= 1:
            aside[column.name] = column.kind
        else:
            attributes[column.name] = column.kind
    return attributes, aside


def _key_column(table: Raw, action: str) -> Column:
    found = table.named(NAME) or table.named(action) or first_among(table, USUAL["action"])
    if len(found) != 1:
        called = NAME if action == NAME else f"{NAME}, or {shown(action)} as in the log"
        raise InputError(
            f"{table.name} needs one column that names each item. Call it {called}. It has "
            f"{listed(names(table))}."
        )
    return found[0]


def require_prices(prices: pl.Series, where: Callable[[int], str]) -> None:
    may_lose = prices.name == "revenue"
    for row in (prices.is_infinite() | ((prices < 0) & (not may_lose))).arg_true().head(1):
        raise InputError(
            f"{where(row)}: {prices.name} is {prices[row]:g}. Give a finite amount"
            f"{'' if may_lose else ', 0 or more'}."
        )


def _each_once(table: Raw, name: Column, items: pl.DataFrame) -> pl.DataFrame:
    """Exact copies count once, and empty rows not at all."""
    is_filled = items.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    for row in (items[NAME].is_null() & is_filled).arg_true().head(1):
        raise InputError(f"{table.where(row)}: {shown(name.name)} is empty. Name the item.")
    is_first = items[NAME].is_first_distinct()
    if not is_first.all():
        is_new = items.select(pl.struct(pl.all()).hash().is_first_distinct()).to_series()
        for row in (is_new & ~is_first).arg_true().head(1):
            raise InputError(
                f"{table.where(row)}: the item {shown(items[NAME][row])} has an earlier row with "
                "other values. Keep one row for each item. What changes over time belongs in a "
                "log with a row for each candidate."
            )
    return items.filter(is_first & is_filled)
