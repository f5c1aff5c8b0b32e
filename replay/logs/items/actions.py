"""The candidates of Vowpal Wabbit's events, from the cell that has their features."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from replay.logs.formats.chunks import Reading
from replay.logs.formats.in_memory import Named
from replay.logs.formats.vowpal import ACTIONS
from replay.logs.items.requests import Candidates
from replay.logs.sources.raw import Column, Raw, open_raw

_EVENTS_AT_ONCE = 10_000


def of_actions(raw: Raw, scratch: Path) -> tuple[Raw, Candidates | None]:
    """The events without that cell, and their candidates if they have any features."""
    cells = raw.named(ACTIONS) if raw.reading.naming else []
    if not cells:
        return raw, None
    reading = Reading(raw.reading.options.for_another_file(), raw.reading.findings, is_log=False)
    frames = Named(raw.name, _frames(raw, cells[0]))
    actions = open_raw(raw.connection, "actions", frames, scratch, reading)
    event, name, is_shown, *columns = actions.columns
    raw.connection.execute(
        f"CREATE VIEW candidates AS SELECT *, {event.sql}::INTEGER AS pattern, "
        f"{name.text} AS resource, {is_shown.sql}::BOOLEAN AS is_shown FROM actions"
    )
    rows = "(SELECT *, source_row::INTEGER AS pattern FROM valid)"
    candidates = Candidates(replace(actions, view="candidates", columns=columns), raw.rows, rows)
    return replace(raw, columns=[x for x in raw.columns if x not in cells]), candidates


def _frames(raw: Raw, cell: Column) -> Iterator[pl.DataFrame]:
    kinds = raw.reading.naming.action_columns
    schema = {"(event)": pl.Int64, "(action)": pl.String, "(shown)": pl.Boolean}
    schema |= {name: pl.String if kind == "text" else pl.Float64 for name, kind in kinds.items()}
    yield pl.DataFrame(schema=schema)
    with raw.connection.cursor() as cursor:
        cursor.execute(f"SELECT source_row, {cell.sql} FROM {raw.view} WHERE {cell.sql} NOT NULL")
        while events := cursor.fetchmany(_EVENTS_AT_ONCE):
            rows = [[row, *action] for row, text in events for action in json.loads(text)]
            yield pl.DataFrame(rows, schema, orient="row")
