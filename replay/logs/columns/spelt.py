"""The types of a text file's columns: those that a clean copy of the file would be read with."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from replay.logs.calendars import SEVERAL_ZONES, offset_text, zone_fitting
from replay.logs.columns.clock import Clock
from replay.logs.columns.numbers import number_sql
from replay.logs.columns.roles import ID_NAME, USUAL
from replay.logs.columns.times import read_clock
from replay.logs.database import literal, run
from replay.logs.findings import Findings
from replay.logs.names import key
from replay.logs.sources.raw import Column, Raw
from replay.logs.values import EXACT
from replay.utils.errors import InputError
from replay.utils.phrases import shown


class Typed(NamedTuple):
    """SQL for a column's values, and for times the ``zones`` that they state."""

    sql: str
    zones: frozenset[str] = frozenset()


def as_it_is(column: Column) -> Typed:
    """Padding around a cell is no part of a text file's value."""
    sql = column.text if column.spelt == "anything" else column.own
    return Typed(sql, frozenset(column.zones))


def as_numbers(raw: Raw, column: Column) -> str:
    """SQL for text as integers if all of its numbers are written so, or else as doubles. What is no
    number is NULL."""
    if (whole := raw.plain_numbers.get(column.sql)) is not None:
        return f"try_cast({column.sql} AS {'BIGINT' if whole else 'DOUBLE'})"
    number = f"nullif({number_sql(raw, column)}, 'nan'::DOUBLE)"
    # 1,000 has the digits of its value, and 1.0 and 100% do not.
    digits = rf"regexp_replace(bare_number({column.sql}), '\D', '', 'g')"
    same = f"abs(x) < {EXACT} AND x = trunc(x) AND {digits} = try_cast(abs(x) AS BIGINT)::VARCHAR"
    query = f"SELECT 1 FROM (SELECT *, {number} AS x FROM {raw.view}) WHERE NOT ({same}) LIMIT 1"
    return number if raw.connection.execute(query).fetchall() else f"{number}::BIGINT"


def as_flags(column: Column) -> str:
    return f"CASE as_click({column.sql}) WHEN 1 THEN true WHEN 0 THEN false END"


def as_spelt(raw: Raw, column: Column, ranked: bool = False) -> Typed:
    """Text from a file, in the type that every one of its values spells. Any other is as it is.

    A column that a query sorts or compares is ``ranked``. It may not stay text if it is mostly
    numbers or dates: as text, 9 comes after 10, and 31/01/2024 after 2024-03-01.
    """
    if column.spelt is None:
        return as_it_is(column)
    filled = f"NOT is_blank({column.sql}) AND fault IS NULL AND skipped IS NULL"
    rows, text = f"(FROM {raw.view} WHERE {filled})", column.text

    def reads_all(sql: str, doubts: Findings) -> bool:
        unread = f"min(source_row) FILTER (({sql}) IS NULL)"
        query = f"SELECT {unread}, 2 * count({sql}) > count(*) FROM {rows}"
        [(row, mostly)] = raw.connection.execute(query).fetchall()
        if ranked and mostly and (doubts.questions or row is not None):
            raise InputError(_not_comparable(raw, column, doubts, row))
        return row is None and not doubts.questions

    [(signed, unsigned, codes, flags, lists)] = run(
        raw.connection, "spellings", text=text, rows=rows
    )
    if column.spelt == "anything" and (signed or unsigned):
        return Typed(f"try_cast({text} AS {'BIGINT' if signed else 'UBIGINT'})")
    if column.spelt == "anything" and lists:
        return Typed(_as_lists(raw, text, rows))
    if signed is None or _names_things(raw, column):
        return as_it_is(column)
    if column.spelt == "anything" and flags:
        return Typed(as_flags(column))
    doubts = Findings()
    if reads_all(number_sql(_reporting_to(doubts, raw), column), doubts):
        stays_text = codes or column.spelt == "times"
        return as_it_is(column) if stays_text else Typed(as_numbers(raw, column))
    doubts = Findings()
    clock = read_clock(_reporting_to(doubts, raw), column)
    if clock.dated and reads_all(clock.sql, doubts):
        return _as_times(raw, column, clock, rows)
    return as_it_is(column)


def _as_lists(raw: Raw, text: str, rows: str) -> str:
    query = f"SELECT json_group_structure({text}::JSON)::VARCHAR FROM {rows}"
    [(structure,)] = raw.connection.execute(query).fetchall()
    structure = structure.replace('"NULL"', '"VARCHAR"').replace('"UBIGINT"', '"BIGINT"')
    return f"from_json(try_cast({text} AS JSON), {literal(structure)})"


def _as_times(raw: Raw, column: Column, clock: Clock, rows: str) -> Typed:
    instant = f"make_timestamptz(({clock.sql})::BIGINT)"
    if not clock.zoned:
        midnight = f"{instant}::TIMESTAMP = {instant}::DATE AND NOT contains({column.sql}, ':')"
        query = f"SELECT 1 FROM {rows} WHERE NOT ({midnight}) LIMIT 1"
        has_hours = raw.connection.execute(query).fetchall()
        return Typed(f"{instant}::{'TIMESTAMP' if has_hours else 'DATE'}")
    found = run(raw.connection, "day_offsets", time=clock.sql, offset=clock.offset or 0, rows=rows)
    minutes = {round(ahead / 60e6) for _, ahead in found}
    if len(minutes) == 1:
        return Typed(instant, frozenset(map(offset_text, minutes)))
    start = datetime(1970, 1, 1, tzinfo=UTC)
    offsets = [
        (start + timedelta(microseconds=moment), timedelta(minutes=round(ahead / 60e6)))
        for moment, ahead in found
    ]
    return Typed(instant, frozenset([zone_fitting(offsets) or SEVERAL_ZONES]))


def _reporting_to(findings: Findings, raw: Raw) -> Raw:
    return replace(raw, reading=replace(raw.reading, findings=findings))


def _not_comparable(raw: Raw, column: Column, doubts: Findings, row: int | None) -> str:
    effect = f"--query would compare {shown(column.name)} as text, letter by letter."
    if doubts.questions or row is None:
        return f"{effect} {doubts.questions[0].message}"
    (value,) = raw.values(row, column.text)
    return (
        f"{effect} {raw.where(row)}: it is {shown(value)}, unlike its other values. Correct that, "
        "or say in the query how to read the column, as with try_cast or try_strptime."
    )


def _names_things(raw: Raw, column: Column) -> bool:
    """As numbers, the resources 1.1 and 1.10 would be one."""
    action = raw.reading.options.action
    names = USUAL["action"][0] | USUAL["action"][1] if action is None else {key(action)}
    return key(column.name) in names or ID_NAME.search(column.name) is not None
