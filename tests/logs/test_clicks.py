"""Impressions and clicks in two files."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

from tests.logs.support import load, refusal, uniform_log, write

START = datetime(2024, 1, 1)
SHOWN = (
    uniform_log(5)
    .drop("click")
    .with_columns(impression_id=pl.Series(["001", "01", "1", "x", "y"]), time=START)
)


def clicks(*pairs):
    return [{"impression_id": id_, "time": START + timedelta(minutes=m)} for id_, m in pairs]


def test_each_kind_of_click_is_counted():
    table = clicks(("001", 1), ("001", 2), ("1", 30), ("x", 31), ("y", -1), ("gone", 1))
    loaded = load(SHOWN, clicks=table, window="30m")
    assert loaded.batch.click.tolist() == [1, 0, 1, 0, 0]
    assert "6 clicks: 2 credited, 1 duplicate, 1 late, 1 orphan" in loaded.notes
    assert "1 before their impression" in loaded.notes
    assert "unmatched_clicks" in loaded.warnings
    assert not loaded.log.features
    assert load(SHOWN, clicks=table).batch.click.tolist() == [1, 0, 1, 1, 0]


def test_agrees_with_a_join_by_hand(tmp_path):
    rng = np.random.default_rng(0)
    times = rng.integers(0, 500, 2000)
    shown = uniform_log(2000).drop("click").with_columns(key=np.arange(2000), time=times)
    ids, click_times = rng.integers(0, 2200, 900), rng.integers(0, 600, 900)
    pl.DataFrame({"Key": ids, "click_time": click_times}).write_csv(tmp_path / "clicks.csv")
    joining = {"join_on": "key", "window": 100, "drop_invalid": True, "unit": "row"}
    loaded = load(shown, clicks=tmp_path / "clicks.csv", **joining)
    pairs = zip(ids, click_times, strict=True)
    expected = {i for i, time in pairs if i < 2000 and 0 <= time - times[i] <= 100}
    assert set(loaded.batch.source_row[loaded.batch.click == 1]) == expected
    assert loaded.batch.source_row.tolist() == np.argsort(times, kind="stable").tolist()


def test_a_row_of_outcomes_that_says_no_is_no_click(tmp_path):
    path = write(tmp_path / "outcomes.csv", "impression_id,clicked\nx,no\ny,yes\n")
    assert load(SHOWN, clicks=path).batch.click.tolist() == [0, 0, 0, 0, 1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"clicks": clicks(("other", 1))}, "No click in <table> matches"),
        ({"clicks": clicks(("x", 1), (None, 1))}, "row 2: 'impression_id' is empty"),
        ({"clicks": [{"uid": "x"}]}, "--join-on"),
        ({"clicks": [{"impression_id": "x"}], "window": "1h"}, "needs a time column"),
        ({"clicks": clicks(("x", 1)), "window": 30}, "such as 90s"),
        ({"clicks": [{"impression_id": "x", "time": 1_704_067_260}]}, "--timezone"),
    ],
)
def test_a_join_that_cannot_be_trusted(options, cause):
    assert cause in refusal(SHOWN, **options)


def test_impressions_need_distinct_ids():
    shown = pl.concat([SHOWN, SHOWN[3].with_columns(propensity=0.5)])
    assert "row 4: impression_id is that of another row too" in refusal(
        shown, clicks=clicks(("y", 1))
    )
