"""Times that are written as numbers, or as ``--time-format`` says."""

import re

import duckdb

from replay.logs.columns.clock import Clock
from replay.logs.columns.numbers import number_sql
from replay.logs.database import first_line, literal, run
from replay.logs.names import key
from replay.logs.sources.raw import Column, Raw
from replay.utils.errors import InputError
from replay.utils.phrases import shown

# The few others, such as a placeholder 0, are then invalid rows.
_NEARLY_ALL = 0.95
_DATE_NAME = re.compile(r".*date.*|day|dt|ds|week|month")


def number_clock(raw: Raw, column: Column) -> Clock:
    """Numbers that are no dates only order the rows."""
    number, digits = number_sql(raw, column), _digits(column)
    [(compact, serial, short_year, after_year, example)] = run(
        raw.connection, "number_dates", number=number, digits=digits, view=raw.view
    )
    # As Unix time, a compact date of ten digits would lie between 2033 and 2036.
    if (compact or 0) >= _NEARLY_ALL:
        return Clock(f"from_compact({digits})", dated=True, remark="digits, year first")
    if serial and _DATE_NAME.fullmatch(key(column.name)):
        return _named_clock(number, "excel")
    if short_year or after_year is not None:
        formats = "%y%m%d%H%M, %d%m%y%H%M or unix"
        if after_year is not None:
            formats = f"%d%m%Y{after_year}, %m%d%Y{after_year} or number"
        raw.reading.findings.add(
            "ambiguous_time",
            f"{raw.name}: {shown(column.name)} has values such as {example}, which may be dates "
            f"without separators. Say how they are written: --time-format {formats}.",
        )
    [(share,)] = run(raw.connection, "epoch_share", number=number, view=raw.view)
    return _named_clock(number, "unix" if share >= _NEARLY_ALL else "number")


def formatted_clock(raw: Raw, column: Column, text: str, format: str) -> Clock | None:
    """None if the format reads none of the column's first values."""
    if format.lower() in ("unix", "excel", "number"):
        clock = _named_clock(number_sql(raw, column), format.lower())
    elif "%" in format:
        clock = _strptime_clock(raw, _digits(column, text), format)
    else:
        raise InputError(
            f"--time-format is {shown(format)}. Write it as for strptime, such as %Y%m%d%H or "
            "'%d.%m.%Y %H:%M', or give unix, excel or number."
        )
    rows = f"(FROM {raw.view} WHERE {column.text} IS NOT NULL LIMIT 1000)"
    try:
        [(read,)] = raw.connection.execute(f"SELECT count({clock.sql}) FROM {rows}").fetchall()
    except duckdb.InvalidInputException as error:
        raise InputError(
            f"--time-format {shown(format)} is not valid ({first_line(error)}). Write it as for "
            "strptime, such as %Y%m%d%H."
        ) from None
    if read and "%" in format and not re.search(r"%-?[YyGcx]", format):
        raise InputError(
            f"--time-format {shown(format)} has no year, so the weekdays and the order around New "
            "Year are open. Put the year before the time with --query, as in SELECT * REPLACE "
            "('2024 ' || time AS time) FROM log, and start the format with '%Y '."
        )
    return clock if read else None


def _digits(column: Column, text: str | None = None) -> str:
    """A spreadsheet or pandas may have written 20240301 as 20240301.0, or as 20,240,301."""
    return f"bare_digits({text or column.text})"


def _named_clock(number: str, name: str) -> Clock:
    if name == "unix":
        return Clock(f"from_epoch({number})", dated=True, zoned=True, remark="Unix time")
    if name == "excel":
        return Clock(f"from_serial({number})", dated=True, remark="a spreadsheet's days")
    return Clock(number, dated=False, remark="a number")


def _strptime_clock(raw: Raw, text: str, format: str) -> Clock:
    if re.fullmatch(r"(%[YymdHMS])+", format):
        # A number has lost the 0 that it started with.
        width = len(format) + 2 * format.count("%Y")
        text = f"CASE WHEN length({text}) = {width - 1} THEN '0' || {text} ELSE {text} END"
    sql = f"epoch_us(try_strptime({text}, {literal(format)})::TIMESTAMPTZ)::DOUBLE"
    zoned = "%z" in format.lower()
    offset = None
    if format.endswith("%z") and raw.reading.options.timezone is None:
        wall = rf"regexp_replace({text}, ' ?(Z|[+-]\d\d(:?\d\d)?)$', '')"
        offset = f"epoch_us(try_strptime({wall}, {literal(format[:-2].rstrip())})) - time"
    return Clock(sql, dated=True, zoned=zoned, remark=format, offset=offset)
