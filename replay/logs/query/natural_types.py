"""Text as the numbers, times or lists that it spells, so that SQL compares and sorts it so."""

from dataclasses import replace

from replay.logs.calendars import offset_text
from replay.logs.columns.numbers import number_sql
from replay.logs.columns.roles import ID_NAME, USUAL
from replay.logs.columns.times import read_clock
from replay.logs.database import literal, run
from replay.logs.findings import Findings
from replay.logs.names import key
from replay.logs.sources.raw import Column, Raw
from replay.utils.errors import InputError
from replay.utils.phrases import shown


def natural_type(raw: Raw, column: Column, ranked: bool) -> tuple[str, set[str]]:
    """SQL for a text column, and its times' zones. It stays text unless every value is read.

    One that is ``ranked`` by the query may not stay text if it is mostly numbers or dates: as text,
    9 comes after 10, and 31/01/2024 after 2024-03-01.
    """
    filled = f"NOT is_blank({column.sql}) AND fault IS NULL AND skipped IS NULL"
    rows = f"(FROM {raw.view} WHERE {filled})"

    def reads_all(sql: str, doubts: Findings) -> bool:
        unread = f"min(source_row) FILTER (({sql}) IS NULL)"
        query = f"SELECT {unread}, 2 * count({sql}) > count(*) FROM {rows}"
        [(row, mostly)] = raw.connection.execute(query).fetchall()
        if ranked and mostly and (doubts.questions or row is not None):
            raise InputError(_not_comparable(raw, column, doubts, row))
        return row is None and not doubts.questions

    [(whole, codes, lists)] = run(raw.connection, "spellings", text=column.text, rows=rows)
    if whole:
        return f"try_cast({column.text} AS BIGINT)", set()
    if lists:
        query = f"SELECT json_group_structure({column.text}::JSON)::VARCHAR FROM {rows}"
        [(structure,)] = raw.connection.execute(query).fetchall()
        structure = structure.replace('"NULL"', '"VARCHAR"').replace('"UBIGINT"', '"BIGINT"')
        listed = f"from_json(try_cast({column.text} AS JSON), {literal(structure)})"
        return listed, set()
    if whole is None or _names_things(raw, column):
        return column.text, set()
    doubts = Findings()
    number = number_sql(_reporting_to(doubts, raw), column)
    if reads_all(number, doubts):
        raw.reading.findings.warnings += doubts.warnings
        return column.text if codes else number, set()
    doubts = Findings()
    clock = read_clock(_reporting_to(doubts, raw), column)
    if not clock.dated or not reads_all(clock.sql, doubts):
        return column.text, set()
    instant = f"make_timestamptz(({clock.sql})::BIGINT)"
    if not clock.zoned:
        return f"{instant}::TIMESTAMP", set()
    query = f"SELECT DISTINCT {clock.offset or 0} FROM (SELECT *, {clock.sql} AS time FROM {rows})"
    offsets = raw.connection.execute(query).fetchall()
    return instant, {offset_text(round(offset / 60e6)) for (offset,) in offsets}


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
