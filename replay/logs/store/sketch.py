"""A few rows by which to know the same traffic in another export: by id, or else by time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from replay.logs.database import literal, statement
from replay.logs.store.log import Log

#: A row's time, id and content. A key that the log lacks is None.
Sketch = list[tuple[float | None, int | None, str]]
_SPREAD, _AT_EACH_END = 150, 10
# Two logs can use the same ids or times, but then the rows differ more often than this allows.
_AGREE = 0.9


def sketch(log: Log, stop: int, features: Sequence[str]) -> Sketch:
    """Of the first ``stop`` rows."""
    if not (log.dated or log.has_ids):
        return []
    ends = np.arange(min(_AT_EACH_END, stop))
    positions = np.unique([*np.linspace(0, stop - 1, _SPREAD).astype(int), *ends, *stop - 1 - ends])
    query = f"SELECT time, id, content FROM ({_rows(log, features)}) "
    query += f"WHERE position IN ({', '.join(map(str, positions))}) ORDER BY position"
    return _with_names(log, query)


def last_seen(log: Log, start: int, features: Sequence[str], known: Sketch) -> int | None:
    """The row after the last that may be one of the sketched log's, or 0 if none from ``start`` on
    is. None if some are, and no times show where they end."""
    if not _shows_again(log, start, features, known):
        return 0
    times = [time for time, _, _ in known if time is not None]
    if not (log.dated and times):
        return None
    with log.cursor() as cursor:
        query = f"SELECT count(*) FROM events WHERE time <= {literal(max(times))}"
        [(stop,)] = cursor.execute(query).fetchall()
    return None if stop <= start else int(stop)


def _shows_again(log: Log, start: int, features: Sequence[str], known: Sketch) -> bool:
    """Whether some of the sketched rows are among those from ``start`` on."""
    times = [time for time, _, _ in known]
    for place, name, usable in ((1, "id", log.has_ids), (0, "time", log.dated)):
        rows = [(row[place], row[2]) for row in known if row[place] is not None]
        if name == "time" and times.count(times[-1] if times else 0) > 1:
            # A later log may rightly start within the same day, or whatever the unit is.
            rows = [row for row in rows if row[0] != times[-1]]
        if not (usable and rows):
            continue
        values = ", ".join(f"({literal(key)}, {literal(content)})" for key, content in rows)
        query = (
            f"SELECT bool_or(content = theirs) FROM ({_rows(log, features)}) "
            f"JOIN (VALUES {values}) AS known(key, theirs) ON {name} = key "
            f"WHERE position >= {start} GROUP BY key"
        )
        same = [each for (each,) in _with_names(log, query)]
        if sum(same) >= max(3, _AGREE * len(same)):
            return True
    return False


def _with_names(log: Log, query: str) -> list[Any]:
    """The result of a query on ``_rows``."""
    with log.cursor() as cursor:
        cursor.register(
            "names", pl.DataFrame({"name": log.resources}).with_row_index("code").to_arrow()
        )
        return cursor.execute(query).fetchall()


def _rows(log: Log, features: Sequence[str]) -> str:
    return statement(
        "sketch",
        time="time" if log.dated else "NULL",
        id="(row_id >> 16)::BIGINT" if log.has_ids else "NULL",
        features="".join(f", {log.view_sql(name)}" for name in features),
    )
