"""Bringing any source to one form: a list of Parquet files that DuckDB can scan.

Parquet input is used where it lies. Everything else is written to the scratch folder.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb
import polars as pl

from replay.logs.database import Connection, first_line, is_disk_full, literal, path_text
from replay.logs.formats.chunks import IN_MEMORY, OWN_COLUMNS, Reading, column_names
from replay.logs.formats.decoding import damaged
from replay.logs.formats.detect import container, read_chunks
from replay.logs.formats.held_files import safe_to_open
from replay.logs.formats.in_memory import read_frame
from replay.logs.names import suggestion
from replay.logs.sources.paths import File, as_paths, expand
from replay.utils.errors import InputError
from replay.utils.phrases import listed, shown


@dataclass(frozen=True)
class Part:
    """A Parquet file that holds some or all rows of one input file."""

    path: Path
    source: str
    rows: int
    names: tuple[str, ...]
    schema: str
    """Equal for parts that can be scanned together."""
    staged: bool
    """Whether the reader's own columns come before those in ``names``."""
    partition: dict[str, str | None]
    zones: dict[str, str]
    """The zone of each column of times that has one."""


def stage(connection: Connection, source: Any, scratch: Path, reading: Reading) -> list[Part]:
    """The parts of a path, a list of paths or a table in memory, in input order."""
    folder = Path(tempfile.mkdtemp(dir=scratch))
    typed = as_paths(source)
    if typed is None:
        return [_write(read_frame(source), folder / "0.parquet", IN_MEMORY, {})]
    parts: list[Part] = []
    try:
        for index, file in enumerate(expand(typed, reading.findings)):
            parts += _stage_file(connection, file, folder / str(index), reading)
    except OSError as error:
        if is_disk_full(error):
            raise
        raise InputError(
            f"{error.filename or typed[0]} cannot be read: {error.strerror or error}."
        ) from error
    return parts


def _stage_file(connection: Connection, file: File, stem: Path, reading: Reading) -> Iterator[Part]:
    kind, source = container(file.path), str(file.path)
    if kind == "parquet":
        yield _parquet(file.path, file)
    elif kind == "duckdb":
        _export_table(connection, file.path, stem, reading)
        yield _parquet(stem, file)
    else:
        for index, chunk in enumerate(read_chunks(file.path, kind, reading)):
            yield _write(chunk, stem.with_suffix(f".{index}.parquet"), source, file.partition)


def _write(chunk: pl.DataFrame, path: Path, source: str, partition: dict[str, str | None]) -> Part:
    names = tuple(chunk.columns[len(OWN_COLUMNS) :])
    zones = {c.name: z for c in chunk if (z := getattr(c.dtype, "time_zone", None))}
    chunk.columns = [f"column{position}" for position in range(chunk.width)]
    with path.open("wb") as file:
        chunk.write_parquet(file, compression="lz4", statistics=False, row_group_size=122_880)
    return Part(path, source, chunk.height, names, str(chunk.dtypes), True, partition, zones)


def _parquet(path: Path, file: File) -> Part:
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    with path.open("rb") as stream:
        try:
            parquet = ParquetFile(stream)
            rows, schema = parquet.metadata.num_rows, parquet.schema_arrow
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise damaged(file.path, error) from error
    names = tuple(column_names(schema.names, str(file.path)))
    layout = str([(field.name, field.type) for field in schema])
    zones = {
        n: z for n, t in zip(names, schema.types, strict=True) if (z := getattr(t, "tz", None))
    }
    return Part(path, str(file.path), rows, names, layout, False, file.partition, zones)


def _export_table(connection: Connection, path: Path, target: Path, reading: Reading) -> None:
    try:
        readable = safe_to_open(path, target.with_suffix(".duckdb"))
        connection.execute(
            f"ATTACH {literal(path_text(readable))} AS input (READ_ONLY, TYPE duckdb)"
        )
        found = connection.execute(
            "SELECT table_schema, table_name FROM information_schema.tables "
            "WHERE table_catalog = 'input' ORDER BY ALL"
        ).fetchall()
        tables = {name if s == "main" else f"{s}.{name}": (s, name) for s, name in found}
        chosen = _choose_table(list(tables), path, reading)
        table = f"input.{'.'.join(map(_identifier, tables[chosen]))}"
        # Parquet would hold a 128-bit integer as a double, which rounds a long id.
        columns = ", ".join(
            f"{_identifier(name)}{'::VARCHAR' * kind.endswith('HUGEINT')} AS {_identifier(name)}"
            for name, kind, *_ in connection.execute(f"DESCRIBE {table}").fetchall()
        )
        connection.execute(
            f"COPY (SELECT {columns} FROM {table}) TO {literal(path_text(target))} "
            "(FORMAT parquet); DETACH input"
        )
    except duckdb.Error as error:
        if is_disk_full(error):
            raise
        raise InputError(
            f"{path} cannot be read ({first_line(error)}). "
            "Close any program that is writing to it, or export the table as Parquet."
        ) from error
    reading.findings.notes.append(f"{path}: read the table {shown(chosen)}.")


def _identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _choose_table(tables: list[str], path: Path, reading: Reading) -> str:
    wanted = reading.options.table
    if not tables:
        raise InputError(f"{path} is empty: it has no tables.")
    if wanted is None and len(tables) > 1:
        remedy = "Name one with --table." if reading.is_log else "Export the one meant as Parquet."
        raise InputError(f"{path} has several tables: {listed(tables)}. {remedy}")
    for table in tables:
        if wanted is None or wanted.lower() in (table.lower(), f"main.{table.lower()}"):
            return table
    raise InputError(
        f"{path} has no table {shown(wanted)}.{suggestion(str(wanted), tables)} "
        f"It has {listed(tables)}."
    )
