"""Files, folders and tables in memory."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.logs.support import ROWS, assert_clean, changed, csv_text, load, real_log, refusal, write

FRAME = pl.DataFrame(ROWS)
TABLES = {
    "polars": lambda: FRAME,
    "lazy with narrow types": lambda: FRAME.lazy().cast(
        {"resource": pl.Categorical, "click": pl.Boolean, "propensity": pl.Float32}
    ),
    "pandas indexed by time": lambda: pd.DataFrame(ROWS).set_index("time"),
    "pandas of mixed objects": lambda: pd.DataFrame(changed(3, income=str(ROWS[3]["income"]))),
    "text as bytes": lambda: FRAME.cast({"resource": pl.Binary, "city": pl.Binary}),
    "arrow": FRAME.to_arrow,
    "zoned": lambda: FRAME.with_columns(pl.col("time").dt.convert_time_zone("Asia/Tokyo")),
    "dicts": lambda: ROWS,
}


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("kind", TABLES)
def test_tables_in_memory(kind):
    loaded = load(TABLES[kind]())
    assert_clean(loaded)
    assert loaded.log.sources == ("<table>",)


def test_the_users_table_is_not_changed():
    frame = FRAME.clone()
    load(frame)
    assert frame.equals(pl.DataFrame(ROWS))


@pytest.mark.parametrize("writer", ["write_parquet", "write_ipc", "write_excel"])
def test_binary_files(writer, tmp_path):
    path = tmp_path / "log.data"
    with path.open("wb") as file:
        getattr(FRAME, writer)(file)
    before = path.read_bytes()
    assert_clean(load(path))
    assert path.read_bytes() == before


def test_files_of_different_formats_and_spellings_make_one_log(tmp_path):
    FRAME[:10].write_parquet(tmp_path / "part1.parquet")
    FRAME[10:20].select(reversed(FRAME.columns)).write_parquet(tmp_path / "part2.parquet")
    write(tmp_path / "part10.csv", csv_text(ROWS[20:]).replace("click", "Click"))
    write(tmp_path / "_SUCCESS", "")
    for source in (tmp_path, tmp_path / "part*"):
        loaded = load(source)
        assert_clean(loaded)
        assert loaded.batch.source_row.tolist() == list(range(30))


def test_hive_partitions_stay_text(tmp_path):
    FRAME.write_parquet(tmp_path / "polars", partition_by="resource")
    assert_clean(load(tmp_path / "polars"))
    for (name,), part in FRAME.partition_by("resource", as_dict=True, include_key=False).items():
        folder = tmp_path / "spark" / f"resource={name.replace(' ', '%20')}"
        folder.mkdir(parents=True)
        part.write_parquet(folder / "0.parquet")
    assert_clean(load(tmp_path / "spark" / "**" / "*.parquet"))


def test_an_error_names_the_right_file_and_its_own_row(tmp_path):
    FRAME.write_parquet(tmp_path / "a.parquet")
    pl.DataFrame(changed(6, click=2)).write_parquet(tmp_path / "b.parquet")
    assert "b.parquet row 7: click is 2" in refusal(tmp_path)
    FRAME.drop("click").write_parquet(tmp_path / "b.parquet")
    assert "b.parquet has no column 'click'" in refusal(tmp_path, drop_invalid=True)


def test_paths_that_cannot_be_read(tmp_path):
    path = write(tmp_path / "logs.csv", csv_text())
    assert "Did you mean 'logs.csv'" in refusal(tmp_path / "log.csv")
    assert "given twice" in refusal([path, tmp_path / "*.csv"])
    (tmp_path / "_delta_log").mkdir()
    assert "Delta" in refusal(tmp_path)


def test_damaged_parquet(tmp_path):
    path = tmp_path / "log.parquet"
    FRAME.write_parquet(path)
    whole = path.read_bytes()
    assert "log.parquet is truncated" in refusal(write(path, whole[:-20]))
    assert "log.parquet is truncated" in refusal(write(path, whole[:4] + bytes(300) + whole[304:]))


def test_a_table_in_a_duckdb_file(tmp_path):
    path = tmp_path / "it's.duckdb"
    with duckdb.connect(path) as database:
        database.from_arrow(FRAME.to_arrow()).create("shown")
        database.execute('CREATE VIEW "my ""log""" AS FROM shown')
    before = path.read_bytes()
    assert "--table" in refusal(path)
    assert_clean(load(path, table='my "log"'))
    assert path.read_bytes() == before


@pytest.mark.parametrize("kind", ["DECIMAL(18, 0)", "DECIMAL(38, 0)", "HUGEINT", "UBIGINT"])
def test_long_ids_keep_every_digit(kind, tmp_path):
    ids = ["23851234567890123", "23851234567890124"]
    with duckdb.connect(tmp_path / "log.duckdb") as database:
        database.execute(f"CREATE TABLE t AS SELECT unnest({ids})::{kind} ad, 1::{kind} click")
    assert load(tmp_path / "log.duckdb", propensity=0.5).shown == ids


@pytest.mark.slow
def test_names_values_and_paths_stay_text(tmp_path):
    odd = ["it's", 'a "b"; DROP', "[red]x[/]", "{{view}}", "^.*$", "*", "file_index", "source_row"]
    frame = pl.DataFrame({"a, b": odd, "click": 0, **dict.fromkeys(odd, odd[:2] * 4)})
    folder = tmp_path / "it's [new] {1} *?"
    folder.mkdir()
    for name, save in (("log[1].parquet", frame.write_parquet), ("log[1].csv", frame.write_csv)):
        with (folder / name).open("wb") as file:
            save(file)
        write(folder / name.replace("[1]", "1"), "a decoy that the path matches as a glob")
        loaded = load(folder / name, action="a, b", propensity="uniform")
        assert loaded.shown == odd
        assert loaded.batch.source_row.tolist() == list(range(8))
        assert loaded.batch.features.to_dict(as_series=False) == dict.fromkeys(odd, odd[:2] * 4)


def test_nested_fields_are_flattened_alike(tmp_path):
    nested = FRAME.select(pl.exclude("city", "income"), user=pl.struct("city", "income"))
    nested.write_ndjson(tmp_path / "log.jsonl")
    for source in (nested, tmp_path / "log.jsonl"):
        loaded = load(source)
        assert_clean(loaded)
        assert list(loaded.log.features) == ["user.city", "user.income"]


def test_bandit_feedback_of_obp():
    context = np.array([[0.5, 1.0], [1.5, 0.0], [2.5, 1.0]])
    feedback = {
        "n_rounds": 3,
        "n_actions": 4,
        "action": np.array([2, 0, 1]),
        "reward": np.array([0, 1, 0]),
        "pscore": np.array([0.2, 0.3, 0.4]),
        "position": None,
        "context": context,
        "action_context": np.eye(4),
        "expected_reward": np.ones((3, 4)),
    }
    loaded = load(feedback)
    assert loaded.log.resources == ("0", "1", "2", "3")
    assert loaded.shown == ["2", "0", "1"]
    assert loaded.batch.propensity.tolist() == [0.2, 0.3, 0.4]
    assert np.array_equal(loaded.batch.features.to_numpy(), context)


def test_open_bandit_needs_no_options():
    loaded = load(real_log("obd/bts_men.csv"))
    batch = loaded.batch
    assert (batch.click / batch.propensity).sum() / 34 == pytest.approx(30.086263)
    assert len(loaded.log.resources) == 34
    assert loaded.log.mapping["features"] == (
        "position, user-item_affinity_0 to user-item_affinity_32, user_feature_0 to user_feature_3"
    )
    assert list(loaded.warnings) == ["slates"]


def test_hillstrom_leaves_out_what_follows_the_visit():
    path = real_log("hillstrom/hillstrom.csv")
    loaded = load(path, action="segment", click="visit", propensity="uniform")
    assert np.bincount(loaded.batch.resource, loaded.batch.click).tolist() == [3894, 2262, 3238]
    leaks = [w.message.split()[0] for w in loaded.log.warnings if w.code == "leaking_feature"]
    assert leaks == ["'conversion'", "'spend'"]
    assert len(loaded.log.features) == 8
