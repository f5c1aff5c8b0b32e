"""Text as the numbers, times or lists that it spells, so that SQL compares and sorts it so."""

from dataclasses import replace

from replay.logs.calendars import offset_text
from replay.logs.columns.features import ID_NAME
from replay.logs.columns.numbers import number_sql
from replay.logs.columns.roles import USUAL
from replay.logs.columns.times import plain_clock
from replay.logs.database import literal, run
from replay.logs.findings import Findings
from replay.logs.names import key
from replay.logs.sources.raw import Column, Raw


def natural_type(raw: Raw, column: Column) -> tuple[str, set[str]]:
    """SQL for a text column, and its times' zones. It stays text unless every value is read."""
    filled = f"NOT is_blank({column.sql}) AND fault IS NULL AND skipped IS NULL"
    rows = f"(FROM {raw.view} WHERE {filled})"

    def reads_all(sql: str) -> bool:
        query = f"SELECT 1 FROM {rows} WHERE ({sql}) IS NULL LIMIT 1"
        return not raw.connection.execute(query).fetchall()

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
    number = number_sql(replace(raw, reading=replace(raw.reading, findings=doubts)), column)
    if reads_all(number):
        raw.reading.findings.warnings += doubts.warnings
        return column.text if codes or doubts.errors else number, set()
    clock = plain_clock(raw, column)
    if clock is None or not clock.dated or not reads_all(clock.sql):
        return column.text, set()
    instant = f"make_timestamptz(({clock.sql})::BIGINT)"
    if not clock.zoned:
        return f"{instant}::TIMESTAMP", set()
    query = f"SELECT DISTINCT {clock.offset or 0} FROM (SELECT *, {clock.sql} AS time FROM {rows})"
    offsets = raw.connection.execute(query).fetchall()
    return instant, {offset_text(round(offset / 60e6)) for (offset,) in offsets}


def _names_things(raw: Raw, column: Column) -> bool:
    """As numbers, the resources 1.1 and 1.10 would be one."""
    action = raw.reading.options.action
    names = USUAL["action"][0] | USUAL["action"][1] if action is None else {key(action)}
    return key(column.name) in names or ID_NAME.search(column.name) is not None
