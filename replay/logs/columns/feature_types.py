"""A feature's own values as they are stored, and whether Θ sees it as a number or a category."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import polars as pl

from replay.logs.calendars import SEVERAL_ZONES, named_zone
from replay.logs.columns.roles import ID_NAME
from replay.logs.columns.spelt import as_flags, as_it_is, as_numbers, as_spelt
from replay.logs.database import Connection, fetch, run
from replay.logs.sources.raw import Column, Raw
from replay.logs.values import EXACT, Kind, OwnTypes, in_type, viewed
from replay.utils.phrases import shown

DATES = "dates"
# A few words among numbers of more values than this are slips. Among fewer, "5+" is a level.
_FEW_VALUES, _MOSTLY = 20, 0.9
# polars cannot take these from DuckDB, or a stored log cannot hold them.
_NOT_STORED = re.compile(r"\b(INTERVAL|TIMESTAMPTZ_NS|TIME_NS|TIME WITH|VARIANT|GEOMETRY)\b")


@dataclass(frozen=True)
class FeatureColumn:
    """
    Attributes:
        sql: Its own values.
        form: What the column holds, if that is neither numbers nor categories.
        untyped: Whether it is text from a file that may yet spell ids, dates or lists. That takes
            a pass over all rows, which is saved for the columns that are kept.
    """

    column: Column
    kind: Kind
    sql: str
    form: str = ""
    zones: frozenset[str] = frozenset()
    untyped: bool = False

    @property
    def name(self) -> str:
        return self.column.name

    def typed(self, raw: Raw) -> "FeatureColumn":
        if not self.untyped:
            return self
        sql, zones = as_spelt(raw, self.column)
        return replace(self, sql=sql, zones=zones, untyped=False)

    def viewed(self, stored: pl.Series) -> pl.Series:
        return viewed(stored, self.kind)


def feature_of(raw: Raw, column: Column) -> tuple[FeatureColumn, pl.Series]:
    """With Θ's view of it in the table ``sample``."""
    sql, zones = as_it_is(column)
    if column.own_type in ("TIMESTAMPTZ_NS", "TIME_NS"):
        sql = f"epoch_ns({sql})"
    elif _NOT_STORED.search(column.own_type):
        sql = column.sql
    feature = FeatureColumn(column, "text", sql, zones=zones)
    is_id = ID_NAME.search(column.name) is not None
    if column.kind == "text":
        feature = _of_text(raw, feature, is_id)
    elif column.kind in ("integer", "float", "flag"):
        feature = replace(feature, kind="text" if is_id else "number")
    else:
        feature = replace(feature, form="lists" if column.kind == "list" else DATES)
    own = pl.DataFrame(raw.connection.sql(f"SELECT {feature.sql} AS own FROM sample"))["own"]
    if feature.kind == "number" and not _fits_floats(own):
        feature = replace(feature, kind="text")
    return feature, feature.viewed(own)


def _of_text(raw: Raw, feature: FeatureColumn, is_id: bool) -> FeatureColumn:
    column, is_flag = feature.column, False
    if column.sql in raw.plain_numbers:
        is_number = True
        may_be_typed = raw.plain_numbers[column.sql]
    else:
        [profile] = run(raw.connection, "text_profile", column=column.sql)
        filled, different, numbers, codes, flags, wholes, dates, lists = profile
        is_flag = flags == filled > 0
        needed = filled * (_MOSTLY if different > _FEW_VALUES else 1)
        is_number = is_flag or (numbers >= max(needed, 1) and not codes)
        if not is_number and 2 * max(dates, lists) > filled:
            feature = replace(feature, form=DATES if dates > lists else "lists")
        may_be_typed = wholes == filled or bool(feature.form)
    if is_id or not is_number:
        return replace(feature, untyped=may_be_typed)
    if column.spelt != "anything":
        return replace(feature, kind="number")
    sql = as_flags(column) if is_flag else as_numbers(raw, column)
    return replace(feature, kind="number", sql=f"coalesce({sql}, 0)" if raw.reading.sparse else sql)


def _fits_floats(own: pl.Series) -> bool:
    """Whether floats would tell its values apart, unlike the versions 2.1 and 2.10."""
    if own.dtype.is_integer() or own.dtype.is_decimal():
        return not (own.cast(pl.Float64).abs() >= EXACT).any()
    if own.dtype != pl.String:
        return True
    cells = viewed(own, "text").str.to_lowercase().drop_nulls().unique()
    numbers = viewed(cells, "number").drop_nulls()
    return 2 * len(numbers) >= len(cells) and numbers.is_unique().all()


def stored_columns(features: list[FeatureColumn]) -> dict[str, str]:
    """SQL for each column that the table of events has for them."""
    columns = {}
    for index, feature in enumerate(features):
        columns[f"f{index}"] = feature.sql
        if feature.column.path:
            columns[f"gap{index}"] = f"coalesce({feature.column.gap}, 1)::UTINYINT"
    return columns


def own_types_of(raw: Raw, features: Sequence[FeatureColumn], table: str) -> OwnTypes:
    """Once they are in that ``table``."""
    if not features:
        return OwnTypes()
    names = [f"f{index}" for index in range(len(features))]
    empty = fetch(raw.connection, table, names, 0, 0)
    dtypes = {
        feature.name: _dtype(raw, feature, stored)
        for feature, stored in zip(features, empty, strict=True)
    }
    return OwnTypes(
        dtypes,
        paths={each.name: each.column.path for each in features if each.column.path},
        with_nan=[
            feature.name
            for feature, stored in zip(features, empty, strict=True)
            if stored.dtype.is_float() and _has_nan(raw.connection, table, stored.name)
        ],
    )


def _dtype(raw: Raw, feature: FeatureColumn, stored: pl.Series) -> pl.DataType:
    dtype = in_type(stored, feature.column.declared or stored.dtype).dtype
    if not (isinstance(dtype, pl.Datetime) and feature.zones):
        return dtype
    given = raw.reading.options.timezone
    zones = {named_zone(zone) for zone in ([given] if given else feature.zones)}
    if len(zones) > 1 or zones & {SEVERAL_ZONES, None}:
        raw.reading.findings.add(
            "ambiguous_time",
            f"The times in {shown(feature.name)} are not in one known zone, so their hours and "
            "dates are open. Say which zone is meant, as in --timezone Europe/Paris.",
        )
        zones = {"UTC"}
    return pl.Datetime(dtype.time_unit, zones.pop())


def _has_nan(connection: Connection, table: str, column: str) -> bool:
    query = f"SELECT 1 FROM {table} WHERE {column} = 'nan' LIMIT 1"
    return bool(connection.execute(query).fetchall())
