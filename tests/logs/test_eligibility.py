"""Per-row lists and schedules."""

import numpy as np
import polars as pl
import pytest

from tests.logs.support import load, refusal, uniform_log, write

DAYS = pl.DataFrame(
    {
        "time": ["2024-01-01 09:00", "2024-01-02 00:00", "2024-01-02 23:59", "2024-01-03 00:00"],
        "action": ["a", "b", "a", "c"],
        "click": 0,
    }
)


def offered(loaded):
    names = np.array(loaded.log.resources)
    return ["".join(names[loaded.log.lists.table()[p]]) for p in loaded.batch.pattern]


@pytest.mark.parametrize(
    "cells",
    [
        [["b", "a"], ["b"], ["a", "b", "c", "a"], ["c", "b"]],
        ["b|a", "b", "*", "c; b"],
        ['["b", "a"]', "['b']", "a, b, c", "[c, b]"],
    ],
)
def test_lists_and_uniform_propensities(cells):
    loaded = load(DAYS.with_columns(eligible=pl.Series(cells)), propensity="uniform")
    assert offered(loaded) == ["ab", "b", "abc", "bc"]
    assert loaded.batch.propensity.tolist() == [1 / 2, 1, 1 / 3, 1 / 2]


def test_everything_always_eligible_needs_no_patterns():
    loaded = load(DAYS.with_columns(eligible=pl.lit("a|b|c")), propensity="uniform")
    assert loaded.log.lists is None
    assert loaded.batch.pattern is None


def test_the_logged_resource_must_be_eligible():
    message = refusal(DAYS.with_columns(eligible=pl.lit("a|b")), propensity=0.5)
    assert "row 4" in message
    assert "'c' is not eligible" in message


def test_a_schedule_includes_the_whole_of_its_last_day(tmp_path):
    path = write(tmp_path / "when.csv", "Resource;Start;End\na;;2024-01-02\nb;2024-01-02;\n")
    assert offered(load(DAYS, schedule=path, propensity="uniform")) == ["ac", "abc", "abc", "bc"]
    listed = DAYS.with_columns(eligible=pl.Series(["a|b", "a|b", "*", "a|c"]))
    assert offered(load(listed, schedule=path, propensity="uniform")) == ["a", "ab", "abc", "c"]


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"resource": "b", "start": "2024-01-03"}, "row 2: action is 'b'. By the schedule"),
        ({"resource": "bb", "start": "2024-01-01"}, "Did you mean 'b'"),
        ({"resource": "b", "start": "soon"}, "start is 'soon'"),
        ({"resource": "b", "start": 3}, "plain numbers"),
        ({"resource": "b", "start": "2024-01-01T00:00:00Z"}, "--timezone"),
        ({"resource": "b", "start": "2024-02-01", "end": "2024-01-01"}, "ends before"),
    ],
)
def test_a_bad_schedule(row, cause):
    assert cause in refusal(DAYS, schedule=[row], propensity=0.5)


def test_a_late_start_is_noticed_and_can_be_taken_from_the_log():
    frame = (
        uniform_log(900)
        .with_row_index()
        .filter((pl.col("index") > 400) | (pl.col("resource") != "c"))
    )
    assert "'c'" in load(frame).warnings["resource_absent"]
    loaded = load(frame, schedule="observed")
    rows = np.flatnonzero(frame["resource"].to_numpy() == "c")
    expected = [rows[0] <= row <= rows[-1] for row in range(frame.height)]
    assert loaded.log.lists.table()[loaded.batch.pattern, 2].tolist() == expected
