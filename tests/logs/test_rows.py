"""Roles and row checks."""

import math

import numpy as np
import polars as pl
import pytest

from replay.logs.options import LogOptions
from replay.utils.errors import InputError
from tests.logs.support import ROWS, changed, csv_text, load, refusal, uniform_log, write


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("propensity", -0.69, "log-probability"),
        ("propensity", 0.0, "rounded to 0"),
        ("propensity", math.nan, "not recorded"),
        ("propensity", 336.0, "inverse propensity"),
        ("click", 2, "a count"),
        ("click", None, "fill it with 0"),
        ("resource", " ", "must name the resource"),
        ("time", None, "--time none"),
    ],
)
def test_a_bad_value_is_refused_with_its_row_and_likely_cause(column, value, cause, tmp_path):
    rows = changed(11, **{column: value})
    for source in (pl.DataFrame(rows), write(tmp_path / "log.csv", csv_text(rows))):
        message = refusal(source)
        assert " row 12" in message
        assert f": {column} is " in message
        assert cause in message


@pytest.mark.slow
def test_bad_rows_are_dropped_only_when_asked_and_are_counted(tmp_path):
    rows = changed(2, click="maybe", propensity=0, resource="only here")
    path = write(tmp_path / "log.csv", csv_text(rows) + "2024-05-01,007\n")
    assert len(refusal(path).splitlines()) == 3
    loaded = load(path, drop_invalid=True)
    assert (loaded.log.rows, loaded.log.source_rows) == (29, 31)
    assert loaded.batch.source_row.tolist() == [0, 1, *range(3, 30)]
    assert "only here" not in loaded.log.resources
    assert "Dropped 2 invalid rows of 31" in loaded.warnings["dropped_rows"]


def test_dropping_every_row_is_an_error():
    frame = uniform_log(5).with_columns(propensity=33.3)
    assert "5 rows have this problem" in refusal(frame, drop_invalid=True)


def test_a_missing_propensity_is_never_assumed():
    message = refusal(uniform_log(9).drop("propensity"))
    assert all(choice in message for choice in ("COLUMN", "number", "uniform", "estimate"))


@pytest.mark.parametrize(
    ("given", "expected"), [(0.2, 0.2), (1, 1), ("1/8", 0.125), ("5%", 0.05), ("uniform", 1 / 3)]
)
def test_propensity_as_an_option(given, expected):
    loaded = load(uniform_log(30), propensity=given)
    assert set(loaded.batch.propensity) == {expected}
    assert "ignored_column" in loaded.warnings
    assert not loaded.log.features


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"propensity": 0}, "(0, 1]"),
        ({"propensity": "nan"}, "(0, 1]"),
        ({"propensity": "unifrom"}, "Did you mean 'uniform'"),
        ({"click": "clik"}, "Did you mean 'click'"),
        ({"action": "click"}, "cannot be both"),
        ({"features": "city,incme"}, "Did you mean 'income'"),
        ({"features": ["click"]}, "may not see"),
        ({"timezone": "Mars/Olympus"}, "not a known zone"),
        ({"window": "30m"}, "--clicks"),
    ],
)
def test_bad_options(options, cause):
    assert cause in refusal(ROWS, **options)


def test_two_likely_columns_are_not_guessed_between():
    frame = pl.DataFrame({"item_id": [1.0, 2.0], "campaign": ["x", "y"], "click": [0, 1]})
    assert "'item_id', 'campaign'" in refusal(frame, propensity=0.5)
    assert load(frame, propensity=0.5, action="Item ID").shown == ["1", "2"]


@pytest.mark.slow
def test_weights():
    frame = uniform_log(3).with_columns(weight=pl.Series([1.0, 10, 2.5]))
    assert "--weight none" in refusal(frame)
    assert load(frame, weight="weight").batch.weight.tolist() == [1, 10, 2.5]
    as_feature = load(frame, weight="none")
    assert (as_feature.batch.weight, list(as_feature.log.features)) == (None, ["weight"])
    assert "at least 1" in refusal(frame.with_columns(weight=0.1), weight="weight")
    dropped = uniform_log(3).with_columns(pdrop=pl.Series([0.75, None, 0.5]))
    assert load(dropped).batch.weight.tolist() == [4, 1, 2]


def test_too_many_resources():
    frame = pl.DataFrame({"action": np.arange(1001), "click": 0})
    assert "more than 1,000" in refusal(frame, propensity="uniform")
    assert load(frame[:1000], propensity="uniform").batch.resource.tolist() == list(range(1000))


def test_options_record_only_what_was_given():
    options = LogOptions(features=("a", "b"), clicks=uniform_log(2), seed=np.int64(3))
    assert options.to_dict() == {"features": ["a", "b"], "clicks": "<table>", "seed": 3}
    with pytest.raises(InputError, match="dmy"):
        LogOptions(date_order="day")
