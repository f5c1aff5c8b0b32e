"""A source as one DuckDB view of unparsed columns, which knows where each row came from."""

import glob
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, groupby
from pathlib import Path
from typing import Any, Literal

import duckdb
import polars as pl

from replay.logs.database import Connection, literal, path_text, run, statement
from replay.logs.formats.chunks import Reading, check_width
from replay.logs.formats.decoding import damaged
from replay.logs.formats.in_memory import Named
from replay.logs.names import key, tidy
from replay.logs.sources.cells import HELD_AS, Cell
from replay.logs.sources.paths import source_names
from replay.logs.sources.staging import Part, stage
from replay.utils.errors import InputError

_HEAD_ROWS = 1_000
#: JSON quotes its text and its times. Any other text file may spell anything.
Spelt = Literal["anything", "times"]


@dataclass
class Column:
    """One column, across all of a source's files.

    The view has it as ``sql`` for the checks, in one of a few types. Where that is not its own
    type, the view has it as ``own`` too.
    """

    name: str
    sql: str
    cells: list[Cell] = field(default_factory=list, compare=False)
    """What each run of files has, but for those without a value."""
    sources: set[str] = field(default_factory=set)
    zones: set[str] = field(default_factory=set)
    path: tuple[str, ...] = ()
    """For a field of a struct, the names that lead to it."""
    spelt: Spelt | None = None
    """What the text may stand for. None if the source has types, so that text is text."""
    declared: pl.DataType | None = None
    """As for ``Cell``."""

    @cached_property
    def kind(self) -> str:
        """A key of ``HELD_AS``. Files that disagree meet as text, which loses nothing."""
        kinds = {cell.kind for cell in self.cells}
        if len(kinds) == 1:
            return kinds.pop()
        return "float" if kinds == {"integer", "float"} else "text"

    @cached_property
    def own_type(self) -> str:
        types = {str(cell.type) for cell in self.cells}
        return types.pop() if len(types) == 1 else HELD_AS[self.kind]

    @property
    def own(self) -> str:
        return self.sql if self.own_type == HELD_AS[self.kind] else f"{self.sql}_own"

    @property
    def gap(self) -> str:
        """For a field of a struct, the name in the view of ``Cell.gap``."""
        return f"{self.sql}_gap"

    @property
    def in_view(self) -> list[str]:
        """All its names in the view."""
        names = [self.sql, self.own, self.gap] if self.path else [self.sql, self.own]
        return list(dict.fromkeys(names))

    @property
    def text(self) -> str:
        """SQL for the column as tidy text."""
        if self.kind == "float":
            return f"float_text({self.sql}{'::FLOAT' if self.own_type == 'FLOAT' else ''})"
        return f"tidy({self.sql})" if self.kind == "text" else f"{self.sql}::VARCHAR"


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

    @cached_property
    def plain_numbers(self) -> dict[str, bool]:
        """The text columns that a cast reads as numbers, with no doubt about their decimal mark,
        and whether each holds only whole ones."""
        if self.reading.options.decimal == ",":
            return {}
        plain = {column.sql: False for column in self.columns if column.kind == "text"}
        # The first rows rule out most columns, which then need no scan.
        head = [f"(FROM {self.view} LIMIT {_HEAD_ROWS})"] if self.rows > _HEAD_ROWS else []
        for rows in (*head, self.view):
            if not plain:
                break
            tests = ", ".join(statement("plain_numbers", column=sql) for sql in plain)
            [found] = self.connection.execute(f"SELECT {tests} FROM {rows}").fetchall()
            plain = {sql: x for sql, x in zip(plain, found, strict=True) if x is not None}
        return plain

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
        cells = _place(list(_cells(connection, group)), columns, {part.source for part in group})
        check_width(len(columns), name)
        groups.append((group, first_rows, cells))
    columns = [column for column in columns if not reading.json.is_null_object(column.name)]
    for column in columns:
        _describe(column, reading)
    selects = [_select(*group, columns) for group in groups]
    connection.execute(f"CREATE VIEW {view} AS {_union(selects)}")
    files: dict[str, int] = {}
    for part, start in zip(parts, starts, strict=False):
        files.setdefault(part.source, start)
    return Raw(connection, view, name, columns, reading, files, starts[-1])


def remedy_for_no_rows(source: Any) -> str:
    if isinstance(source, Iterator) or hasattr(source, "read_next_batch"):
        return "A stream can be read only once: open it again, and check that it selects some."
    return "Export it again."


def _likeness(placed: tuple[Part, int]) -> object:
    part = placed[0]
    return part.names, part.schema, part.staged, tuple(part.partition)


def _paths(parts: tuple[Part, ...]) -> str:
    return literal([glob.escape(path_text(part.path)) for part in parts])


def _cells(connection: Connection, group: tuple[Part, ...]) -> Iterator[Cell]:
    """The columns of a run of like parts."""
    first = group[0]
    try:
        scan = f"FROM read_parquet({_paths(group[:1])}, hive_partitioning = false)"
        types = connection.sql(scan).types
    except duckdb.Error as error:
        raise damaged(first.source, error) from error
    ours = len(types) - len(first.names)
    for index, name in enumerate(first.names):
        arrow = None if first.fields is None else first.fields[index]
        yield from Cell((name,), f"p{ours + index}", types[ours + index], arrow).leaves(
            first.source
        )
    for name in first.partition:
        if key(name) not in map(key, first.names):
            values = literal([part.partition[name] for part in group])
            yield Cell((name,), f"{values}[file_index::BIGINT + 1]", duckdb.sqltype("VARCHAR"))


def _place(cells: list[Cell], columns: list[Column], sources: set[str]) -> dict[str, Cell]:
    """Match a run's columns with those of earlier runs by name, adding the new ones."""
    names = {cell.name for cell in cells}
    exact = {column.name: column for column in columns}
    similar = {key(column.name): column for column in columns if column.name not in names}
    placed = {}
    for cell in cells:
        column = exact.pop(cell.name, None) or similar.pop(key(cell.name), None)
        if column is None:
            taken = any(other.name == cell.name for other in columns)
            column = Column(f"{cell.name} (2)" if taken else cell.name, f"c{len(columns)}")
            columns.append(column)
        column.sources |= sources
        if not cell.is_null:
            column.cells.append(cell)
            placed[column.sql] = cell
    return placed


def _describe(column: Column, reading: Reading) -> None:
    """Fill in what follows from all of a column's cells."""
    column.zones = {cell.zone for cell in column.cells if cell.zone}
    declared = {cell.declared for cell in column.cells}
    column.declared = declared.pop() if len(declared) == 1 else None
    nested = (cell.path for cell in column.cells if cell.structs)
    column.path = next(nested, reading.json.paths.get(column.name, ()))
    disagree = len({cell.kind for cell in column.cells}) > 1
    if column.kind == "text" and (disagree or any(cell.field is None for cell in column.cells)):
        column.spelt = "times" if reading.json.is_quoted(column.name) else "anything"


def _select(
    group: tuple[Part, ...],
    first_rows: tuple[int, ...],
    cells: dict[str, Cell],
    columns: list[Column],
) -> str:
    staged = group[0].staged
    line, fault, skipped = ("p0", "p1", "p2") if staged else ("NULL",) * 3
    selected = [f"{line}::BIGINT AS line, {fault}::VARCHAR AS fault, {skipped}::VARCHAR AS skipped"]
    for column in columns:
        cell = cells.get(column.sql)
        held = cell.held(column.kind) if cell else "NULL"
        selected.append(f"({held})::{HELD_AS[column.kind]} AS {column.sql}")
        if column.own != column.sql:
            selected.append(f"{cell.sql if cell else 'NULL'} AS {column.own}")
        if column.path:
            gap = cell.gap if cell and cell.structs else _gap_of_json(column, columns, cells)
            selected.append(f"({gap})::UTINYINT AS {column.gap}")
    return statement(
        "read_parts",
        first_rows=literal(list(first_rows)),
        columns=", ".join(selected),
        paths=_paths(group),
        positions=", ".join(f"p{i}" for i in range(len(group[0].names) + 3 * staged)),
    )


def _gap_of_json(column: Column, columns: list[Column], cells: dict[str, Cell]) -> str:
    """An object without a value in it counts as null."""
    cases = []
    for depth in range(1, len(column.path)):
        inside = [each.sql for each in columns if each.path[:depth] == column.path[:depth]]
        empty = [f"{cells[sql].sql} IS NULL" for sql in inside if sql in cells]
        cases.append(f"WHEN {' AND '.join(empty) or 'true'} THEN {depth}")
    return f"CASE {' '.join(cases)} ELSE 0 END"


def _union(selects: list[str]) -> str:
    """A balanced union, since a chain of thousands would pass DuckDB's depth limit."""
    if len(selects) == 1:
        return selects[0]
    half = len(selects) // 2
    return f"({_union(selects[:half])}) UNION ALL ({_union(selects[half:])})"
