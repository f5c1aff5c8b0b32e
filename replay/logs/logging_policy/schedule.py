"""Resources that start and end in mid-log."""

import math
import re
from pathlib import Path

from replay.logs import size_limits
from replay.logs.catalogue import FEW
from replay.logs.checks.rows import require_few_resources
from replay.logs.columns.clock import Clock
from replay.logs.columns.side_tables import RESOURCE_NAMES, one_column, require_sound
from replay.logs.columns.times import DAY, read_clock, require_comparable
from replay.logs.database import run
from replay.logs.formats.chunks import Reading
from replay.logs.names import Spellings, keys, suggestion
from replay.logs.sources.raw import Raw, open_raw
from replay.utils.errors import InputError
from replay.utils.phrases import listed, shown

Schedule = dict[str, tuple[float, float]]
"""A resource is available from its first time up to, but not including, its second."""

_START = keys("start starts start_time start_date from")
_END = keys("end ends end_time end_date until to")
_HAS_CLOCK = re.compile(r":|^\d{10}|^\d{5}[.,]\d*[1-9]")


def read_schedule(raw: Raw, clock: Clock, scratch: Path) -> Schedule:
    """The schedule that the options give. It needs the view ``parsed``."""
    options, findings = raw.reading.options, raw.reading.findings
    if options.schedule is None:
        return {}
    spans = run(raw.connection, "resource_spans", most=size_limits.RESOURCES + 1)
    require_few_resources(raw, len(spans), has_lists=True)
    if isinstance(options.schedule, str) and options.schedule == "observed":
        findings.mapping["schedule"] = "from each resource's first row to its last"
        return {
            name: (first, math.nextafter(last, math.inf))
            for name, first, last in spans
            if first is not None
        }
    own = options.for_another_file()
    reading = Reading(own, findings, RESOURCE_NAMES | _START | _END, is_log=False)
    table = open_raw(raw.connection, "raw_schedule", options.schedule, scratch, reading)
    require_sound(table)
    findings.mapping["schedule"] = table.name
    return _spans(table, raw, clock, sorted(name for name, _, _ in spans))


def _spans(table: Raw, raw: Raw, clock: Clock, resources: list[str]) -> Schedule:
    resource = one_column(table, RESOURCE_NAMES, "resource")
    if resource is None or not table.among(_START | _END):
        raise InputError(
            f"{table.name} must have the columns resource, start and end. "
            f"It has {listed(column.name for column in table.columns)}."
        )
    if table.rows > size_limits.RESOURCES:
        raise InputError(
            f"{table.name} has over {size_limits.RESOURCES:,} rows. Give one a resource."
        )
    starts, ends = (_times(table, raw, clock, side) for side in ("start", "end"))
    written = raw.connection.execute(f"SELECT {resource.text} FROM {table.view}").fetchall()
    schedule: Schedule = {}
    known = Spellings(resources)
    for row, ((text,), start, end) in enumerate(zip(written, starts, ends, strict=True)):
        name = known.find(text or "")
        if name is None and len(resources) > FEW:
            continue  # many of a catalogue's items are never shown
        if name is None:
            raise InputError(
                f"{table.where(row)}: the log has no resource {shown(text or '')}."
                f"{suggestion(text or '', resources)} Correct the name or remove the row."
            )
        if name in schedule:
            raise InputError(
                f"{table.where(row)}: {shown(name)} is listed twice. For a resource that pauses, "
                "list the eligible resources on each row of the log, with --eligible."
            )
        if end <= start:
            raise InputError(f"{table.where(row)}: {shown(name)} ends before it starts.")
        schedule[name] = start, end
    return schedule


def _times(table: Raw, raw: Raw, clock: Clock, side: str) -> list[float]:
    """One side of each span. An end is moved just past the time, or the day, that it names."""
    column = one_column(table, _START if side == "start" else _END, side)
    unbounded = -math.inf if side == "start" else math.inf
    if column is None:
        return [unbounded] * table.rows
    own = read_clock(table, column)
    query = f"SELECT {column.text}, {own.sql}, is_blank({column.text}) FROM {table.view}"
    times = []
    for row, (text, time, blank) in enumerate(raw.connection.execute(query).fetchall()):
        if blank:
            times.append(unbounded)
            continue
        if time is None or math.isnan(time):
            raise InputError(
                f"{table.where(row)}: {side} is {shown(text)}. Write a time such as "
                "2024-01-31 or 2024-01-31 14:00, or leave it empty."
            )
        require_comparable(raw, clock, own, table.name)
        if side == "end":
            whole_day = own.dated and not own.zoned and not _HAS_CLOCK.search(text)
            time = _next_day(raw, time) if whole_day else math.nextafter(time, math.inf)
        times.append(time)
    return times


def _next_day(raw: Raw, midnight: float) -> float:
    """A day on which the clocks change is not 24 hours long."""
    query = "SELECT epoch_us(date_trunc('day', to_timestamp(?)))"
    return float(raw.connection.execute(query, [(midnight + 1.5 * DAY) / 1e6]).fetchall()[0][0])
