"""Logs whose rows are all valid, yet may not mean what they say."""

import polars as pl
import pytest

from replay.logs.columns import roles
from tests.logs.support import ROWS, load, uniform_log


def test_resources_that_look_alike_are_kept_apart_with_a_warning():
    frame = pl.DataFrame({"action": ["Mail", "mail", "007", "7"], "click": 0})
    loaded = load(frame, propensity="uniform")
    assert len(loaded.log.resources) == 4
    assert "'007', '7', 'Mail', 'mail'" in loaded.warnings["similar_resources"]


def test_categories_that_look_alike_are_kept_apart_with_a_warning():
    slips = ["NEW YORK", "New York.", "Ｎｅｗ York"]
    loaded = load(ROWS + [ROWS[-1] | {"city": city} for city in slips])
    assert loaded.batch.features["city"].to_list()[-3:] == slips
    message = loaded.warnings["similar_categories"]
    assert all(repr(city) in message for city in ["New York", *slips])
    assert "Zürich" not in message


@pytest.mark.parametrize("ids", [["2.38512E+16", "7"], [23851234567890123.0, 7.0]])
def test_ids_that_a_spreadsheet_or_a_double_has_rounded(ids):
    assert "rounded_ids" in load({"action": ids, "click": [0, 1]}, propensity=0.5).warnings


@pytest.mark.slow
def test_impressions_that_were_logged_twice(monkeypatch):
    once = uniform_log(4000).with_row_index("impression_id")
    assert not load(once).warnings
    twice = pl.concat([once, once[3000:].with_columns(propensity=0.3)])
    message = load(twice).warnings["repeated_impressions"]
    assert "row 4,001" in message
    assert "(1,000 rows)" in message
    monkeypatch.setattr(roles, "_SAMPLED_IDS", 2500)
    estimate = load(twice).warnings["repeated_impressions"].split("(about ")[1].split()[0]
    assert int(estimate.replace(",", "")) == pytest.approx(1000, rel=0.15)
