"""Costs from a column of the log."""

import numpy as np
import polars as pl
import pytest

import replay
from tests.support import evaluate, refusal

COUPON = "fixed:resource=coupon"


def coupon_log(rows=20_000, seed=0, many_values=False):
    """A coupon adds 0.2 × 30 = 6. It costs 1 for half of the customers, and 10 for the others."""
    rng = np.random.default_rng(seed)
    value, treated = rng.uniform(0, 200, rows), rng.random(rows) < 0.5
    return pl.DataFrame(
        {
            "value": value if many_values else 100 * (value > 100),
            "resource": np.where(treated, "coupon", "none"),
            "reward": 30 * (rng.random(rows) < 0.1 + 0.2 * treated),
            "cost": treated * np.where(value > 100, 10, 1) * rng.uniform(0.5, 1.5, rows),
            "propensity": 0.5,
        }
    )


def limit(capacity, **more):
    return [{"resource": "coupon", "capacity": capacity, "unit": "cost"} | more]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("estimator", ["ips", "dr", "dm", "snips"])
def test_a_cost_is_estimated_as_a_reward_would_be(estimator):
    log = coupon_log(4_000).with_columns(click=pl.col("reward") > 0)
    ours = evaluate(log, COUPON, cost="cost", estimator=estimator).policies[0]
    as_reward = evaluate(log.drop("reward"), COUPON, reward="cost", estimator=estimator).policies[0]
    assert ours.cost.value == pytest.approx(as_reward.revenue.value)
    assert ours.profit.value == pytest.approx(ours.revenue.value - ours.cost.value)


def test_it_adds_to_the_budgets_costs():
    log = coupon_log(4_000)
    budgets = [{"resource": "coupon", "offer_cost": 0.25}]
    report = evaluate(log, "logged", cost="cost", budgets=budgets)
    expected = log["cost"].sum() + 0.25 * len(log.filter(resource="coupon"))
    assert report["logged"].cost.value == pytest.approx(expected)


def test_a_limit_on_cost_counts_it():
    report = evaluate(coupon_log(), COUPON, cost="cost", default="none", budgets=limit(55_000))
    assert report.policies[0].cost.value == pytest.approx(55_000, rel=1e-3)
    assert report.policies[0].resources[0].offers == pytest.approx(10_000, rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("many_values", [False, True])
def test_policies_and_the_benchmark_give_the_limit_to_those_who_cost_least(many_values):
    policies = ["ulwe", "thompson", "pacing", "tree"]
    options = {"default": "none", "history": 0.25, "outcome_model": "auto", "replicates": 6}
    log = coupon_log(many_values=many_values)
    report = evaluate(log, policies, cost="cost", budgets=limit(4_000), **options)
    for policy in report.policies:
        assert policy.lift.value > 0.75 * 4_000 * 5, policy.name
    assert report.benchmark.value == pytest.approx(15_000 * 3 + 4_000 * 5, rel=0.08)
    price = report.budgets[0].shadow_price
    assert price.low < 5 < price.high


@pytest.mark.slow
def test_a_price_for_each_click_under_a_daily_limit_is_a_click_cost():
    log = coupon_log().with_columns(
        cost=pl.col("reward") / 15 * (pl.col("resource") == "coupon"),
        time=pl.datetime(2025, 1, 1) + pl.duration(minutes=pl.int_range(pl.len())),
    )
    logged = evaluate(log, COUPON, cost="cost", budgets=limit(300, period="day"))
    stated = evaluate(log.drop("cost"), COUPON, budgets=limit(300, period="day", click_cost=2))
    assert logged.policies[0].profit.value == pytest.approx(stated.policies[0].profit.value, 1e-3)


def test_the_column_is_never_a_feature():
    log = coupon_log(2_000)
    assert replay.check(log, cost="cost").mapping["features"] == "value"
    assert "may not see" in refusal(evaluate, log, COUPON, cost="cost", features=["cost"])
    assert "logged cost" in refusal(evaluate, log, "sql:if(cost < 3, 'coupon', NULL)", cost="cost")


def test_a_column_of_costs_that_is_not_counted_is_asked_about():
    log = coupon_log(2_000)
    assert "--cost cost" in refusal(evaluate, log, [COUPON, "logged"])
    assert replay.check(log, cost="none").mapping["features"] == "cost, value"


def test_a_columns_name_among_the_budgets_costs_points_to_the_flag():
    budgets = [{"resource": "coupon", "offer_cost": "cost"}]
    assert "pass --cost cost" in refusal(evaluate, coupon_log(200), COUPON, budgets=budgets)


@pytest.mark.parametrize(("value", "said"), [(None, "fill it with 0"), (-1.0, "0 or more")])
def test_a_cost_that_is_missing_or_negative_is_refused(value, said):
    log = coupon_log(200)
    log[7, "cost"] = value
    assert said in (message := refusal(evaluate, log, COUPON, cost="cost"))
    assert "row 8" in message


def test_a_total_cost_is_shared_by_its_impressions():
    counts = {"resource": ["a", "b"], "shown": [400, 600], "clicks": [40, 30], "cost": [8, 3]}
    report = evaluate(counts, "logged", impressions="shown", propensity="estimate", cost="cost")
    assert report["logged"].cost.value == pytest.approx(11)


@pytest.mark.slow
def test_theta_keeps_the_costs(tmp_path):
    log, path = coupon_log(4_000), tmp_path / "theta.json"
    replay.fit_theta(log, cost="cost", history=1, output=path, workspace=tmp_path / "w")
    report = evaluate(coupon_log(seed=1), "greedy", theta=path, cost="cost", default="none")
    assert report["greedy"].resources[0].offers == pytest.approx(10_000, rel=0.03)
