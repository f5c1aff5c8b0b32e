"""A source as one DuckDB view of unparsed columns, which knows where each row came from."""

import glob
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, compress, groupby
from pathlib import Path
from typing import Any

import duckdb

from replay.logs import size_limits
from replay.logs.database import Connection, literal, path_text, run, statement
from replay.logs.formats.chunks import Reading, check_width
from replay.logs.formats.decoding import damaged
from replay.logs.formats.in_memory import Named
from replay.logs.names import key, tidy
from replay.logs.sources.paths import source_names
from replay.logs.sources.staging import Part, stage
from replay.utils.errors import InputError

_HEAD_ROWS = 1_000
# The SQL type in which each kind of column is held. A "zoned" time states its zone.
_TYPES = {
    "text": "VARCHAR",
    "integer": "BIGINT",
    "float": "DOUBLE",
    "flag": "BOOLEAN",
    "time": "TIMESTAMP",
    "zoned": "TIMESTAMPTZ",
    "date": "DATE",
    "list": "VARCHAR[]",
}
_KINDS = {
    "integer": "tinyint smallint integer bigint utinyint usmallint uinteger",
    "float": "float double decimal",
    "flag": "boolean",
    "time": "timestamp timestamp_s timestamp_ms timestamp_ns",
    "date": "date",
    "list": "list array",
}


@dataclass
class Column:
    """One column, across all of a source's files."""

    name: str
    sql: str
    """Its name in the view."""
    kinds: set[str] = field(default_factory=set)
    sources: set[str] = field(default_factory=set)
    zones: set[str] = field(default_factory=set)

    @property
    def kind(self) -> str:
        """A key of ``_TYPES``. Files that disagree meet as text, which loses nothing."""
        if len(self.kinds) == 1:
            return next(iter(self.kinds))
        return "float" if self.kinds == {"integer", "float"} else "text"

    @property
    def text(self) -> str:
        """SQL for the column as tidy text."""
        return f"tidy({self.sql})" if self.kind == "text" else _as_text(self.sql, self.kind)


@dataclass
class Raw:
    """The view has ``source_row``, ``line``, ``fault``, ``skipped`` and the columns."""

    connection: Connection
    view: str
    name: str
    columns: list[Column]
    reading: Reading
    first_rows: dict[str, int]
    """The position of the first row of each file that has rows."""
    rows: int
    typed: bool
    """Whether the source has types of its own, unlike a CSV file."""

    @cached_property
    def plain_numbers(self) -> set[str]:
        """The text columns that a cast reads as numbers, with no doubt about their decimal mark."""
        texts = [column.sql for column in self.columns if column.kind == "text"]
        if self.reading.options.decimal == ",":
            return set()
        # The first rows rule out most columns, which then need no scan.
        head = [f"(FROM {self.view} LIMIT {_HEAD_ROWS})"] if self.rows > _HEAD_ROWS else []
        for rows in (*head, self.view):
            if not texts:
                break
            tests = ", ".join(statement("plain_numbers", column=sql) for sql in texts)
            [plain] = self.connection.execute(f"SELECT {tests} FROM {rows}").fetchall()
            texts = list(compress(texts, plain))
        return set(texts)

    def values(self, row: int, *expressions: str) -> tuple[Any, ...]:
        """SQL expressions evaluated at one row."""
        values = ", ".join(expressions)
        return run(self.connection, "row_values", values=values, view=self.view, row=row)[0]

    def where(self, row: int) -> str:
        """Such as ``logs.csv row 3 (line 4)``. Rows count from 1, without the header."""
        starts = list(self.first_rows.values())
        index = bisect_right(starts, row) - 1
        number, (line,) = row - starts[index] + 1, self.values(row, "line")
        place = f"{list(self.first_rows)[index]} row {number:,}"
        return place if line in (None, number) else f"{place} (line {line:,})"

    def named(self, name: str) -> list[Column]:
        """The column called ``name``, or else those that differ from it only in case or spacing."""
        exact = [column for column in self.columns if column.name == tidy(name)]
        found = exact or [column for column in self.columns if key(column.name) == key(name)]
        repeats = {f"{column.name} (2)" for column in found}
        return found + [column for column in self.columns if column.name in repeats]

    def among(self, keys: frozenset[str]) -> list[Column]:
        """The columns whose names have one of these keys."""
        return [c for c in self.columns if key(c.name.removesuffix(" (2)")) in keys]


def open_raw(
    connection: Connection, view: str, source: Any, scratch: Path, reading: Reading
) -> Raw:
    """Stage a source and create its view."""
    name = source.name if isinstance(source, Named) else ", ".join(source_names(source))
    staged = stage(connection, source, scratch, reading)
    parts = [part for part in staged if part.rows] or staged[:1]
    if not parts:
        raise InputError(f"{name} has no rows. {remedy_for_no_rows(source)}")
    starts = [0, *accumulate(part.rows for part in parts)]
    columns: list[Column] = []
    groups = []
    for _, members in groupby(zip(parts, starts, strict=False), _likeness):
        group, first_rows = zip(*members, strict=True)
        cells = _place(
            list(_cells(connection, group, reading.nested)),
            columns,
            {part.source for part in group},
        )
        check_width(len(columns), name)
        groups.append((group, first_rows, cells))
    for column in columns:
        column.zones = {part.zones[column.name] for part in parts if column.name in part.zones}
    selects = [_select(*group, columns, reading.nested) for group in groups]
    connection.execute(f"CREATE VIEW {view} AS {_union(selects)}")
    files: dict[str, int] = {}
    for part, start in zip(parts, starts, strict=False):
        files.setdefault(part.source, start)
    typed = any(column.kind != "text" for column in columns)
    return Raw(connection, view, name, columns, reading, files, starts[-1], typed)


def remedy_for_no_rows(source: Any) -> str:
    if isinstance(source, Iterator) or hasattr(source, "read_next_batch"):
        return "A stream can be read only once: open it again, and check that it selects some."
    return "Export it again."


def _likeness(placed: tuple[Part, int]) -> object:
    part = placed[0]
    return part.names, part.schema, part.staged, tuple(part.partition)


def _paths(parts: tuple[Part, ...]) -> str:
    return literal([glob.escape(path_text(part.path)) for part in parts])


def _cells(
    connection: Connection, group: tuple[Part, ...], nested: bool
) -> Iterator[tuple[str, str, str]]:
    """The name, SQL and kind of each column in a run of like parts."""
    first = group[0]
    try:
        scan = f"FROM read_parquet({_paths(group[:1])}, hive_partitioning = false)"
        types = connection.sql(scan).types
    except duckdb.Error as error:
        raise damaged(first.source, error) from error
    own = len(types) - len(first.names)
    for position, name in enumerate(first.names, own):
        if nested and types[position].id == "map":
            yield name, f"p{position}", "list"
        else:
            yield from _leaves(name, f"p{position}", types[position], first.source)
    for name in first.partition:
        if key(name) not in map(key, first.names):
            values = literal([part.partition[name] for part in group])
            yield name, f"{values}[file_index::BIGINT + 1]", "text"


def _leaves(
    name: str, sql: str, dtype: Any, source: str, depth: int = 1
) -> Iterator[tuple[str, str, str]]:
    if depth > size_limits.NESTING:
        raise InputError(
            f"{source} is nested more than {size_limits.NESTING} levels deep. Flatten it."
        )
    if dtype.id == "struct":
        for inner, inner_type in dtype.children:
            member = f"{sql}[{literal(inner)}]"
            yield from _leaves(f"{name}.{tidy(inner)}", member, inner_type, source, depth + 1)
    elif dtype.id == "timestamp with time zone":
        yield name, sql, "zoned"
    elif dtype.id == "decimal" and not dict(dtype.children)["scale"]:
        # Warehouses export whole numbers so, and a double would round a long id.
        yield name, sql, "integer" if dict(dtype.children)["precision"] <= 18 else "text"
    elif dtype.id == "blob":
        yield name, f"blob_text({sql})", "text"
    else:
        yield name, sql, next((k for k, ids in _KINDS.items() if dtype.id in ids.split()), "text")


def _place(
    cells: list[tuple[str, str, str]], columns: list[Column], sources: set[str]
) -> dict[str, tuple[str, str]]:
    """Match a run's columns with those of earlier runs by name, adding the new ones."""
    names = {name for name, _, _ in cells}
    exact = {column.name: column for column in columns}
    similar = {key(column.name): column for column in columns if column.name not in names}
    placed = {}
    for name, sql, kind in cells:
        column = exact.pop(name, None) or similar.pop(key(name), None)
        if column is None:
            taken = any(other.name == name for other in columns)
            column = Column(f"{name} (2)" if taken else name, f"c{len(columns)}")
            columns.append(column)
        column.kinds.add(kind)
        column.sources |= sources
        placed[column.sql] = sql, kind
    return placed


def _as_text(sql: str, kind: str) -> str:
    return f"float_text({sql})" if kind == "float" else f"{sql}::VARCHAR"


def _select(
    group: tuple[Part, ...],
    first_rows: tuple[int, ...],
    cells: dict[str, tuple[str, str]],
    columns: list[Column],
    nested: bool,
) -> str:
    staged = group[0].staged
    line, fault, skipped = ("p0", "p1", "p2") if staged else ("NULL",) * 3
    selected = [f"{line}::BIGINT AS line, {fault}::VARCHAR AS fault, {skipped}::VARCHAR AS skipped"]
    for column in columns:
        sql, kind = cells.get(column.sql, ("NULL", column.kind))
        if kind != column.kind == "text":
            sql = _as_text(sql, kind)
        cast = "" if nested and column.kind == "list" else f"::{_TYPES[column.kind]}"
        selected.append(f"({sql}){cast} AS {column.sql}")
    return statement(
        "read_parts",
        first_rows=literal(list(first_rows)),
        columns=", ".join(selected),
        paths=_paths(group),
        positions=", ".join(f"p{i}" for i in range(len(group[0].names) + 3 * staged)),
    )


def _union(selects: list[str]) -> str:
    """A balanced union, since a chain of thousands would pass DuckDB's depth limit."""
    if len(selects) == 1:
        return selects[0]
    half = len(selects) // 2
    return f"({_union(selects[:half])}) UNION ALL ({_union(selects[half:])})"
