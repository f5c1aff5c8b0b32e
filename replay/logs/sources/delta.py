"""Delta tables, at their current version and without their deleted rows.

The rows are those of ``deltalake``'s own scan. On one thread it reads the files in the order in
which the table lists them, which is mostly newest first. So its batches wait on disk, and are given
out oldest file first.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from pyarrow.fs import PyFileSystem
from pyarrow.parquet import read_metadata

from replay.logs.database import first_line, is_disk_full
from replay.logs.findings import Findings
from replay.logs.names import natural
from replay.logs.sources.remote import explaining
from replay.utils.addresses import is_remote, public
from replay.utils.errors import InputError
from replay.utils.phrases import counted

_ONE_THREAD = {"datafusion.execution.target_partitions": "1"}


class _DataFile(NamedTuple):
    age: tuple[int, Any]
    """Sorts the oldest first."""
    rows: int
    """Without the deleted ones."""


def delta_batches(
    address: str, findings: Findings, scratch: Path | None = None
) -> Iterator[pa.RecordBatch]:
    """The table's rows, those of its oldest file first."""
    name = public(address)
    try:
        import deltalake  # noqa: F401
    except ImportError:
        raise InputError(
            f"{name} is a Delta table. Install the delta extra (pip install deltalake)."
        ) from None
    if is_remote(address):
        with explaining(address):
            yield from _batches(address, findings, scratch)
        return
    try:
        yield from _batches(address, findings, scratch)
    except Exception as error:  # deltalake raises some as plain exceptions
        if is_disk_full(error):
            raise
        raise InputError(
            f"The Delta table {name} cannot be read ({first_line(error)}). If it was copied, copy "
            "all of it again. Otherwise export it as Parquet."
        ) from error


def _batches(address: str, findings: Findings, scratch: Path | None) -> Iterator[pa.RecordBatch]:
    from deltalake import DeltaTable, QueryBuilder

    # Plain HTTP is used only for an endpoint that the user has set so.
    options = {"allow_http": "true"} if is_remote(address) else None
    table = DeltaTable(address, storage_options=options)
    query = QueryBuilder(_ONE_THREAD).register("log", table)
    scan = pa.RecordBatchReader.from_stream(query.execute("SELECT * FROM log"))
    files = _files(table, options)
    findings.notes.append(
        f"{public(address)}: read version {table.version()} of the Delta table, from "
        f"{counted(len(files), 'file')}, oldest first."
    )
    yield pa.RecordBatch.from_pylist([], scan.schema)
    with tempfile.TemporaryFile(dir=scratch) as waiting:
        lengths = _write(scan, waiting)
        stored = pa.ipc.open_file(waiting)
        for index in _oldest_first(lengths, files):
            yield stored.get_batch(index)


def _files(table: Any, options: dict[str, str] | None) -> list[_DataFile]:
    """In the scan's order."""
    from deltalake.fs import DeltaStorageHandler

    actions = pa.table(table.get_add_actions())
    wanted = {"path", "modification_time", "num_records", "deletion_vector"}
    store = PyFileSystem(DeltaStorageHandler(table.table_uri, options))
    files = []
    for added in actions.select(list(wanted.intersection(actions.column_names))).to_pylist():
        rows = added["num_records"]
        if rows is None:  # a writer need not record it
            rows = read_metadata(unquote(added["path"]), filesystem=store).num_rows
        if deleted := added.get("deletion_vector"):
            rows -= deleted["cardinality"]
        files.append(_DataFile((added["modification_time"], natural(added["path"])), rows))
    return files


def _write(scan: pa.RecordBatchReader, target: Any) -> list[int]:
    """Write the batches that have rows, and return their lengths."""
    lengths = []
    options = pa.ipc.IpcWriteOptions(compression="lz4")
    with pa.ipc.new_file(target, scan.schema, options=options) as writer:
        for batch in filter(len, scan):
            writer.write_batch(batch)
            lengths.append(len(batch))
    return lengths


def _oldest_first(lengths: list[int], files: list[_DataFile]) -> list[int]:
    """The order for batches of these lengths. Each is part of one file."""
    listed = sum(file.rows for file in files)
    if sum(lengths) != listed:
        raise OSError(f"its log lists {listed:,} rows, and its files hold {sum(lengths):,}")
    file_ends = np.cumsum([file.rows for file in files])
    owners = np.searchsorted(file_ends, np.cumsum(lengths))
    return sorted(range(len(lengths)), key=lambda index: files[owners[index]].age)
