"""Files and objects as other tools make them."""

import subprocess
import sys
import uuid
from datetime import UTC, datetime, time, timedelta, timezone
from decimal import Decimal
from zoneinfo import ZoneInfo

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pytest

from tests.logs.support import ROWS, assert_clean, csv_text, load, microseconds, refusal, write

FRAME = pl.DataFrame(ROWS)
NOON = datetime(2024, 7, 1, 12)
ONE_ROW = {"resource": ["a"], "click": [1], "propensity": [1.0]}


@pytest.mark.parametrize("mark", ["_delta_log/0.json", "metadata/v1.metadata.json", ".hoodie/x"])
@pytest.mark.parametrize("part", ["", "**/*.csv", "day=1", "day=1/part.csv"])
def test_no_part_of_a_table_with_deleted_rows_is_read(mark, part, tmp_path):
    write(tmp_path / mark, "{}")
    write(tmp_path / "day=1" / "part.csv", csv_text())
    is_whole_delta_table = not part and mark.startswith("_delta_log")
    words = "The Delta table" if is_whole_delta_table else "deleted rows"
    assert words in refusal(str(tmp_path / part))


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("part", ["", "**/*.csv", "**", "*", "parts"])
def test_a_glob_and_a_folder_leave_out_the_same_files(part, tmp_path):
    for name in ("part.csv", "_temporary/part.csv", ".part.csv", "_old.csv"):
        write(tmp_path / "parts" / name, csv_text())
    assert_clean(load(str(tmp_path / part)))


def test_a_workbooks_date_and_time_cells(tmp_path):
    apart = FRAME.with_columns(date=pl.col("time").dt.date(), time=pl.col("time").dt.time())
    apart.reverse().write_excel(tmp_path / "log.xlsx")
    assert ROWS[0]["time"].time() == time(0)
    assert_clean(load(tmp_path / "log.xlsx"))


def test_numbers_that_start_again_each_day_are_not_taken_for_the_order_silently():
    clock = pl.col("time").dt.strftime("%H%M").cast(int)
    frame = pl.concat([FRAME, FRAME.with_columns(pl.col("time").dt.replace(hour=23))])
    frame = frame.with_columns(date=pl.col("time").dt.date(), time=clock)
    assert "start again with each 'date'" in refusal(frame)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("zone", "hours"),
    [
        ("Europe/London", 1),
        ("+01:00", 1),
        ("-0330", -3.5),
        ("UTC+5:45", 5.75),
        ("GMT-8", -8),
        ("dateutil/Europe/Paris", 2),
        (ZoneInfo("Asia/Tokyo"), 9),
        (timezone(timedelta(hours=3.5)), 3.5),
        (UTC, 0),
    ],
)
def test_zones_and_offsets(zone, hours):
    expected = microseconds(NOON - timedelta(hours=hours))
    for written in (NOON, NOON.isoformat()):
        assert load(ONE_ROW | {"time": [written]}, timezone=zone).times == [expected]


@pytest.mark.parametrize("zone", ["BST", "IST", "cst"])
def test_a_short_name_of_several_zones_is_refused(zone):
    assert "ambiguous" in refusal(FRAME, timezone=zone)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("zone", ["+05:30", "-03:30", "America/New_York"])
def test_the_zone_of_an_arrow_column(zone):
    times = pa.array([NOON.replace(tzinfo=UTC)], pa.timestamp("us", zone))
    table = pa.table(ONE_ROW | {"time": times})
    assert load(table).times == load(table.to_pandas()).times == [microseconds(NOON)]


def test_uuids_are_text(tmp_path):
    ids = [uuid.UUID(int=2**127 + number) for number in range(3)]
    rest = {"click": [0, 1, 0], "propensity": [0.3] * 3}
    table = pa.table({"resource": pa.array([each.bytes for each in ids], pa.uuid())} | rest)
    frame = duckdb.sql(f"SELECT unnest({list(map(str, ids))})::UUID AS resource").df()
    for source in (table, frame.assign(**rest), {"resource": ids} | rest):
        assert load(source).shown == list(map(str, ids))


def test_categoricals_of_integers_and_wide_decimals():
    propensity = pa.array([Decimal("0.25")] * 3, pa.decimal256(50, 2))
    resource = pa.array([30, 10, 30]).dictionary_encode()
    table = pa.table({"resource": resource, "click": [0, 1, 0], "propensity": propensity})
    for loaded in (load(table), load(table.to_pandas())):
        assert (loaded.shown, loaded.batch.propensity[0]) == (["30", "10", "30"], 0.25)


def test_arrow_streams(tmp_path):
    FRAME.write_ipc_stream(tmp_path / "log.arrows")
    assert_clean(load(tmp_path / "log.arrows"))
    assert_clean(load(FRAME.to_arrow().to_reader()))


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize(
    ("cell", "names"),
    [
        ('{a,"b, c"}', ("a", "b, c")),
        (str(np.array(["a", "b c"])), ("a", "b c")),
        (repr(np.array(["a", "b"])), ("a", "b")),
        (str(list(np.array(["a", "b"]))), ("a", "b")),
        (str(np.array([1, 20])), ("1", "20")),
        (str(np.array([1.0, 20.0])), ("1", "20")),
        (str(("a", "it's")), ("a", "it's")),
    ],
)
def test_eligible_lists_as_they_are_printed(cell, names):
    assert load(ONE_ROW | {"resource": names[:1], "eligible": [cell]}).log.resources == names


@pytest.mark.skipif(sys.platform == "win32", reason="the locks are POSIX's")
def test_the_callers_lock_on_its_database_survives(tmp_path):
    path = tmp_path / "log.duckdb"
    with duckdb.connect(path) as connection:
        connection.execute("CREATE TABLE log AS FROM FRAME")
        assert_clean(load(path))
        opener = [sys.executable, "-c", f"import duckdb; duckdb.connect({str(path)!r})"]
        assert "lock" in subprocess.run(opener, capture_output=True, text=True, check=False).stderr


def test_a_file_without_a_header(tmp_path):
    path = write(tmp_path / "log", "".join(f"{1 + i % 3} {i % 2}  {i % 7} 4\n" for i in range(12)))
    assert "has no header" in refusal(path)
    assert "2 names" in refusal(path, columns="action,click")
    loaded = load(path, columns="action,click,...", propensity="uniform")
    assert (loaded.shown, loaded.batch.click.sum()) == ([*"123" * 4], 6)
    assert loaded.batch.features["column3"].to_list() == [i % 7 for i in range(12)]
    pool = "".join(f"{1_500_000_000 + i} 70{i} 0 |user 1:0.{i} |70{i} 1:1\n" for i in range(9))
    assert "has no header" in refusal(write(path, pool))
    assert "names its own columns" in refusal(FRAME, columns="a,b")


def test_spaces_as_separators(tmp_path):
    assert_clean(load(write(tmp_path / "log.txt", csv_text(delimiter=" "))))


@pytest.mark.slow
def test_features_from_a_second_table(tmp_path):
    keyed = FRAME.with_columns(person=pl.int_range(100, 130))
    log, people = keyed.drop("city", "income"), keyed.select("person", "city", "income").reverse()
    path = write(tmp_path / "people.csv", pl.concat([people, people.head(2)]).write_csv())
    loaded = load(log, features_from=path, features="city,income")
    assert_clean(loaded)
    assert "2 exact duplicates" in loaded.notes
    floats = write(tmp_path / "floats.csv", people.cast({"person": float}).write_csv())
    assert_clean(load(log, features_from=floats, features="city,income"))
    short = load(log, features_from=people.head(27), key="person")
    assert "3 rows of 30" in short.warnings["unmatched_features"]
    assert short.batch.features["city"].null_count() == 3
    clash = pl.concat([people, people.head(1).with_columns(city=pl.lit("Oslo"))])
    assert "row 31 has the 'person' of an earlier row" in refusal(log, features_from=clash)
    assert "share no column" in refusal(log, features_from=people.rename({"person": "who"}))
