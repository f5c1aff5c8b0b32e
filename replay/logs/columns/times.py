"""Reading a column as times, which takes settling its unit, date order and zone."""

import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import duckdb

from replay.logs.calendars import (
    SEVERAL_ZONES,
    duckdb_zone,
    microseconds,
    offset_minutes,
    zone_name,
)
from replay.logs.columns.clock import Clock
from replay.logs.columns.numbers import is_numeric
from replay.logs.columns.time_formats import formatted_clock, number_clock
from replay.logs.database import Connection, literal, run
from replay.logs.findings import Findings
from replay.logs.names import key
from replay.logs.sources.raw import Column, Raw
from replay.utils.errors import InputError
from replay.utils.phrases import shown

DAY = 86_400e6
_ONE_MEANING = ("GMT", "UCT", "WET", "CET", "MET", "EET", "EST", "MST", "PST", "HST", "JST")
# The days on which spreadsheets and pandas put a time that has no date.
_NO_DAY = r"^(1899-12-3[01]|1900-01-01|1904-01-01|1970-01-01)(?:[ T]|$)"
_TYPED = ("time", "date", "zoned")
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# In microseconds from 1970, about 1,900 years. Python's calendar ends soon after.
_FURTHEST_DATE = 6e16


class _Spelling(NamedTuple):
    """A row of sql/time_spellings.sql. ``day`` is empty unless its day and month could be swapped,
    and ``readings`` has its date in each order."""

    kind: str
    zoned: bool
    day: str
    rows: int
    first_row: int
    readings: dict[str, Any]


def set_timezone(connection: Connection, zone: str | None) -> None:
    if zone and re.fullmatch(r"(?i)[a-z]{2,3}t", zone) and zone.upper() not in _ONE_MEANING:
        raise InputError(
            f"--timezone {shown(zone)} is ambiguous: such short names stand for several zones. "
            "Use a name such as Europe/London, or an offset such as +01:00."
        )
    try:
        connection.execute(f"SET TimeZone = {literal(duckdb_zone(zone or 'UTC'))}")
    except duckdb.Error:
        raise InputError(
            f"--timezone {shown(zone)} is not a known zone. Use a name such as Europe/Paris or UTC."
        ) from None


def log_clock(raw: Raw, column: Column, day: Column | None) -> Clock:
    """For the log's own time, which ``--time-format`` must fit."""
    format = raw.reading.options.time_format
    if format is None or column.kind in _TYPED:
        return read_clock(raw, column, day)
    text = column.text if day is None else f"{day.text} || ' ' || {column.text}"
    if (clock := formatted_clock(raw, column, text, format)) is None:
        query = f"SELECT max({text}) FROM (FROM {raw.view} LIMIT 1000)"
        [(example,)] = raw.connection.execute(query).fetchall()
        raise InputError(
            f"--time-format {shown(format)} does not fit {shown(column.name)} of {raw.name}, which "
            f"has values such as {shown(example or '')}. Correct it, or leave it out."
        )
    return clock


def read_clock(raw: Raw, column: Column, day: Column | None = None) -> Clock:
    """Work out how ``column`` tells the time. ``day`` holds the dates, if they are kept apart."""
    if day is not None:
        date = f"regexp_replace({day.text}, '[ T]00:00:00$', '')"
        if is_numeric(raw, day) and (days := number_clock(raw, day)).dated:
            date = f"make_timestamptz(({days.sql})::BIGINT)::DATE::VARCHAR"
        clock = f"coalesce(nullif(regexp_replace({column.text}, '{_NO_DAY}', ''), ''), '0:00')"
        whole = f"CASE WHEN {column.text} IS NOT NULL THEN {date} || ' ' || {clock} END"
        return _text_clock(raw, column, whole)
    if column.kind in _TYPED:
        local = column.kind != "zoned" and raw.reading.options.timezone is not None
        sql = f"epoch_us({column.sql}{'::TIMESTAMPTZ' if local else ''})::DOUBLE"
        return Clock(sql, dated=True, zoned=column.kind == "zoned", **_own_zone(column))
    format = raw.reading.options.time_format
    if format and (formatted := formatted_clock(raw, column, column.text, format)):
        return formatted
    if column.kind != "flag" and is_numeric(raw, column):
        return number_clock(raw, column)
    return _text_clock(raw, column, column.text)


def plain_clock(raw: Raw, column: Column) -> Clock | None:
    """For a column that nobody named: its clock, unless reading it would take an option."""
    clock, in_doubt = _tried_clock(raw, column)
    return None if in_doubt or column.kind in ("list", "flag") else clock


def _tried_clock(raw: Raw, column: Column) -> tuple[Clock, bool]:
    findings = Findings()
    clock = read_clock(replace(raw, reading=replace(raw.reading, findings=findings)), column)
    return clock, any(error.code == "ambiguous_time" for error in findings.questions)


def holds_dates(raw: Raw, column: Column) -> bool:
    """Whether most of its values are dates, or could be with an option."""
    if column.kind in ("list", "flag"):
        return False
    clock, in_doubt = _tried_clock(raw, column)
    query = f"SELECT 2 * count({clock.sql}) > count({column.text}) FROM {raw.view}"
    return in_doubt or (clock.dated and raw.connection.execute(query).fetchall()[0][0])


def tells_time(raw: Raw, column: Column) -> bool:
    """Whether every row has a date in it. For counts, the number of a day will do."""
    if column.kind in ("list", "flag"):
        return False
    clock, in_doubt = _tried_clock(raw, column)
    sound = f"FROM {raw.view} WHERE fault IS NULL AND skipped IS NULL"
    query = f"SELECT count(*) = count({clock.sql}), min({clock.sql}), max({clock.sql}) {sound}"
    [(whole, first, last)] = raw.connection.execute(query).fetchall()
    if not whole or first == last:
        return False
    numbers_days = raw.reading.options.impressions and key(column.name) not in ("hour", "month")
    return bool(clock.dated or in_doubt or numbers_days)


def _own_zone(column: Column) -> dict[str, Any]:
    """A typed column's zone, which is a name or a fixed offset."""
    zones = set(map(zone_name, column.zones))
    zones = zones - {"UTC"} and zones
    if len(zones) != 1:
        return {"zone": SEVERAL_ZONES} if zones else {}
    (zone,) = zones
    if (minutes := offset_minutes(zone)) is not None:
        return {"offset": str(minutes * 60_000_000)}
    return {"zone": zone}


def holds_clock_times(raw: Raw, column: Column) -> bool:
    """Whether the column starts with a time of day that has no date."""
    query = f"SELECT {column.text} AS cell FROM {raw.view} WHERE cell IS NOT NULL LIMIT 1"
    first = raw.connection.execute(query).fetchall()
    return bool(first and re.match(rf"\d\d?:\d\d|{_NO_DAY}", first[0][0]))


def _text_clock(raw: Raw, column: Column, text: str) -> Clock:
    [(iso, all_zoned, any_zoned, all_utc)] = run(
        raw.connection, "iso_times", text=text, view=raw.view
    )

    def offset(order: str, zoned: bool) -> str | None:
        local = zoned and not all_utc and raw.reading.options.timezone is None
        return f"wall_time({text}, {literal(order)}) - time" if local else None

    if iso and all_zoned == any_zoned:
        return Clock(f"from_iso({text})", True, all_zoned, offset=offset("ymd", all_zoned))
    found = run(raw.connection, "time_spellings", text=text, view=raw.view)
    spellings = [_Spelling._make(each) for each in found]
    dates = [each for each in spellings if each.kind == "date"]
    numbers = [each for each in spellings if each.kind == "number"]
    if sum(each.rows for each in numbers) > sum(each.rows for each in dates):
        return number_clock(raw, column)
    first_rows = {each.zoned: each.first_row for each in reversed(dates)}
    if len(first_rows) == 2 and raw.reading.options.timezone is None:
        raw.reading.findings.add(
            "ambiguous_time",
            f"{raw.where(first_rows[False])}: {shown(column.name)} states no time zone, but "
            f"{raw.where(first_rows[True])} does. Say which zone is meant, as in --timezone UTC.",
        )
    swappable = [each for each in dates if each.day]
    order = raw.reading.options.date_order or _date_order(raw, column, swappable)
    remark = _ORDERS[order] if swappable else ""
    sql, zoned = f"as_time({text}, {literal(order)})", True in first_rows
    return Clock(sql, True, zoned, remark, offset=offset(order, zoned))


def _date_order(raw: Raw, column: Column, dates: list[_Spelling]) -> str:
    """The one order in which the most dates exist."""
    # Nobody writes the month first with points.
    orders = [o for o in _ORDERS if o != "mdy" or not all("." in each.day for each in dates)]
    fits = {o: sum(each.readings[o] is not None for each in dates) for o in orders}
    best = [order for order in orders if fits[order] == max(fits.values())]
    for date in dates:
        if len({date.readings[order] for order in best}) > 1:
            raw.reading.findings.add(
                "ambiguous_time",
                f"{raw.where(date.first_row)}: the date {shown(date.day)} in {shown(column.name)} "
                f"could be {' or '.join(_ORDERS[order] for order in best)}. "
                f"Pass --date-order {' or '.join(best)}.",
            )
            break
    return best[0]


def require_comparable(raw: Raw, log: Clock, other: Clock, name: str) -> None:
    """Refuse times in the file ``name`` that cannot be set against the log's."""
    if log.dated != other.dated:
        kinds = ("plain numbers", "dates")
        raise InputError(
            f"The times in {name} are {kinds[other.dated]}, but those of {raw.name} are "
            f"{kinds[log.dated]}. Write both in the same way."
        )
    if log.zoned != other.zoned and raw.reading.options.timezone is None:
        without, stated = (name, raw.name) if log.zoned else (raw.name, name)
        raise InputError(
            f"The times in {without} state no zone, but those in {stated} do. "
            "Say which zone is meant, as in --timezone UTC."
        )


def duration(window: str | float | timedelta, clock: Clock) -> float:
    """An attribution window in the clock's unit."""
    text = str(window)
    if not clock.dated and re.fullmatch(r"\d+\.?\d*", text.strip()):
        return float(text)
    if clock.dated and (length := microseconds(window)) is not None:
        return float(length)
    if clock.dated:
        raise InputError(f"--window is {shown(text)}. Give a duration such as 90s, 30m, 24h or 7d.")
    raise InputError(
        f"--window is {shown(text)}, but the log's times are plain numbers. "
        "Give a number in their unit, or if they are dates, say how with --time-format."
    )


def moment(raw: Raw, given: object, clock: Clock) -> float:
    """``--until`` in the clock's unit. A date without a time of day includes that whole day."""
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", str(given).strip())
    text = text if clock.dated else str(given).strip()
    sql = (
        f"as_time({literal(text)}, 'ymd')"
        if clock.dated
        else f"try_cast({literal(text)} AS DOUBLE)"
    )
    [(time,)] = raw.connection.execute(f"SELECT {sql}").fetchall()
    if time is None or time != time:
        example = (
            "a time such as 2024-01-31 14:00" if clock.dated else "a number, like the log's times"
        )
        raise InputError(f"--until is {shown(text)}. Give {example}.")
    return float(time + DAY - 1 if clock.dated and ":" not in text else time)


def time_text(value: float, dated: bool) -> str:
    """A stored time, for people."""
    if not dated or abs(value) > _FURTHEST_DATE:
        return f"{value:.15g}"
    instant = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=value)
    return instant.strftime("%Y-%m-%d %H:%M:%S")
