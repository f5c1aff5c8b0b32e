"""Delta tables on disk, as deltalake writes them and as the protocol lets other writers."""

import json
import struct
import sys
import zlib

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

import replay
from replay.logs.findings import Findings
from replay.logs.sources.delta import delta_batches
from tests.logs.support import ROWS, assert_clean, load, refusal, write

CLEAN = pl.DataFrame(ROWS)


def test_a_delta_table_is_read_at_its_current_version(tmp_path):
    table = tmp_path / "my table"
    stray = CLEAN.head(7).with_columns(resource=pl.lit("gone"))
    write_deltalake(table, stray.to_arrow(), partition_by="city")
    write_deltalake(table, CLEAN.head(20).to_arrow(), mode="overwrite")
    write_deltalake(table, pl.concat([CLEAN.tail(10), stray]).to_arrow(), mode="append")
    DeltaTable(table).delete("resource = 'gone'")
    loaded = load(table)
    assert_clean(loaded)
    assert "version 3" in loaded.notes
    assert "Name that folder itself" in refusal(table / "city=*")


def with_deletion_vector(table, deleted):
    """Commit one for the table's only file, laid out as Delta's protocol and Roaring's say."""
    commit = table / "_delta_log" / f"{0:020}.json"
    (added,) = (x["add"] for x in map(json.loads, commit.read_text().splitlines()) if "add" in x)
    bitmap = struct.pack(f"<IIHHI{len(deleted)}H", 12346, 1, 0, len(deleted) - 1, 16, *deleted)
    data = struct.pack("<IQI", 1681511377, 1, 0) + bitmap
    stored = b"\x01" + struct.pack(">I", len(data)) + data + struct.pack(">I", zlib.crc32(data))
    vector = {"storageType": "p", "pathOrInlineDv": write(table / "dv.bin", stored).as_uri()}
    vector |= {"offset": 1, "sizeInBytes": len(data), "cardinality": len(deleted)}
    actions = [
        {"remove": {"path": added["path"], "dataChange": True}},
        {"add": added | {"deletionVector": vector}},
    ]
    commit.with_stem(f"{1:020}").write_text("\n".join(map(json.dumps, actions)))


def test_rows_under_a_deletion_vector_are_left_out(tmp_path):
    stray = CLEAN.head(2).with_columns(resource=pl.lit("gone"))
    rows = pl.concat([CLEAN.head(3), stray, CLEAN.slice(3)], rechunk=True).to_arrow()
    write_deltalake(tmp_path, rows, configuration={"delta.enableDeletionVectors": "true"})
    with_deletion_vector(tmp_path, [3, 4])
    assert pa.table(DeltaTable(tmp_path).scan()).num_rows == len(ROWS)
    assert_clean(load(tmp_path))


@pytest.mark.slow
def test_mapped_and_added_columns_have_the_tables_names(tmp_path):
    nested = CLEAN.select(
        "time", "resource", "click", "propensity", who=pl.struct("city", "income")
    )
    mapped = {"delta.columnMapping.mode": "name"}
    write_deltalake(
        tmp_path / "a", nested.to_arrow(), partition_by="resource", configuration=mapped
    )
    assert_clean(load(tmp_path / "a"))
    write_deltalake(tmp_path / "b", CLEAN.head(10).drop("city").to_arrow())
    write_deltalake(tmp_path / "b", CLEAN.tail(20).to_arrow(), mode="append", schema_mode="merge")
    cities = load(tmp_path / "b").batch.features["city"].to_list()
    assert cities == [None] * 10 + CLEAN["city"].tail(20).to_list()


def test_a_delta_table_that_lacks_a_file_or_its_package_says_so(tmp_path, monkeypatch):
    write_deltalake(tmp_path, CLEAN.to_arrow())
    next(tmp_path.glob("*.parquet")).unlink()
    assert "copy all of it again" in refusal(tmp_path)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    assert "Install the delta extra" in refusal(tmp_path)


@pytest.mark.slow
def test_a_new_version_of_a_delta_table_makes_the_workspace_stale(tmp_path):
    write_deltalake(tmp_path / "table", CLEAN.to_arrow())
    replay.fit_theta(tmp_path / "table", history=0.5, workspace=tmp_path / "w")
    DeltaTable(tmp_path / "table").delete("click = 1")
    report = replay.evaluate(policies="logged", replicates=2, workspace=tmp_path / "w")
    assert "stale_workspace" in [warning.code for warning in report.warnings]


def commit(table, version, actions):
    write(table / "_delta_log" / f"{version:020}.json", "\n".join(map(json.dumps, actions)))


def create(table, protocol=None, mapping="none"):
    """A table without files, of one column ``n`` whose id is 1."""
    ids = {"delta.columnMapping.id": 1, "delta.columnMapping.physicalName": "n"}
    metadata = {} if mapping == "none" else ids
    field = {"name": "n", "type": "long", "nullable": True, "metadata": metadata}
    description = {
        "id": "table",
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps({"type": "struct", "fields": [field]}),
        "partitionColumns": [],
        "configuration": {"delta.columnMapping.mode": mapping},
    }
    protocol = protocol or {"minReaderVersion": 2, "minWriterVersion": 5}
    commit(table, 0, [{"protocol": protocol}, {"metaData": description}])


def add(file, numbers, time, path=None, column="n", stated_rows=None):
    """Write a file of numbers, and return the action that adds it."""
    field = pa.field(column, pa.int64(), metadata={"PARQUET:field_id": "1"})
    file.parent.mkdir(exist_ok=True)
    pq.write_table(pa.table([numbers], schema=pa.schema([field])), file)
    action = {"path": path or file.name, "size": file.stat().st_size, "modificationTime": time}
    if stated_rows is not None:
        action["stats"] = json.dumps({"numRecords": stated_rows})
    return {"add": action | {"partitionValues": {}, "dataChange": True}}


def numbers_in(table):
    return pa.Table.from_batches(delta_batches(str(table), Findings()))["n"].to_pylist()


def test_rows_come_in_the_order_in_which_they_were_written(tmp_path):
    start = 0
    for version, rows in enumerate([3, 20_000, 1, 2, 8_192, 5, 9_000]):
        write_deltalake(tmp_path, pa.table({"n": range(start, start + rows)}), mode="append")
        start += rows
        if version == 3:
            DeltaTable(tmp_path).create_checkpoint()
    assert numbers_in(tmp_path) == list(range(start))


def test_files_without_statistics_or_rows_keep_their_place(tmp_path):
    create(tmp_path)
    files = {"b": ([3, 4, 5], 20), "a": ([1, 2], 10), "empty": ([], 5), "c": ([6], 30)}
    commit(tmp_path, 1, [add(tmp_path / f"{name}.parquet", *files[name]) for name in files])
    assert numbers_in(tmp_path) == [1, 2, 3, 4, 5, 6]


def test_a_column_mapped_by_id_is_found_under_its_former_name(tmp_path):
    create(tmp_path, mapping="id")
    old = add(tmp_path / "old.parquet", [1, 2], 10, column="former")
    commit(tmp_path, 1, [old, add(tmp_path / "new.parquet", [3], 20)])
    assert numbers_in(tmp_path) == [1, 2, 3]


def test_a_shallow_clone_reads_another_tables_files(tmp_path):
    create(tmp_path / "clone")
    file = tmp_path / "source" / "part.parquet"
    commit(tmp_path / "clone", 1, [add(file, [1, 2], 10, file.as_uri(), stated_rows=2)])
    assert numbers_in(tmp_path / "clone") == [1, 2]


def test_a_file_with_other_rows_than_the_log_lists_is_refused(tmp_path):
    create(tmp_path)
    commit(tmp_path, 1, [add(tmp_path / "part.parquet", [1, 2], 10, stated_rows=3)])
    assert "lists 3 rows, and its files hold 2" in refusal(tmp_path)


def test_a_feature_that_deltalake_does_not_know_is_refused(tmp_path):
    features = {"readerFeatures": ["timeTravelling"], "writerFeatures": ["timeTravelling"]}
    create(tmp_path, {"minReaderVersion": 3, "minWriterVersion": 7} | features)
    commit(tmp_path, 1, [add(tmp_path / "part.parquet", [1, 2], 10)])
    with pytest.raises(replay.InputError, match="timeTravelling"):
        numbers_in(tmp_path)
