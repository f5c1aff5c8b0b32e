"""A refusal names what is wrong, and nothing that only follows from it."""

import numpy as np
import polars as pl
import pytest

import replay
from tests.logs.support import load, refusal, uniform_log, write


def trial(seed=0, rows=4_000):
    """Loyal customers are treated more often. ``propensity`` is P(treated) on every row."""
    rng = np.random.default_rng(seed)
    loyal = rng.integers(2, size=rows)
    propensity = np.where(loyal, 0.8, 0.2)
    treated, click = rng.random((2, rows)) < [propensity, 0.1 + 0.4 * loyal]
    columns = {"treatment": treated * 1, "click": click * 1, "propensity": propensity}
    return pl.DataFrame(columns | {"loyal": loyal})


def mended(log):
    return log.with_columns(propensity=(1 - pl.col("treatment") - pl.col("propensity")).abs())


@pytest.mark.parametrize("features", ["loyal", "none"])
def test_the_probability_of_treatment_on_every_row(features):
    (error,) = replay.check(trial(), features=features).errors
    assert error.code == "propensity_of_treatment"
    assert "probability of '1' on every row" in refusal(trial(), features=features)


@pytest.mark.slow
def test_right_propensities_raise_nothing():
    assert not any(load(mended(trial(seed))).warnings for seed in range(8))


def test_propensities_that_are_right_only_over_the_whole_log():
    log = trial().with_columns(propensity=0.5)
    assert "alike in 'loyal'" in load(log).warnings["propensity_mismatch"]


def test_an_open_reading_is_reported_without_the_rows_that_fail_by_it(tmp_path):
    path = write(tmp_path / "log.csv", "resource;click;propensity\na;1;0.250\nb;0;1.000\n")
    assert len(replay.check(path, weight="propensity").errors) == 1
    broken = write(tmp_path / "log.json", '{"_label_cost": 0, "_outcomes": []}\n' * 3)
    (error,) = replay.check(broken).errors
    assert "it is a slate" in error.message


@pytest.mark.slow
def test_dropping_rows_is_not_offered_where_they_differ_in_outcome():
    log = uniform_log(1_000).with_row_index()
    lost = pl.when(pl.col("index") % 2 == 1).then("propensity")
    at_random = log.with_columns(lost).drop("index")
    by_click = log.with_columns(pl.when(click=0).then("propensity").otherwise(lost)).drop("index")
    assert "--drop-invalid" in refusal(at_random)
    assert "dropped_by_outcome" not in load(at_random, drop_invalid=True).warnings
    assert "--drop-invalid" not in refusal(by_click)
    assert "dropped_by_outcome" in load(by_click, drop_invalid=True).warnings
