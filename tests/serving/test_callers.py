"""A server under callers and traffic that are not as planned."""

from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest

import replay
from replay.theta.single import SingleReader
from tests.estimate.test_logged_costs import coupon_log
from tests.serving.traffic import LEFT, MINUTE, START, Traffic, loaded, server_of
from tests.support import Always, budgets_of, evaluate, make_log, refusal, warnings_of

DAY = timedelta(days=1)
LATER = START + 400 * DAY


def daily(capacity):
    return [{"resource": "each", "capacity": capacity, "unit": "impressions", "period": "day"}]


def test_a_time_from_next_year_is_refused_and_changes_nothing(theta):
    server = server_of("fixed:resource=a", theta, daily(1), duration="30d", explore=0)
    assert server.choose(LEFT, time=START).resource == "a"
    assert "Check the caller's clock" in refusal(server.choose, LEFT, time=START + 365 * DAY)
    assert server.choose(LEFT, time=START + MINUTE) == replay.Decision(1, None, 1.0)
    assert server.choose(LEFT, time=START + DAY).resource == "a"
    with pytest.warns(UserWarning, match="an earlier one's was"):
        server.choose(LEFT, time=START)
    with pytest.warns(UserWarning, match="No limit will be renewed before then"):
        server.choose(LEFT, time=START + 20 * DAY)


@pytest.mark.filterwarnings("ignore:More customers")
@pytest.mark.parametrize("policy", ["ulwe", "adv", "thompson", "pacing"])
@pytest.mark.parametrize("traffic", [0.5, 2])
@pytest.mark.quick_cases(1)
def test_a_weeks_budget_lasts_the_week_whatever_the_traffic(policy, traffic, theta):
    budgets = budgets_of("impressions", a=500, b=0, c=0)
    server = server_of(policy, theta, budgets, horizon=2_000, duration="7d", explore=0)
    count, rng = int(2_000 * traffic), np.random.default_rng(0)
    offered = []
    for step in range(count):
        decision = server.choose(
            {"side": rng.choice(["left", "right"])}, time=START + 7 * DAY * step / count
        )
        offered.append(decision.resource == "a")
        server.learn(decision.id, offered[-1] and rng.random() < 0.3)
    assert sum(offered[: count // 2]) == pytest.approx(250, rel=0.2)
    assert sum(offered) > 475


def test_it_says_once_that_the_horizon_and_the_duration_are_past(theta):
    server = server_of("uniform", theta, horizon=3, duration="1h")
    with pytest.warns(UserWarning) as caught:
        for step in range(10):
            server.choose(LEFT, time=START + 10 * step * MINUTE)
    first, second = (str(each.message) for each in caught)
    assert "horizon of 3" in first
    assert "duration ended at 2024-03-30 13:00 UTC" in second


@pytest.mark.parametrize("seconds", [1, 20])
@pytest.mark.quick_cases(1)
def test_retrain_keeps_reading_features_on_a_day_that_exceeds_its_plan(seconds, theta):
    server = server_of("retrain", theta, daily(10**6), horizon=2_000, duration="2d", explore=0)
    rng, right = np.random.default_rng(0), []
    for step in range(1_500):
        side = rng.choice(["left", "right"])
        decision = server.choose({"side": side}, time=START + seconds * step * MINUTE / 60)
        right.append(decision.resource == {"left": "a", "right": "c"}[side])
        server.learn(decision.id, rng.random() < (0.6 if right[-1] else 0.05))
    assert np.mean(right[500:]) > 0.9


def test_values_that_theta_never_saw_are_counted_and_reported(theta, tmp_path):
    with server_of("greedy", theta, journal=tmp_path / "j.db") as server:
        with pytest.warns(UserWarning, match="a value for 'side'.*another letter case"):
            server.choose({"side": "Left"}, time=START)
        for side in ("left", "Left", None, *map(str, range(30))):
            server.choose({"side": side}, time=START)
    counts = replay.Server.open(tmp_path / "j.db").unseen_values["side"]
    assert (counts["Left"], counts[None], counts["(others)"], len(counts)) == (2, 1, 12, 21)


@pytest.mark.slow
def test_one_customer_is_read_as_a_frame_of_them_is(tmp_path):
    rng = np.random.default_rng(0)
    log = make_log(6_000).with_columns(
        age=pl.Series(rng.normal(size=6_000)).scatter(range(0, 6_000, 9), None),
        kids=1.0 * rng.integers(4, size=6_000),
        town=rng.integers(60, size=6_000).astype(str).astype(object) + "x",
    )
    theta = replay.fit_theta(log, history=0.8, workspace=tmp_path)
    frame = log.tail(300)[theta.features].with_columns(pl.col("town").replace("7x", "new"))
    types, vectors, contexts = zip(*map(SingleReader(theta).read, frame.to_dicts()), strict=True)
    assert len(set(types)) > 3
    assert list(types) == theta.assign(frame).tolist()
    assert np.array_equal(vectors, theta.vectors(frame))
    assert np.allclose(contexts, theta.contexts(frame), atol=1e-6)


@pytest.mark.slow
def test_new_budgets_keep_what_was_spent_at_its_own_prices(theta, tmp_path):
    def budgets(cost, capacity):
        own = {"offer_cost": cost, "click_cost": 10 * cost, "capacity": capacity, "unit": "cost"}
        return [{"resource": "each"} | own]

    server = server_of(
        "fixed:resource=a", theta, budgets(1, 1_000), explore=0, journal=tmp_path / "j"
    )
    for _ in range(20):
        server.choose(LEFT, time=START)
    assert "capacity is -1" in refusal(server.set_budgets, budgets(2, -1))
    server.set_budgets(budgets(2, 2_000))
    server.learn(3, True)
    server.learn(server.choose(LEFT, time=START).id, True)
    server.save(tmp_path / "state")
    server.close()
    for again in (replay.Server.open(tmp_path / "j"), loaded(tmp_path / "state")):
        assert again.left["a"] == 2_000 - (20 + 10) - (2 + 20)


@pytest.mark.slow
def test_new_budgets_keep_what_was_learnt_and_use_the_new_prices(theta):
    server = server_of("epsilon-greedy:epsilon=0", theta, explore=0.5, wait="1m")
    for step in range(3_000):
        decision = server.choose(LEFT, time=START + step * MINUTE)
        server.learn(decision.id, step % {"a": 10, "b": 2, "c": 4}[decision.resource] == 0)

    def favourite():
        decisions = (server.choose(LEFT, time=START + 3_000 * MINUTE) for _ in range(30))
        return max(decisions, key=lambda each: each.propensity).resource

    server.set_budgets(budgets_of(a=9_999, b=9_999, c=9_999))
    assert favourite() == "b"
    server.set_budgets({"resource": ["a", "b", "c"], "revenue": [1, 1, 3]})
    assert favourite() == "c"


@pytest.mark.slow
def test_budgets_may_change_while_other_threads_are_served(theta, monkeypatch):
    monkeypatch.setattr("replay.serving.keeper._SNAPSHOT_CALLS", 10)
    server = server_of("pacing", theta, budgets_of("impressions", a=9_999, b=0, c=0), explore=1)

    def serve(count):
        for _ in range(count):
            server.learn(server.choose(LEFT, time=START).id, False)

    serve(1_000)
    with ThreadPoolExecutor(1) as pool:
        serving = pool.submit(serve, 1_500)
        server.set_budgets(budgets_of("impressions", a=5_000, b=0, c=0))
        serving.result()
    assert server.left["a"] == 5_000 - 2_500


@pytest.fixture(scope="module")
def run_dry(theta):
    """Budgets, and the log of a server that used one of them up."""
    budgets = [*budgets_of("impressions", a=600, c=9_999), {"resource": "b", "revenue": 1}]
    server = server_of("greedy", theta, budgets, default="b", explore=0.3)
    Traffic().serve(server, 6_000).finish(server)
    return budgets, server.log()


@pytest.mark.slow
@pytest.mark.parametrize("as_csv", [False, True])
def test_the_log_says_what_had_run_out_so_that_no_false_warning_comes(
    as_csv, run_dry, theta, tmp_path
):
    budgets, log = run_dry
    assert log["decision_id"].to_list() == list(range(6_000))
    if as_csv:
        log.with_columns(pl.col("ran_out").list.join("|")).write_csv(log := tmp_path / "log.csv")
    assert warnings_of(replay.check(log)).keys() <= {"click_drift"}
    options = {"theta": theta, "budgets": budgets, "default": "b"}
    report = evaluate(log, ["logged", "greedy"], **options)
    assert warnings_of(report) == {}
    report = evaluate(log, "greedy", sweep="budget=1,4", **options)
    assert "unlogged_offers" in warnings_of(report)
    assert report.sweep[1].spend > report.sweep[0].spend + 1_500


@pytest.mark.slow
def test_a_cap_for_each_user_holds_across_a_restart_and_is_renewed(theta, tmp_path):
    cap = {"resource": "a|b", "capacity": 2, "unit": "impressions", "period": "week", "per": "user"}
    budgets, policy = [{"resource": "each"}, cap], Always([0.5, 0.5, 0])
    options = {"default": "c", "timezone": "Europe/Paris", "journal": tmp_path / "j.db"}
    server, users = server_of(policy, theta, budgets, **options), np.random.default_rng(0)
    assert "pass user=" in refusal(server.choose, LEFT, time=START)
    for step in range(1_200):
        server.choose(LEFT, user=users.integers(20), time=START + 10 * step * MINUTE)
        if step == 100:
            server.close()
            server = replay.Server.open(tmp_path / "j.db", policy)
    log = server.log(LATER)
    capped = (
        log.filter(pl.col("resource") != "c").group_by("user_id", pl.col("time").dt.week()).len()
    )
    assert capped["len"].to_list() == [2] * 40
    report = evaluate(log, "logged", budgets=budgets, default="c")
    assert sum(each.offers for each in report["logged"].resources[:2]) == 80
    assert "propensity_mismatch" not in warnings_of(report)


@pytest.mark.slow
def test_an_offer_is_charged_its_expected_cost_until_its_own_is_told(tmp_path):
    theta = replay.fit_theta(coupon_log(), cost="cost", history=1, workspace=tmp_path / "w")
    budgets = [{"resource": "coupon", "capacity": 100, "unit": "cost"}]
    server = server_of("fixed:resource=coupon", theta, budgets, default="none", explore=0)
    first = server.choose({"value": 100}, time=START)
    assert server.left["coupon"] == pytest.approx(90, abs=0.2)
    server.learn(first.id, cost=4)
    server.learn(first.id, reward=30, cost=4)
    assert server.left["coupon"] == pytest.approx(96)
    assert "another cost" in refusal(server.learn, first.id, cost=5)
    for _ in range(20):
        decision = server.choose({"value": 100}, time=START)
        server.learn(decision.id, False, cost=9 if decision.resource == "coupon" else 0)
    server.save(tmp_path / "state")
    assert loaded(tmp_path / "state").left["coupon"] == pytest.approx(6)
    report = evaluate(server.log(LATER), "logged", default="none")
    assert report["logged"].cost.value == pytest.approx(94)


def test_missing_values_from_pandas_are_not_taken_for_a_user_or_a_time(theta):
    cap = {"resource": "a", "capacity": 1, "unit": "impressions", "per": "user"}
    server = server_of("fixed:resource=a", theta, [*budgets_of(a=None, b=None, c=None), cap])
    assert "pass user=" in refusal(server.choose, LEFT, user=np.nan, time=START)
    assert "must be a datetime" in refusal(server.choose, LEFT, user=1, time=pd.NaT)


@pytest.mark.parametrize("customer", [None, [LEFT], pl.DataFrame([LEFT])])
def test_a_customer_that_is_no_mapping_is_refused(customer, theta):
    assert "as a dict" in refusal(server_of("uniform", theta).choose, customer)
