"""DuckDB connections, and the statements in ``sql/``."""

import errno
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import duckdb
import polars as pl

from replay.utils.errors import InputError

Connection = duckdb.DuckDBPyConnection

MEMORY_MB = 700
_PACKAGE = Path(__file__).resolve().parent.parent
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def connect(path: Path | None = None) -> Connection:
    """Open a stored log read-only, or a new database in memory. Neither can download."""
    settings: dict[str, Any] = {
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
        # A stored log is read once from start to end, so a large cache would be wasted.
        "memory_limit": f"{MEMORY_MB if path is None else MEMORY_MB // 2}MB",
        # Each thread has buffers of its own within the memory limit.
        "threads": min(4, os.cpu_count() or 1),
    }
    if path is None:
        connection = duckdb.connect(config=settings)
    else:
        connection = duckdb.connect(path_text(path), read_only=True, config=settings)
    connection.execute("SET TimeZone = 'UTC'")
    _hide_progress_bar(connection)
    return connection


def limit_memory(connection: Connection, columns: int, megabytes: int = MEMORY_MB) -> None:
    """DuckDB holds a group of 122,880 rows of every column while it writes."""
    connection.execute(f"SET memory_limit = '{max(megabytes, 12 * columns)}MB'")


def _hide_progress_bar(connection: Connection) -> None:
    """In Jupyter without ipywidgets the bar is already off, and DuckDB refuses to set it at all."""
    [(shown,)] = connection.execute("SELECT current_setting('enable_progress_bar')").fetchall()
    if shown:
        connection.execute("SET enable_progress_bar = false")


@contextmanager
def workbench(scratch: Path, times: bool = True) -> Iterator[Connection]:
    """A connection that spills into ``scratch``, with the macros that parse values and times."""
    with connect() as connection:
        connection.execute(f"SET temp_directory = {literal(path_text(scratch / 'spill'))}")
        # A checkpoint would otherwise merge short row groups, and so write a new table twice.
        connection.execute("SET max_vacuum_tasks = 0")
        run(connection, "parse_values")
        if times:
            run(connection, "parse_times")
        try:
            yield connection
        except duckdb.OutOfMemoryException as error:
            raise InputError(
                f"The log is too wide to load in bounded memory ({first_line(error)}). "
                "Name fewer columns with --features."
            ) from error


@cache
def _text(name: str) -> str:
    folder = _PACKAGE / "_sql" if (_PACKAGE / "_sql").is_dir() else _PACKAGE.parent / "sql"
    return re.sub(r"(?m)^\s*--.*\n", "", (folder / f"{name}.sql").read_text(encoding="utf-8"))


def statement(name: str, /, **parts: object) -> str:
    """The text of ``sql/NAME.sql`` with each ``{{part}}`` filled in.

    Parts are SQL. Users' text must go through :func:`literal` to become one.
    """
    return re.sub(r"\{\{(\w+)\}\}", lambda match: str(parts[match[1]]), _text(name))


def run(connection: Connection, name: str, /, **parts: object) -> list[Any]:
    """Run ``sql/NAME.sql`` and return the rows of its last statement."""
    return connection.execute(statement(name, **parts)).fetchall()


def fetch(
    connection: Connection, table: str, columns: list[str], start: int, stop: int
) -> pl.DataFrame:
    """Columns of a stored table at positions [start, stop)."""
    query = statement("read_batch", columns=", ".join(columns), table=table, start=start, stop=stop)
    return pl.DataFrame(connection.sql(query))


def batches_of(connection: Connection, query: str, rows: int) -> Iterator[pl.DataFrame]:
    """A query's result in parts. The connection can do nothing else meanwhile."""
    return map(pl.DataFrame, connection.sql(query).arrow(rows))


def literal(value: str | float | list[Any] | None) -> str:
    """A Python value as a SQL constant."""
    if value is None:
        return "NULL"
    if isinstance(value, list):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, str):
        quoted = "'" + value.replace("'", "''") + "'"
        return "(" + quoted.replace("\0", "' || chr(0) || '") + ")" if "\0" in value else quoted
    return str(value) if isinstance(value, int) else f"'{float(value)!r}'::DOUBLE"


def identifier(name: str) -> str:
    """A user's name for a column or a table, as SQL."""
    return '"' + name.replace('"', '""') + '"'


def syntax_trees(connection: Connection, text: str) -> list[dict[str, Any]]:
    """DuckDB's reading of each SELECT in ``text``. Raises ValueError for anything else."""
    found = connection.execute("SELECT json_serialize_sql(?::VARCHAR)", [text])
    tree = json.loads(found.fetchall()[0][0])
    if tree["error"]:
        raise ValueError(tree["error_message"])
    return list(tree["statements"])


def path_text(path: Path) -> str:
    """An absolute path as DuckDB wants it, whatever the locale."""
    try:
        return os.fsencode(path.absolute()).decode("utf-8")
    except UnicodeDecodeError:
        raise InputError(f"The path {str(path)!a} is not valid UTF-8. Rename it.") from None


def first_line(error: BaseException) -> str:
    """The gist of a library's error."""
    return (str(error).strip() or type(error).__name__).splitlines()[0][:300]


def is_disk_full(error: BaseException | None) -> bool:
    """Whether an error or its cause is a lack of space. DuckDB and polars only say so in words."""
    while error is not None:
        if isinstance(error, OSError) and error.errno in _FULL:
            return True
        if not isinstance(error, InputError) and any(os.strerror(n) in str(error) for n in _FULL):
            return True
        error = error.__cause__
    return False
