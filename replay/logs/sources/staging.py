"""Bringing any source to one form: a list of Parquet files that DuckDB can scan.

Parquet on this machine is used where it lies. Everything else is written to the scratch folder.
"""

import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb
import polars as pl

from replay.logs.database import (
    Connection,
    first_line,
    identifier,
    is_disk_full,
    literal,
    path_text,
)
from replay.logs.formats.chunks import IN_MEMORY, OWN_COLUMNS, File, Reading, column_names
from replay.logs.formats.decoding import damaged
from replay.logs.formats.detect import container, read_chunks
from replay.logs.formats.held_files import safe_to_open
from replay.logs.formats.in_memory import Named, read_batches, read_in_chunks
from replay.logs.names import suggestion
from replay.logs.sources.paths import DeltaFolder, Match, as_paths, expand
from replay.utils.addresses import public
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
    fields: tuple[Any, ...] | None
    """The Arrow field of each of ``names``. None for a text file, which has no types."""


def stage(connection: Connection, source: Any, scratch: Path, reading: Reading) -> list[Part]:
    """The parts of a path, a list of paths or a table from Python, in input order."""
    folder = Path(tempfile.mkdtemp(dir=scratch))
    typed = as_paths(source)
    if typed is None:
        table = source if isinstance(source, Named) else Named(IN_MEMORY, source)
        return _write_all(read_in_chunks(table), folder / "0", table.name, {})
    parts: list[Part] = []
    try:
        for index, found in enumerate(expand(typed, reading.findings)):
            parts += _stage_one(connection, found, folder / str(index), reading)
    except OSError as error:
        if is_disk_full(error):
            raise
        raise InputError(
            f"{error.filename or public(typed[0])} cannot be read: {error.strerror or error}."
        ) from error
    return parts


def _stage_one(
    connection: Connection, found: Match | DeltaFolder, stem: Path, reading: Reading
) -> list[Part]:
    if isinstance(found, DeltaFolder):
        from replay.logs.sources.delta import delta_batches

        batches = delta_batches(found.address, reading.findings, stem.parent)
        chunks = read_batches(batches, found.name)
        return _write_all(chunks, stem, found.name, {})
    file = File(stem.with_suffix(".copy") if found.fetch else Path(found.path), found.name)
    if found.fetch:
        found.fetch(file.path)
    kind = container(file)
    if kind == "parquet":
        return [_parquet(file, found.partition)]
    if kind == "duckdb":
        _export_table(connection, file, stem, reading)
        parts = [_parquet(File(stem, file.name), found.partition)]
    else:
        chunks = read_chunks(file, kind, reading)
        parts = _write_all(chunks, stem, file.name, found.partition, typed=kind == "arrow")
    if found.fetch:
        file.path.unlink()
    return parts


def _write_all(
    chunks: Iterable[pl.DataFrame],
    stem: Path,
    source: str,
    partition: dict[str, str | None],
    typed: bool = True,
) -> list[Part]:
    return [
        _write(chunk, stem.with_suffix(f".{index}.parquet"), source, partition, typed)
        for index, chunk in enumerate(chunks)
    ]


def _write(
    chunk: pl.DataFrame, path: Path, source: str, partition: dict[str, str | None], typed: bool
) -> Part:
    names = tuple(chunk.columns[len(OWN_COLUMNS) :])
    fields = tuple(chunk.clear().to_arrow().schema)[len(OWN_COLUMNS) :] if typed else None
    chunk.columns = [f"column{position}" for position in range(chunk.width)]
    with path.open("wb") as file:
        chunk.write_parquet(file, compression="lz4", statistics=False, row_group_size=122_880)
    return Part(path, source, chunk.height, names, str(chunk.dtypes), True, partition, fields)


def _parquet(file: File, partition: dict[str, str | None]) -> Part:
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    with file.path.open("rb") as stream:
        try:
            parquet = ParquetFile(stream)
            rows, schema = parquet.metadata.num_rows, parquet.schema_arrow
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise damaged(file, error) from error
    names = tuple(column_names(schema.names, file.name))
    layout = str([(field.name, field.type) for field in schema])
    return Part(file.path, file.name, rows, names, layout, False, partition, tuple(schema))


def _export_table(connection: Connection, file: File, target: Path, reading: Reading) -> None:
    try:
        readable = safe_to_open(file.path, target.with_suffix(".duckdb"))
        connection.execute(
            f"ATTACH {literal(path_text(readable))} AS input (READ_ONLY, TYPE duckdb)"
        )
        found = connection.execute(
            "SELECT table_schema, table_name FROM information_schema.tables "
            "WHERE table_catalog = 'input' ORDER BY ALL"
        ).fetchall()
        tables = {name if s == "main" else f"{s}.{name}": (s, name) for s, name in found}
        chosen = _choose_table(list(tables), file, reading)
        table = f"input.{'.'.join(map(identifier, tables[chosen]))}"
        # Parquet would hold a 128-bit integer as a double, which rounds a long id.
        columns = ", ".join(
            f"{identifier(name)}{'::VARCHAR' * kind.endswith('HUGEINT')} AS {identifier(name)}"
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
            f"{file} cannot be read ({first_line(error)}). "
            "Close any program that is writing to it, or export the table as Parquet."
        ) from error
    reading.findings.notes.append(f"{file}: read the table {shown(chosen)}.")


def _choose_table(tables: list[str], file: File, reading: Reading) -> str:
    wanted = reading.options.table
    if not tables:
        raise InputError(f"{file} is empty: it has no tables.")
    if wanted is None and len(tables) > 1:
        remedy = "Name one with --table." if reading.is_log else "Export the one meant as Parquet."
        raise InputError(f"{file} has several tables: {listed(tables)}. {remedy}")
    for table in tables:
        if wanted is None or wanted.lower() in (table.lower(), f"main.{table.lower()}"):
            return table
    raise InputError(
        f"{file} has no table {shown(wanted)}.{suggestion(str(wanted), tables)} "
        f"It has {listed(tables)}."
    )
