"""Finding what the resource was drawn for, and going by it."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest

import replay
from benchmarks.flawed_logs import times_at
from benchmarks.ordinary_logs import PAIR, plain, spillover, users_in_both_arms
from replay.logs.checks.spillover import spill_score
from tests.support import evaluate, refusal, warnings_of

ROWS, HOUR = 4_000, 3_600
ARMS = np.array(["a", "b"])


def drawn_for(unit, seconds=None, seed=0, **columns):
    """Units differ in keenness, and a equals b."""
    rng = np.random.default_rng(seed)
    keen = rng.lognormal(0, 0.5, unit.max() + 1)
    rows = {"resource": rng.choice(ARMS, unit.max() + 1)[unit], "propensity": 0.5}
    rows["click"] = rng.random(len(unit)) < 0.15 * keen[unit]
    return pl.DataFrame(rows | columns | ({} if seconds is None else {"time": times_at(seconds)}))


def spread(span):
    return np.sort(np.random.default_rng(1).uniform(0, span, ROWS))


def among(count):
    return np.random.default_rng(2).integers(count, size=ROWS)


def named(numbers):
    return np.char.add("x", numbers.astype(str))


def unit_in(log, **options):
    found = replay.check(log, **options)
    assert found.errors == []
    return found.mapping.get("unit")


@pytest.mark.parametrize(
    ("minutes", "start", "spelled"),
    [(30, 0, "30m"), (60, 17 * 60, "1h"), (90, 0, "90m"), (1_440, 5 * HOUR, "1d")],
)
def test_a_period_is_found_wherever_it_starts(minutes, start, spelled):
    seconds = spread(60 * minutes * 60)
    log = drawn_for((seconds // (60 * minutes)).astype(int), seconds + start)
    assert unit_in(log) == f"{spelled} (60 units)"


def test_a_column_that_is_the_time_is_not_taken_for_the_user():
    log = drawn_for(np.arange(ROWS), user_id=np.sort(among(400)))
    assert "user" in replay.check(log).mapping
    assert "user" not in replay.check(log, time="user_id").mapping


def test_the_coarsest_column_is_found_and_is_no_feature():
    session = among(400)
    log = drawn_for(session // 10, session=named(session), outlet=named(session // 10))
    found = replay.check(log)
    assert found.mapping["unit"] == "outlet (40 units)"
    assert "outlet" not in found.mapping["features"]
    assert found.warnings == []


def test_a_switchback_in_each_city_goes_by_both():
    seconds, city = spread(40 * HOUR), among(4)
    log = drawn_for(4 * (seconds // HOUR).astype(int) + city, seconds, city=named(city))
    assert unit_in(log) == unit_in(log, unit="city,1h") == "city,1h (160 units)"


def test_irregular_switches_go_by_runs():
    seconds = spread(100 * HOUR)
    stretch = np.sort(np.random.default_rng(3).uniform(0, 100 * HOUR, 29)).searchsorted(seconds)
    log = drawn_for(stretch, seconds).with_columns(resource=ARMS[stretch % 2])
    runs = 1 + np.count_nonzero(np.diff(stretch % 2))
    assert unit_in(log) == f"run of one resource ({runs} units)"


def test_a_rule_on_a_number_or_a_sure_choice_is_no_unit():
    age, log = 20 + among(60), plain(np.random.default_rng(0), ROWS)
    by_age = log.with_columns(age=age, resource=ARMS[(age > 50) * 1]).drop("propensity")
    assert unit_in(by_age, propensity="estimate") is None
    assert unit_in(drawn_for(age, outlet=named(age)).with_columns(propensity=1.0)) is None
    assert unit_in(drawn_for(age, creative=named(age))) is None


def test_few_values_are_asked_about_and_either_answer_settles_it():
    outlet = among(8)
    log = drawn_for(outlet, outlet=named(outlet)).with_columns(resource=ARMS[outlet % 2])
    assert "--unit outlet" in refusal(evaluate, log, PAIR)
    assert evaluate(log, PAIR, unit="outlet").comparisons[0].withheld_by == "few_users"
    assert unit_in(log, unit="row", features="none") is None


@pytest.mark.parametrize("propensity", [0.5, "estimate"])
def test_the_interval_is_that_of_the_textbook_by_cluster(propensity):
    seconds = spread(100 * HOUR)
    log = drawn_for(hour := (seconds // HOUR).astype(int), seconds).drop("propensity")
    report = evaluate(log, PAIR, propensity=propensity, replicates=200)
    cells = log.with_columns(hour=hour).group_by("resource", "hour").agg(pl.len(), pl.sum("click"))
    rate = (pl.sum("click") / pl.sum("len")).over("resource")
    error = (pl.col("click") - rate * pl.col("len")) / pl.sum("len").over("resource")
    textbook = 2 * ROWS * cells.select((error**2).sum().sqrt()).item()
    gap = report.comparisons[0].difference
    assert (gap.high - gap.low) / 2 == pytest.approx(textbook, rel=0.25)
    assert set(warnings_of(report)) <= {"estimated_propensities", "low_effective_sample"}


def test_a_named_unit_takes_a_duration_and_names_its_mistakes():
    log = plain(np.random.default_rng(0), ROWS)
    assert unit_in(log, unit=timedelta(days=1)) == "1d (10 units)"
    assert "Did you mean 'time'" in refusal(evaluate, log, PAIR, unit="tme")
    assert "needs a time column" in refusal(evaluate, log.drop("time"), PAIR, unit="1h")


def test_caps_still_go_by_user_under_another_unit():
    seconds, user = spread(100 * HOUR), among(500)
    log = drawn_for((seconds // HOUR).astype(int), seconds, user_id=user)
    cap = [{"resource": "a", "capacity": 1, "unit": "impressions", "per": "user"}]
    report = evaluate(log, PAIR, budgets=cap)
    assert report["a"].resources[0].offers == pytest.approx(len(set(user)))


def test_rows_that_stray_count_under_the_first_resource():
    log = drawn_for(user := among(300), user_id=user)
    later = pl.int_range(pl.len()).over("user_id") > 0
    other = pl.col("resource").replace({"a": "b", "b": "a"})
    strayed = pl.when(later & (pl.col("user_id") < 12)).then(other).otherwise("resource")
    report = evaluate(log.with_columns(resource=strayed), PAIR)
    assert report["a"].profit == evaluate(log, PAIR)["a"].profit
    assert any("count under the first" in note for note in report.notes)


def test_under_attribution_users_in_both_arms_count_once():
    trial = users_in_both_arms(np.random.default_rng(0), users=1_500)
    report = evaluate(trial.log, PAIR, **trial.options)
    assert report.rows == 1_500
    assert "repeat_exposures" in warnings_of(report)


@pytest.mark.parametrize("seed", range(2))
def test_an_effect_that_spills_over_leaves_no_verdict(seed):
    trial = spillover(np.random.default_rng(seed), periods=300)
    assert evaluate(trial.log, PAIR, **trial.options).comparisons[0].withheld_by == "carryover"


def test_the_score_of_a_spill_is_standard_without_one():
    rng = np.random.default_rng(0)

    def score():
        on, size = rng.integers(2, size=200), rng.integers(20, 80, 199).astype(float)
        clicks = rng.binomial(size.astype(int), 0.1 * (1 + on[1:]) * rng.lognormal(0, 0.3, 199))
        return spill_score(2.0 * on[:-1], on[1:], size, clicks)

    scores = [score() for _ in range(500)]
    assert abs(np.mean(scores)) < 0.15
    assert 0.85 < np.std(scores) < 1.1
