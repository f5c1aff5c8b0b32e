"""Properties of the parsers: what another library writes, they read back."""

import csv
import io
import json
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from replay.logs.database import literal, workbench
from replay.logs.findings import Findings
from replay.logs.formats import vowpal, vowpal_json, vowpal_text
from replay.logs.formats.chunks import FAULT, Reading, column_names
from replay.logs.formats.delimited import read_delimited
from replay.logs.formats.jsonl import JsonColumns, read_jsonl
from replay.logs.names import natural, tidy
from replay.logs.options import LogOptions
from replay.utils.errors import InputError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)
# Planning a query costs more than running it, so SQL gets a few long lists.
in_bulk = settings(seeded, max_examples=5)
TEXT = st.text(st.characters(codec="utf-8"), max_size=8)
NOISE = st.text("ab01 ,;\"\n|:-.={}[]'", min_size=1, max_size=40)
TIMES = st.datetimes(datetime(1971, 1, 1), datetime(2036, 1, 1)).map(
    lambda time: time.replace(microsecond=0, tzinfo=UTC)
)


def many(values):
    return st.lists(values, min_size=20, max_size=40)


@pytest.fixture(scope="module")
def evaluate(tmp_path_factory):
    with workbench(tmp_path_factory.mktemp("macros")) as connection:

        def apply(expression, cells):
            query = f"SELECT {expression} FROM unnest({literal(cells)}) AS cells(cell)"
            return [value for (value,) in connection.execute(query).fetchall()]

        yield apply


def reading():
    return Reading(LogOptions(), Findings(), frozenset({"action", "click"}), is_log=False)


@pytest.mark.slow
@in_bulk
@given(many(TEXT))
def test_sql_and_python_tidy_alike(evaluate, cells):
    assert evaluate("tidy(cell)", cells) == [tidy(cell) or None for cell in cells]


@in_bulk
@given(many(st.floats(allow_nan=False, allow_infinity=False)))
def test_numbers_round_trip_with_either_mark(evaluate, numbers):
    points = [
        money.format(f"{number:,}".replace(",", thousands))
        for thousands in (",", " ", "'", "")
        for money in ("{}", "€ {}", "{} €")
        for number in numbers
    ]
    commas = [point.translate(str.maketrans(",.", ".,")) for point in points]
    assert evaluate("as_number(cell, '.')", points) == numbers * 12
    assert evaluate("as_number(cell, ',')", commas) == numbers * 12


def test_near_numbers_are_not_read(evaluate):
    cells = ["1,5", "0,125", "1_000", "1.2.3", "12,34,5", "1 2", "5 kg", "0x10", "%", "1e", "+-1"]
    assert evaluate("as_number(cell, '.')", cells) == [None] * len(cells)


@in_bulk
@given(many(st.tuples(TIMES, st.integers(-44, 56))))
def test_times_round_trip(evaluate, moments):
    spellings = ["%Y/%m/%d %H:%M:%S %z", "%d.%m.%Y %H:%M:%S%z", "%d-%b-%Y %I:%M:%S %p %z"]
    spellings += ["%Y%m%dT%H%M%S%z", "%a %b %d %H:%M:%S %z %Y"]
    cells, expected = [], []
    for time, quarter_hours in moments:
        local = time.astimezone(timezone(timedelta(minutes=15 * quarter_hours)))
        cells += [local.isoformat(), *(local.strftime(spelling) for spelling in spellings)]
        # A named zone must not carry over to the next row.
        cells += [f"{time.astimezone(ZoneInfo('Asia/Tokyo')):%Y-%m-%d %H:%M:%S} Asia/Tokyo"]
        cells += [f"{time:%Y-%m-%d %H:%M:%S}"]
        expected += [time.timestamp() * 1e6] * (len(cells) - len(expected))
    assert evaluate("as_time(cell, 'dmy')", cells) == expected


def test_times_of_day_at_the_edges(evaluate):
    hours = {"24:00": 24, "12:00 AM": 0, "12:30pm": 12.5, "1:00:00,5 PM": 13 + 0.5 / 3600}
    hours |= {"0:00:01.8000009": 1.8 / 3600, "12:00:01.8000009 AM": 1.8 / 3600}
    cells = [f"1 Jan 1970 {clock}" for clock in hours]
    assert evaluate("as_time(cell, 'dmy')", cells) == [round(h * 3.6e9) for h in hours.values()]


def test_impossible_times_are_not_read(evaluate):
    cells = ["2023-02-29", "31/04/2024", "2024-01-01 25:00", "1/1/2024 13:00 PM", "epoch", "12:30"]
    cells += ["2024-01-01 10:00 Mars/Olympus", "2024-01-01 10:00 soon"]
    assert evaluate("as_time(cell, 'dmy')", cells) == [None] * len(cells)


@seeded
@given(
    st.lists(st.tuples(NOISE, NOISE), min_size=1, max_size=8),
    st.sampled_from(",;\t|"),
    st.integers(1, 5),
)
def test_csv_round_trips_in_blocks_of_any_size(rows, separator, lines_per_block):
    rows = [(f"x{first}", f"y{second}") for first, second in rows]
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(
        [("action", "click"), *rows]
    )
    lines = text.getvalue().splitlines(keepends=True)
    blocks = (
        "".join(lines[i : i + lines_per_block]) for i in range(0, len(lines), lines_per_block)
    )
    frame = pl.concat(read_delimited(blocks, "log", reading()))
    assert frame.select("action", "click").rows() == rows
    assert frame[FAULT].is_null().all()


@seeded
@given(st.dictionaries(TEXT, TEXT | st.integers() | st.none()))
def test_json_values_come_back_as_written(members):
    (record,) = read_jsonl([json.dumps({"outer": members})], "log", JsonColumns())
    assert record.cells == {f"outer.{k}": None if v is None else str(v) for k, v in members.items()}


@seeded
@given(st.dictionaries(st.text("xyz", min_size=1), st.floats(-1e9, 1e9)), st.integers(1, 99))
def test_vowpal_features_round_trip(features, action):
    line = f"{action}:-1:0.5 |n " + " ".join(f"{name}:{x!r}" for name, x in features.items())
    (record,) = vowpal.as_records(vowpal_text.read_cb([line]), "log", reading())
    assert record.cells["resource"] == str(action)
    assert {name: float(record.cells[f"n.{name}"]) for name in features} == features


@settings(seeded, max_examples=200)
@given(NOISE.filter(str.strip))
def test_noise_is_read_or_refused_but_never_crashes(text):
    vowpal_text.text_format(text)
    for events in (
        vowpal_text.read_cb([text]),
        vowpal_text.read_adf([text], "log"),
        vowpal_json.read_dsjson([text], "log"),
    ):
        list(vowpal.as_records(events, "log", reading()))
    try:
        list(read_delimited(iter([text]), "log", reading()))
    except InputError as error:
        assert "log" in str(error)


@seeded
@given(st.lists(st.sampled_from(["a", "a ", "a (2)", "", "(column 1)"])))
def test_column_names_are_distinct(written):
    assert len(set(column_names(written, "log"))) == len(written)


@seeded
@given(st.lists(st.integers(0, 10**30)))
def test_natural_order_is_numeric(numbers):
    assert sorted((f"ad{n}" for n in numbers), key=natural) == [f"ad{n}" for n in sorted(numbers)]
