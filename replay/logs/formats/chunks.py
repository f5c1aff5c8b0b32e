"""What every reader is given, and what it yields.

A chunk is a polars frame of the file's columns, after three of the reader's own. Their names
start with a space, which no tidied name does.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from replay.logs import size_limits
from replay.logs.findings import Findings
from replay.logs.names import key, tidy
from replay.logs.options import LogOptions
from replay.utils.errors import InputError

IN_MEMORY = "<table>"
LINE, FAULT, SKIPPED = " line", " fault", " skipped"
OWN_COLUMNS = {LINE: pl.Int64, FAULT: pl.String, SKIPPED: pl.String}
_CELLS_PER_CHUNK = 1_000_000


@dataclass(frozen=True)
class File:
    """A file on this machine. It shows as its ``name``, which for a copy is the original's."""

    path: Path
    name: str

    def __str__(self) -> str:
        return self.name


@dataclass
class JsonColumns:
    """What JSON says of its columns, which is lost when its values are staged as text."""

    paths: dict[str, tuple[str, ...]] = field(default_factory=dict)
    quoted: set[str] = field(default_factory=set)
    unquoted: set[str] = field(default_factory=set)

    def is_quoted(self, name: str) -> bool:
        return name in self.quoted and name not in self.unquoted

    def is_null_object(self, name: str) -> bool:
        """Whether it is only what some rows have in place of an object."""
        has_members = any(each.startswith(f"{name}.") for each in self.paths)
        return has_members and name not in self.quoted and name not in self.unquoted


@dataclass
class Reading:
    """The reading of one source, which may be many files."""

    options: LogOptions
    findings: Findings
    expected: frozenset[str] = frozenset()
    """Keys of the column names to expect, by which a header is told from a title."""
    is_log: bool = True
    """False for a side table, which the log's options do not reach."""
    separators: set[str] = field(default_factory=set)
    sparse: bool = False
    """Whether an absent number means 0, as in Vowpal Wabbit's formats."""
    page: str | None = None
    """The column that rows share if they are one page, where the log itself says so."""
    request: str | None = None
    """The column that names the request, where the log has a row for each candidate."""
    json: JsonColumns = field(default_factory=JsonColumns)
    naming: Any = None
    """How those formats' actions and features are named, once the first file has settled it."""

    @cached_property
    def named(self) -> frozenset[str]:
        """Keys of whatever the options may name as a column."""
        given = [*self.options.given.values(), *(self.options.features or ())]
        return frozenset(key(n) for text in given if isinstance(text, str) for n in text.split(","))


@dataclass(slots=True)
class ParsedRow:
    """One row of a format in which each row names its own columns."""

    line: int
    cells: dict[str, str | None] = field(default_factory=dict)
    fault: str | None = None
    """Why the row cannot be read, as a sentence."""
    skipped: str | None = None
    """Why the format itself says to pass over the row."""


def column_names(written: Sequence[object], source: str) -> list[str]:
    """Tidy, distinct names. A repeat becomes ``name (2)`` and a blank ``(column 3)``."""
    check_width(len(written), source)
    seen: Counter[str] = Counter()
    names = []
    for position, cell in enumerate(written, 1):
        name = base = tidy("" if cell is None else str(cell)) or f"(column {position})"
        seen[base] += 1
        while name in names:
            name = f"{base} ({seen[base]})"
            seen[base] += name in names
        names.append(name)
    return names


def check_width(columns: int, source: str) -> None:
    if columns > size_limits.COLUMNS:
        raise InputError(
            f"{source} has more than {size_limits.COLUMNS:,} columns, which is the limit. "
            "Export only the columns that you need."
        )


def as_chunk(frame: pl.DataFrame) -> pl.DataFrame:
    """Put the reader's own columns first, adding those that it had no use for."""
    absent = [
        pl.lit(None, dtype).alias(name) for name, dtype in OWN_COLUMNS.items() if name not in frame
    ]
    frame = frame.with_columns(absent)
    order = [*OWN_COLUMNS, *(name for name in frame.columns if name not in OWN_COLUMNS)]
    return pl.DataFrame([frame.get_column(name) for name in order])


def gather(records: Iterable[ParsedRow], source: str) -> Iterator[pl.DataFrame]:
    """Records as chunks of text columns."""
    names: dict[str, object] = {}
    held: list[ParsedRow] = []

    def chunk() -> pl.DataFrame:
        own: list[list[Any]] = [
            [r.line for r in held],
            [r.fault for r in held],
            [r.skipped for r in held],
        ]
        return pl.DataFrame(
            [pl.Series(n, v, t) for (n, t), v in zip(OWN_COLUMNS.items(), own, strict=True)]
            + [
                pl.Series(title, [record.cells.get(name) for record in held], pl.String)
                for name, title in zip(names, column_names(list(names), source), strict=True)
            ]
        )

    for record in records:
        held.append(record)
        names.update(record.cells)
        check_width(len(names), source)
        if len(held) * (len(names) + 4) >= _CELLS_PER_CHUNK:
            yield chunk()
            held.clear()
    if held:
        yield chunk()
