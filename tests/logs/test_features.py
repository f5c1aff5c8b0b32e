"""Which columns become features, and of what kind."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from tests.logs.support import load, uniform_log, write

ROWS = 4000
LOG = uniform_log(ROWS, rate=0.03)
CLICK = LOG["click"].to_numpy()


@pytest.mark.slow
def test_defaults_leave_out_ids_constants_and_dates_with_a_note(tmp_path):
    rng = np.random.default_rng(1)
    frame = LOG.with_columns(
        counter=np.arange(ROWS),
        session=pl.Series([f"s{n}" for n in rng.permutation(ROWS)]),
        order_id=rng.integers(0, 900, ROWS),
        country=pl.lit("NL"),
        nothing=None,
        joined=pl.Series([date(2020, 1, 1 + n % 28) for n in range(ROWS)]),
        site_id=rng.integers(0, 4, ROWS),
        zip=pl.Series(rng.choice(["01234", "98765"], ROWS)),
        region=pl.Series(rng.choice(["NA", "EU"], ROWS)),
        member=rng.random(ROWS) < 0.5,
        income=rng.integers(10_000, 200_000, ROWS),
        score=rng.normal(size=ROWS),
    )
    frame.write_csv(tmp_path / "log.csv")
    typed, text = load(frame), load(tmp_path / "log.csv")
    assert typed.log.features == {
        **dict.fromkeys(["income", "member", "score"], "number"),
        **dict.fromkeys(["region", "site_id", "zip"], "text"),
    }
    assert set(typed.batch.features["region"]) == {"NA", "EU"}
    assert text.batch.features.equals(typed.batch.features)
    for loaded in (typed, text):
        assert "(id-like): 'counter', 'order_id', 'session'" in loaded.notes
        assert "(constant): 'country', 'nothing'" in loaded.notes
        assert list(loaded.warnings) == ["no_time_column"]
    assert list(load(frame, features="Country, site_id").log.features) == ["country", "site_id"]
    assert not load(frame, features="none").log.features


def test_missing_and_unreadable_numbers(tmp_path):
    ages = [*range(18, 68), 20, "", "NA", "n/a", "about 30", "inf"]
    text = "action,click,age\n" + "".join(f"a,0,{age}\n" for age in ages)
    loaded = load(write(tmp_path / "log.csv", text), propensity=1)
    assert loaded.batch.features["age"].to_list() == [*range(18, 68), 20, *[None] * 5]
    assert "row 55 (line 56): 'age' is 'about 30'" in loaded.warnings["unreadable_feature"]
    assert "2 rows" in loaded.warnings["unreadable_feature"]


def test_nan_is_missing():
    loaded = load(uniform_log(3).with_columns(x=pl.Series([0.5, float("nan"), None])))
    assert loaded.batch.features["x"].to_list() == [0.5, None, None]


LEAKS = {
    "copy": lambda rng: CLICK,
    "noisy copy": lambda rng: CLICK ^ (rng.random(ROWS) < 0.01),
    "purchase after some clicks": lambda rng: CLICK * (rng.random(ROWS) < 0.2) * rng.random(ROWS),
    "dwell time": lambda rng: 3 * CLICK + rng.normal(size=ROWS) / 2,
    "filled only on a click": lambda rng: np.where(CLICK, rng.random(ROWS), np.nan),
}


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("kind", LEAKS)
def test_a_leak_is_left_out(kind):
    loaded = load(LOG.with_columns(after=LEAKS[kind](np.random.default_rng(2))), reward="none")
    assert "'after'" in loaded.warnings["leaking_feature"]
    assert not loaded.log.features


def test_a_named_leak_is_kept_with_the_warning():
    loaded = load(LOG.with_columns(after=CLICK), features="after")
    assert "leaking_feature" in loaded.warnings
    assert list(loaded.log.features) == ["after"]


def test_strong_honest_features_are_no_leak():
    rng = np.random.default_rng(3)
    segment, x = rng.integers(0, 2, ROWS), rng.normal(size=ROWS)
    by_segment = rng.random(ROWS) < np.where(segment, 0.9, 0.1)
    by_score = rng.random(ROWS) < 1 / (1 + np.exp(3 - 1.5 * x))
    for click in (by_segment, by_score):
        assert not load(LOG.with_columns(click=click, segment=segment, x=x)).warnings


def test_a_property_of_the_resource_is_not_the_customers():
    price = pl.col("resource").replace_strict({"a": 5, "b": 5, "c": 9})
    loaded = load(LOG.with_columns(price=price))
    assert "'price'" in loaded.warnings["resource_feature"]
    assert not loaded.log.features
