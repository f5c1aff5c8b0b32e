"""Delta tables, at their current version and without their deleted rows.

``deltalake`` says which files and rows belong to the table. The files are then read one by one,
because its own scan gives the rows in another order each time.
"""

from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from pyarrow.fs import PyFileSystem
from pyarrow.parquet import ParquetFile

from replay.logs.database import first_line
from replay.logs.findings import Findings
from replay.logs.names import natural
from replay.logs.sources.remote import explaining
from replay.utils.addresses import is_remote, public
from replay.utils.errors import InputError
from replay.utils.phrases import counted, listed

# A table that needs any other could be misread.
_UNDERSTOOD = frozenset(
    "columnMapping deletionVectors timestampNtz typeWidening v2Checkpoint "  # noqa: SIM905
    "vacuumProtocolCheck variantType".split()
)
_PHYSICAL_NAME = b"delta.columnMapping.physicalName"


def delta_batches(address: str, findings: Findings) -> Iterator[pa.RecordBatch]:
    """The table's rows, those of its oldest file first."""
    name = public(address)
    try:
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise InputError(
            f"{name} is a Delta table. Install the delta extra (pip install deltalake)."
        ) from None
    if is_remote(address):
        with explaining(address):
            yield from _batches(address, findings)
        return
    try:
        yield from _batches(address, findings)
    except (DeltaError, pa.ArrowException, OSError) as error:
        raise InputError(
            f"The Delta table {name} cannot be read ({first_line(error)}). If it was copied, copy "
            "all of it again."
        ) from error


def _batches(address: str, findings: Findings) -> Iterator[pa.RecordBatch]:
    from deltalake import DeltaTable
    from deltalake.fs import DeltaStorageHandler

    # Plain HTTP is used only for an endpoint that the user has set so.
    options = {"allow_http": "true"} if is_remote(address) else None
    table = DeltaTable(address, storage_options=options)
    features = set(table.protocol().reader_features or ())
    if features - _UNDERSTOOD:
        raise InputError(
            f"The Delta table {public(address)} uses {listed(sorted(features - _UNDERSTOOD))}, "
            "which is not read. Export it as Parquet, or pass its rows as an Arrow stream."
        )
    schema, files = pa.schema(table.schema().to_arrow()), _files(table)
    kept = _kept_rows(table) if "deletionVectors" in features else {}
    store = PyFileSystem(DeltaStorageHandler(table.table_uri, options))
    findings.notes.append(
        f"{public(address)}: read version {table.version()} of the Delta table, from "
        f"{counted(len(files), 'file')}, oldest first."
    )
    yield pa.RecordBatch.from_pylist([], schema)
    for file in files:
        path, start = unquote(file["path"]), 0
        mask = kept.pop(path.rpartition("/")[2], None)
        if (mask is None) != (file.get("deletion_vector") is None):
            raise OSError(f"the deleted rows of {path} are not known")
        with store.open_input_file(path) as stream:
            for batch in ParquetFile(stream, pre_buffer=False).iter_batches():
                rows = _as_declared(batch, schema, file.get("partition") or {})
                if mask is not None:
                    # The mask ends at the last deleted row.
                    own = mask[start : start + len(batch)]
                    rows = rows.filter(np.pad(own, (0, len(batch) - len(own)), constant_values=1))
                start += len(batch)
                yield rows


def _files(table: Any) -> list[dict[str, Any]]:
    actions = pa.table(table.get_add_actions())
    wanted = {"path", "modification_time", "partition", "deletion_vector"}
    files = actions.select([name for name in actions.column_names if name in wanted]).to_pylist()
    return sorted(files, key=lambda file: (file["modification_time"], natural(file["path"])))


def _kept_rows(table: Any) -> dict[str, np.ndarray]:
    """By the file's own name, which writers make unique."""
    masks = pa.table(table.deletion_vectors())
    return {
        unquote(path.as_py()).rpartition("/")[2]: mask.values.to_numpy(zero_copy_only=False)
        for path, mask in zip(masks["filepath"], masks["selection_vector"], strict=True)
    }


def _as_declared(
    batch: pa.RecordBatch, schema: pa.Schema, partition: dict[str, Any]
) -> pa.RecordBatch:
    """A file lacks the partition's columns and any added since, and may use other names."""
    stored = batch.to_struct_array()
    columns = []
    for field in schema:
        name = next((n for n in (field.name, _stored_name(field)) if n in partition), None)
        if name is None:
            columns.append(_member(stored, field))
        else:
            columns.append(pa.repeat(pa.scalar(partition[name], field.type), len(batch)))
    return pa.RecordBatch.from_arrays(columns, names=schema.names)


def _stored_name(field: pa.Field) -> str:
    return (field.metadata or {}).get(_PHYSICAL_NAME, field.name.encode()).decode().strip('"')


def _member(struct: pa.StructArray, field: pa.Field) -> pa.Array:
    if (index := struct.type.get_field_index(_stored_name(field))) < 0:
        return pa.nulls(len(struct), field.type)
    return _converted(struct.flatten()[index], field.type)


def _converted(values: pa.Array, kind: pa.DataType) -> pa.Array:
    if pa.types.is_struct(kind):
        members = [_member(values, field) for field in kind]
        return pa.StructArray.from_arrays(members, [f.name for f in kind], mask=values.is_null())
    if pa.types.is_list(kind):
        items = _converted(values.values, kind.value_type)
        return type(values).from_arrays(values.offsets, items, mask=values.is_null())
    # Spark's times may come in nanoseconds, and are kept to the microsecond.
    return values.cast(kind, safe=not pa.types.is_timestamp(kind))
