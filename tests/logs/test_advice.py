"""Each warning's flag is read from its message and passed, and the number is then right.

Those for what a log hides are in ``test_hidden``, and those for pages in ``test_pages``.
"""

import re

import numpy as np
import polars as pl
import pytest

import replay
from tests.support import RATES, budgets_of, evaluate, make_log, refusal, warnings_of

A = "fixed:resource=a"
EVEN = np.full((2, 3), 1 / 3)


def advised(message, flag):
    """The keyword for the first value that the message gives this flag."""
    return {flag.replace("-", "_"): re.search(rf"--{flag} (\w+)", message)[1]}


def clicks_of_a(log):
    own = log.filter(resource="a")
    return (own["click"] / own["propensity"]).sum()


@pytest.mark.slow
def test_cost():
    log = make_log().with_columns(win_price=0.01 * (1 + pl.int_range(pl.len()) % 7))
    flag = advised(refusal(evaluate, log, "logged"), "cost")
    profit = evaluate(log, "logged", **flag).policies[0].profit
    assert profit.value == pytest.approx(log["click"].sum() - log["win_price"].sum())


@pytest.mark.slow
def test_an_account_needs_no_flag():
    """Ten copies of each row say no more than one does."""
    once = make_log(1_000, logging=EVEN).with_row_index("account")
    log, options = pl.concat([once] * 10), {"features": "none", "replicates": 80}
    ours = evaluate(log, A, **options).policies[0].profit
    theirs = evaluate(once, A, **options).policies[0].profit
    assert ours.high - ours.low == pytest.approx(10 * (theirs.high - theirs.low), rel=0.3)


def test_page_for_repeated_impressions():
    log = make_log(40).with_columns(
        impression_id=pl.int_range(40) // 2, resource=np.tile(["a", "b", "b", "a"], 10)
    )
    flag = advised(warnings_of(replay.check(log))["repeated_impressions"], "page")
    assert evaluate(log, A, **flag).policies[0].resources[0].offers == 20


def test_time_for_times_of_day():
    log = make_log(2_000).with_columns(
        date=pl.date(2025, 1, 1 + pl.int_range(2_000) // 500), time=pl.int_range(2_000) % 500
    )
    flag = advised(refusal(evaluate, log, A), "time")
    report = evaluate(log, A, budgets=budgets_of("impressions", a=500), estimator="ips", **flag)
    assert report.policies[0].clicks.value == pytest.approx(clicks_of_a(log.head(500)))


@pytest.mark.slow
def test_time_for_dates_that_were_not_used():
    log = make_log(2_000).with_columns(sent=pl.date(2025, 1, 4 - pl.int_range(2_000) // 500))
    assert re.search("'sent'.*--time", warnings_of(replay.check(log))["no_time_column"])
    budgets = budgets_of("impressions", a=500)
    report = evaluate(log, A, budgets=budgets, estimator="ips", time="sent")
    assert report.policies[0].clicks.value == pytest.approx(clicks_of_a(log.tail(500)))


def test_eligible():
    log = make_log(logging=np.array([[0.5, 0.3, 0.2], [0.0, 0.4, 0.6]]))
    assert "--eligible" in warnings_of(replay.check(log))["weak_overlap"]
    log = log.with_columns(allowed=pl.col("side").replace({"left": "*", "right": "b|c"}))
    report = evaluate(log, A, eligible="allowed", replicates=20)
    clicks, truth = report.policies[0].clicks, RATES[0, 0] * len(log.filter(side="left"))
    assert 0.8 * truth < clicks.low < truth < clicks.high < 1.25 * truth
    assert "no_support" not in warnings_of(report)


@pytest.mark.slow
def test_estimator():
    """The policy reads a column that the model of the direct method does not."""
    log = make_log(20_000)
    best, options = {"best": np.where(log["side"] == "left", "a", "c")}, {"replicates": 20}
    message = warnings_of(evaluate(log, best, estimator="dm", **options))["biased_estimator"]
    clicks = evaluate(log, best, **options | advised(message, "estimator"))["best"].clicks
    assert clicks.value == pytest.approx(20_000 * RATES.max(axis=1).mean(), rel=0.06)


@pytest.mark.slow
def test_default():
    log, budgets = make_log(20_000, logging=EVEN), budgets_of("impressions", a=5_000)
    assert "--default" in warnings_of(evaluate(log, A, budgets=budgets))["unserved_arrivals"]
    clicks = evaluate(log, A, budgets=budgets, default="b").policies[0].clicks
    assert clicks.value == pytest.approx(RATES.mean(axis=0) @ [5_000, 15_000, 0], rel=0.08)


def test_clip():
    log, options = make_log(), {"estimator": "ips"}
    clipped = evaluate(log, A, clip=3, **options)
    assert "without --clip" in warnings_of(clipped)["clipped_weights"]
    assert clipped.policies[0].clicks.value < 0.95 * clicks_of_a(log)
    assert evaluate(log, A, **options).policies[0].clicks.value == pytest.approx(clicks_of_a(log))


@pytest.mark.slow
def test_rows_that_theta_saw_need_no_flag():
    log = make_log()
    options = {"theta": replay.fit_theta(log, history=0.4), "estimator": "ips"}
    report = evaluate(log, A, **options)
    assert "first 1,200" in warnings_of(report)["theta_saw_log"]
    assert report.policies[0].clicks.value == pytest.approx(clicks_of_a(log[1_200:]))


@pytest.mark.slow
def test_history_for_too_few_clicks():
    log = make_log(20_000, logging=EVEN)
    assert "Raise --history" in warnings_of(replay.fit_theta(log, history=0.003))["thin_history"]
    theta = replay.fit_theta(log, history=0.5)
    types = theta.assign(pl.DataFrame({"side": ["left", "right"]}))
    assert theta.candidates.mean(axis=2)[types] == pytest.approx(RATES, abs=0.03)
    assert "thin_history" not in warnings_of(theta)


@pytest.mark.slow
def test_update_every():
    """Taught twice, a learner spends the first half of the log on its prior."""
    log, options = make_log(20_000, logging=EVEN), {"outcome_model": "linear"}
    seldom, often = (evaluate(log, "linucb", update_every=n, **options) for n in (10_000, 100))
    assert "a smaller --update-every" in warnings_of(seldom)["few_updates"]
    assert "few_updates" not in warnings_of(often)
    best = 20_000 * RATES.max(axis=1).mean()
    assert often.policies[0].clicks.value == pytest.approx(best, rel=0.08)


@pytest.mark.slow
def test_types():
    """Features that say nothing split the customers into types that only find luck."""
    x, y = np.random.default_rng(1).normal(size=(2, 3_000))
    log = make_log(rates=np.full((2, 3), 0.1), logging=EVEN).with_columns(x=x, y=y)
    options = {"history": 0.2, "replicates": 20, "benchmark": "types"}
    many, one = (evaluate(log, A, types=n, **options) for n in (32, 1))
    assert "fewer --types" in warnings_of(many)["uncertain_benchmark"]
    assert "uncertain_benchmark" not in warnings_of(one)
    assert one.benchmark.low < 0.1 * 2_400 < one.benchmark.high
