"""Serving a policy in a world whose click rates are known."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest

import replay
from tests.serving.traffic import LEFT, MINUTE, START, Traffic, loaded, server_of
from tests.support import Always, budgets_of, make_log, refusal


@pytest.mark.slow
def test_serve_reload_and_replay(theta, tmp_path):
    budgets = [
        {"resource": "a", "revenue": 3, "click_cost": 1, "capacity": 500},
        {"resource": "b", "revenue": 1},
        {"resource": "c", "revenue": 2, "offer_cost": 0.05},
    ]
    steady, stopped = (server_of("ulwe", theta, budgets, default="b", explore=0.2) for _ in "12")
    unbroken, traffic = Traffic().serve(steady, 6_000), Traffic().serve(stopped, 2_500)
    stopped.save(tmp_path / "state")
    server = loaded(tmp_path / "state")
    assert traffic.serve(server, 3_500).decisions == unbroken.decisions

    profit = traffic.finish(server)
    assert 0 <= server.left["a"] == 500 - server.log().filter(resource="a")["click"].sum() < 50
    server.log().write_parquet(tmp_path / "log.parquet")
    options = {"theta": theta, "budgets": budgets, "default": "b", "replicates": 30, "jobs": 1}
    report = replay.evaluate(tmp_path / "log.parquet", ["logged", "ulwe"], **options)
    logged, ulwe = report.policies
    assert report.rows == 6_000
    assert logged.profit.value == pytest.approx(profit, rel=0.01)
    assert logged.profit.low < profit < logged.profit.high
    # By name it is replayed without exploration. Of 3,000 on the left, a takes enough for its 500
    # clicks and b the rest, and c takes the 3,000 on the right.
    assert ulwe.profit.low < 2 * 500 + 0.1 * (3_000 - 500 / 0.3) + 0.35 * 3_000 < ulwe.profit.high


@pytest.mark.parametrize("policy", ["thompson", "linucb", "retrain"])
def test_other_learners_go_on_alike(policy, theta, tmp_path):
    server = server_of(policy, theta, budgets_of(a=30, b=20, c=40), horizon=400)
    traffic = Traffic().serve(server, 250)
    server.save(tmp_path / "state")
    unbroken = Traffic().serve(
        server_of(policy, theta, budgets_of(a=30, b=20, c=40), horizon=400), 400
    )
    assert traffic.serve(loaded(tmp_path / "state"), 150).decisions == unbroken.decisions


def test_propensities_are_the_true_chances_and_keep_the_floor(theta):
    server = server_of(Always([0.5, 0, 0]), theta, explore=0.3)
    decisions = [server.choose(LEFT, eligible=["a", "b"]) for _ in range(2_000)]
    expected = {"a": 0.35 + 0.15, "b": 0.15, None: 0.35}
    assert {each.resource: each.propensity for each in decisions} == pytest.approx(expected)
    for name, chance in expected.items():
        assert np.mean([x.resource == name for x in decisions]) == pytest.approx(chance, abs=0.04)
    checked = replay.check(server.log(datetime.now(UTC) + 60 * MINUTE))
    assert checked.rows == 2_000
    assert "weak_overlap" not in [each.code for each in checked.warnings]


@pytest.mark.slow
def test_a_daily_limit_follows_the_calendar_across_a_clock_change(theta):
    budgets = [{"resource": "a", "capacity": 50, "unit": "impressions", "period": "day"}]
    with pytest.warns(UserWarning, match="'b'"):
        server = server_of("greedy", theta, budgets, duration="3d", timezone="Europe/Paris")
    Traffic().serve(server, 3_000).finish(server)
    days = server.log().filter(resource="a").group_by(pl.col("time").dt.date(), maintain_order=True)
    assert days.len()["len"].to_list() == [50, 50, 50]
    assert days.agg(first=pl.col("time").dt.hour().first())["first"].to_list() == [13, 0, 0]


@pytest.mark.slow
def test_threads_share_a_limit(theta):
    server = server_of("thompson", theta, budgets_of("impressions", a=100, b=9_999, c=9_999))

    def serve(own):
        decisions = [server.choose(LEFT, eligible=["a", own]) for _ in range(500)]
        for each in decisions:
            server.learn(each.id, each.resource == "a")
        return decisions

    with ThreadPoolExecutor(4) as pool:
        batches = list(pool.map(serve, "bcbc"))
    assert sorted(each.id for batch in batches for each in batch) == list(range(2_000))
    for batch, own in zip(batches, "bcbc", strict=True):
        assert {each.resource for each in batch} <= {"a", own, None}
    assert (server.log()["resource"] == "a").sum() == 100 - server.left["a"] <= 100


def test_the_log_waits_for_outcomes_so_that_clicks_do_not_come_first(theta):
    server = server_of("uniform", theta)
    for step in range(30):
        server.choose(LEFT, time=START + step * MINUTE, user=step % 3)
    for late_or_early in (0, 25):
        server.learn(late_or_early, True)
    log = server.log(START + 30 * MINUTE)
    assert (len(log), log["click"].sum(), log["user_id"][4]) == (16, 1, "1")


@pytest.mark.slow
def test_a_trees_rules_are_served_and_saved(theta, tmp_path):
    (tree,) = replay.evaluate(make_log(8_000), "tree", history=0.5, replicates=2).policies
    server_of(tree, theta, explore=0).save(tmp_path / "state")
    server = replay.Server.load(tmp_path / "state")
    assert [server.choose({"side": x}).resource for x in ("left", "right")] == ["a", "c"]


def test_a_state_holds_no_code_and_a_bad_one_is_refused(theta, tmp_path):
    server_of(Always([1, 0, 0]), theta).save(path := tmp_path / "state")
    assert "Pass it as policy=" in refusal(replay.Server.load, path)
    assert replay.Server.load(path, Always([1, 0, 0])).choose(LEFT).id == 0
    setup = json.loads(pq.read_metadata(path).metadata[b"replay-server"])
    for change, words in (({"format": 99}, "Upgrade"), ({"policy": "os:getcwd"}, "your own")):
        pl.read_parquet(path).write_parquet(
            path, metadata={"replay-server": json.dumps(setup | change)}
        )
        assert words in refusal(replay.Server.load, path)
    path.write_bytes(path.read_bytes()[:-20])
    assert "not a whole file" in refusal(replay.Server.load, path)


def test_a_failed_save_keeps_the_last_one(theta, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (server := server_of("uniform", theta)).save(tmp_path / "state")
    server.choose(LEFT)
    monkeypatch.setattr("os.fsync", full)
    assert "No space" in refusal(server.save, tmp_path / "state")
    assert replay.Server.load(tmp_path / "state").choose(LEFT).id == 0


def test_refusals_change_nothing(theta):
    server = server_of("uniform", theta)
    server.learn(server.choose(LEFT).id, True)
    server.learn(0, True)
    assert "another outcome" in refusal(server.learn, 0, False)
    assert "No decision has this id" in refusal(server.learn, 1, True)
    assert "plain clicks" in refusal(server.learn, 0, reward=9.5)
    assert "'side'" in refusal(server.choose, {"age": 3})
    assert "Rename" in refusal(server.choose, LEFT | {"Click": 1})
    assert "'z' is not among" in refusal(server.choose, LEFT, eligible=["z"])
    assert "needs a log" in refusal(server_of, "tree", theta)
    daily = [{"resource": name, "capacity": 5, "period": "day"} for name in "abc"]
    assert "duration=" in refusal(server_of, "ulwe", theta, daily)
    assert server.choose(LEFT).id == 1


@pytest.mark.slow
def test_a_policy_gets_features_as_it_does_in_a_replay(tmp_path):
    class Spy(Always):
        def choose(self, arrival):
            with (tmp_path / "seen").open("a") as file:
                print(sorted(arrival.features.items()), file=file)
            return self.answer

    step = pl.int_range(pl.len())
    log = make_log(400).drop("side").with_columns(store_id=step % 2, vip=step % 4 < 2)
    theta = replay.fit_theta(log, workspace=tmp_path)
    replay.evaluate(log, Spy([1, 0, 0]), theta=theta, replicates=2, jobs=1)
    replayed = set((tmp_path / "seen").read_text().splitlines())
    server = server_of(Spy([1, 0, 0]), theta)
    for store, vip in ((1, True), (0.0, "1"), ("1", "False"), (np.int64(0), 0)):
        server.choose({"store_id": store, "vip": vip})
    server.save(tmp_path / "state")
    replay.Server.load(tmp_path / "state", Spy([1, 0, 0]))
    assert set((tmp_path / "seen").read_text().splitlines()) == replayed


@pytest.mark.parametrize("zone", ["+12:00", "-03:30", "Japan"])
@pytest.mark.slow
def test_the_log_keeps_the_calendar(zone, theta):
    budgets = [
        {"resource": x, "capacity": 90, "unit": "impressions", "period": "day"} for x in "ac"
    ]
    options = {"budgets": [*budgets, {"resource": "b"}], "default": "b"}
    server = server_of("greedy", theta, duration="3d", timezone=zone, **options)
    Traffic().serve(server, 2_000).finish(server)
    (logged,) = replay.evaluate(server.log(), "logged", history=0, replicates=2, **options).policies
    assert logged.resources[0].offers == (server.log()["resource"] == "a").sum()
