"""A cap for each user, kept from the offers that a policy draws."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom

import replay
from benchmarks import flawed_logs
from tests.support import Always, evaluate, make_log, refusal, warnings_of


def user_log(rows=3_000, users=300, seed=0):
    """Three weeks from a Monday."""
    rng = np.random.default_rng(seed)
    times = [datetime(2025, 1, 6) + timedelta(days=21 * k / rows) for k in range(rows)]
    return make_log(rows, seed).with_columns(
        user_id=rng.integers(users, size=rows), time=pl.Series(times)
    )


def cap(resource, capacity, period=None):
    terms = {"capacity": capacity, "unit": "impressions", "period": period, "per": "user"}
    return {"resource": resource} | terms


def test_a_fixed_policy_is_credited_on_each_users_first_visits_of_a_week():
    log = user_log()
    first = log.filter(pl.int_range(pl.len()).over("user_id", pl.col("time").dt.week()) < 2)
    matched = first.filter(resource="a")
    report = evaluate(log, "fixed:resource=a", budgets=[cap("a", 2, "week")], estimator="ips")
    assert report.policies[0].resources[0].offers == len(first)
    assert report.policies[0].clicks.value == pytest.approx(
        (matched["click"] / matched["propensity"]).sum()
    )
    assert report.caps == (replay.Cap("a", 2, "week"),)
    assert "A user may get 'a' at most 2 times each week." in report.notes


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["dr", "rejection"])
def test_a_random_policy_reaches_its_cap_as_often_as_it_would_live(estimator):
    log = user_log(6_000, 600)
    draws = np.arange(60)
    visits = log["user_id"].value_counts()["count"]
    expected = sum(binom.pmf(draws, count, 0.3) @ np.minimum(draws, 3) for count in visits)
    report = evaluate(
        log, Always([0.3, 0, 0]), budgets=[cap("a", 3)], estimator=estimator, replicates=10
    )
    assert report.policies[0].weights.unsupported_share == 0
    offers = report.policies[0].resources[0].offers
    assert offers == pytest.approx(expected, rel=0.03 if estimator == "dr" else 0.2)


@pytest.mark.slow
@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    policy=st.sampled_from(["ulwe", "ulwe-paper", "linucb", "uniform", "logged", "sql:'a'"]),
    each=st.integers(1, 3),
    shared=st.integers(1, 6),
    period=st.sampled_from([None, "day", "week"]),
)
def test_no_cap_is_passed(policy, each, shared, period, tmp_path_factory):
    log, path = user_log(1_500, 40), tmp_path_factory.mktemp("trace") / "trace.parquet"
    budgets = [cap("each", each, period), cap("a|b", shared, "week")]
    evaluate(log, policy, history=0.2, budgets=budgets, replicates=2, trace=path)
    trace = pl.read_parquet(path)
    offers = trace.with_columns(log["user_id"].tail(len(trace))).drop_nulls("resource")
    week, own = pl.col("time").dt.week(), {"day": pl.col("time").dt.day(), None: pl.lit(0)}
    by_resource = offers.group_by("user_id", "resource", own.get(period, week)).len()
    together = offers.filter(pl.col("resource") != "c").group_by("user_id", week).len()
    assert 0 < by_resource["len"].max() <= each
    assert together["len"].max() <= shared


class Watcher(Always):
    """Fails if it is ever let past the cap of the scenario ``user-caps``."""

    offers = 0

    def learn(self, arrival, resource, click):
        self.offers += 1
        assert self.offers <= 2 * 40


def test_live_runs_keep_the_cap():
    scenario = "user-caps:visits=100,cap_period=,resources=2"
    report = replay.simulate(scenario, [Watcher([1, 0])], rows=4_000, replicates=2, jobs=1)
    assert report.policies[0].resources[0].offers == 2 * 40


@pytest.mark.slow
def test_the_benchmark_gives_each_user_their_best_offers_in_turn():
    log = user_log(40_000, 8_000).with_columns(pl.col("user_id") * 2 + (pl.col("side") == "left"))
    ranked = {"left": [0.30, 0.10, 0.05], "right": [0.20, 0.10, 0.05]}
    visits = log.tail(32_000).group_by("user_id", "side").len().rows()
    best = sum(sum(ranked[side][:count]) for _, side, count in visits)
    report = evaluate(log, "greedy", history=0.2, budgets=[cap("each", 1)], replicates=20)
    assert report.benchmark.value == pytest.approx(best, rel=0.04)
    assert report["greedy"].profit.low < best < report["greedy"].profit.high


@pytest.mark.slow
def test_the_report_says_that_a_cap_looks_like_pure_loss_under_fatigue():
    trial = flawed_logs.fatigue(np.random.default_rng(0), 1.0)
    report = evaluate(trial.log, trial.policies, budgets=[cap("a", 2)])
    assert "pure loss" in warnings_of(report)["carryover"]


@pytest.mark.slow
def test_a_cap_needs_users_and_all_of_their_rows():
    options = {"policies": "uniform", "budgets": [cap("a", 2)]}
    assert "--user" in refusal(evaluate, make_log(), **options)
    assert "down-sampled" in refusal(evaluate, user_log().with_columns(sample_weight=2), **options)


@pytest.mark.parametrize(
    ("change", "remedy"),
    [
        ({"unit": "clicks"}, "counts impressions"),
        ({"unit": None}, "counts impressions"),
        ({"capacity": 2.5}, "whole number"),
        ({"capacity": None}, "whole number"),
        ({"per": "week"}, "goes under period"),
    ],
)
def test_a_cap_that_cannot_be_kept_is_refused(change, remedy):
    assert remedy in refusal(evaluate, user_log(300), "uniform", budgets=[cap("a", 2) | change])


def test_each_fills_in_what_a_resources_own_row_leaves_open():
    budgets = {"resource": ["each", "b", "c"], "revenue": [3, 5, 1], "capacity": [10, None, None]}
    report = evaluate(make_log(300), "uniform", budgets=budgets, default="c")
    assert [(x.revenue, x.capacity) for x in report.budgets] == [(3, 10), (5, 10), (1, None)]


def test_a_resource_called_each_is_itself():
    log = make_log(300).with_columns(pl.col("resource").replace("b", "each"))
    report = evaluate(log, "uniform", budgets=[{"resource": "each", "capacity": 7}])
    assert {x.name: x.capacity for x in report.budgets} == {"a": None, "c": None, "each": 7}
