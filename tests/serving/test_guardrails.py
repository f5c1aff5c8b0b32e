"""A server with a minimum, and with a limit on a further outcome."""

import polars as pl
import pytest

import replay
from tests.serving.traffic import LEFT, MINUTE, START, Traffic, loaded, server_of
from tests.support import make_log, refusal

ONLY_A = "fixed:resource=a"
LEAVERS = [{"name": "Leavers", "resource": "*", "capacity": 10, "unit": "left_us"}]


@pytest.fixture(scope="module")
def theta():
    """Every tenth customer leaves."""
    log = make_log(4_000).with_columns(left_us=pl.int_range(pl.len()) % 10 == 0)
    return replay.fit_theta(log, history=1, outcomes="left_us")


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("policy", ["ulwe", "pacing"])
@pytest.mark.parametrize("terms", [{"minimum": 800}, {"minimum": 400, "period": "day"}])
def test_it_delivers_a_minimum(theta, policy, terms):
    budgets = [{"resource": "b", "unit": "impressions"} | terms, {"resource": "each"}]
    midnight = START - 720 * MINUTE
    server = server_of(policy, theta, budgets, horizon=2_880, duration="2d", start=midnight)
    owed = server.left["b"]
    offers = [server.choose(LEFT, time=midnight + k * MINUTE).resource for k in range(2_880)]
    assert owed == terms["minimum"]
    assert offers.count("b") >= 792
    assert server.left["b"] == 0


def test_it_gives_little_beyond_a_minimum(theta):
    budgets = [{"resource": "b", "unit": "impressions", "minimum": 900}, {"resource": "each"}]
    traffic = Traffic().serve(server_of("pacing", theta, budgets, horizon=3_000), 3_000)
    assert 900 <= [each.resource for each in traffic.decisions].count("b") <= 1_000


def test_a_minimum_beyond_the_horizon_is_refused(theta):
    budgets = [{"resource": "b", "unit": "impressions", "minimum": 7_000}, {"resource": "each"}]
    assert "at least 7,000 impressions" in refusal(server_of, "ulwe", theta, budgets)
    assert "at least 7,000" in refusal(server_of("ulwe", theta).set_budgets, budgets)


def test_an_outcome_is_charged_as_expected_until_it_is_told_or_the_wait_is_over(theta):
    server = server_of(ONLY_A, theta, LEAVERS, explore=0)
    for _ in range(20):
        server.choose(LEFT, time=START)
    assert server.left["Leavers"] == pytest.approx(10 - 20 * 0.1, abs=0.5)
    server.learn(0, outcomes={"left_us": True})
    server.learn(0, outcomes={"left_us": 1})
    server.choose(LEFT, time=START + 20 * MINUTE)
    server.learn(1, outcomes={"left_us": 1})
    server.learn(20, click=False, outcomes={"left_us": 0})
    assert server.left["Leavers"] == pytest.approx(8)
    assert server.log(START + 600 * MINUTE)["logged: left_us"].to_list() == [1, 1] + [0] * 19
    assert "already has another left_us" in refusal(server.learn, 0, outcomes={"left_us": 0})
    assert "Fit it with --outcomes" in refusal(server.learn, 0, outcomes={"angry": 1})


def test_offers_stop_at_the_limit_and_it_all_survives_a_restart(theta, tmp_path):
    server = server_of("ulwe", theta, LEAVERS, horizon=300, journal=tmp_path / "journal.db")
    leavers = 0
    for step in range(300):
        decision = server.choose(LEFT, time=START + step * MINUTE)
        if decision.resource and decision.id % 4 == 0:
            server.learn(decision.id, outcomes={"left_us": 1})
            leavers += 1
    assert 8 <= leavers <= 10
    left, log = server.left, server.log(START + 400 * MINUTE)
    server.save(tmp_path / "state")
    server.close()
    with replay.Server.open(tmp_path / "journal.db") as opened:
        for again in (opened, loaded(tmp_path / "state")):
            assert again.left == pytest.approx(left)
            assert again.log(START + 400 * MINUTE).equals(log)
