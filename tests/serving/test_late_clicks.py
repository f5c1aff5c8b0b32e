"""Limits under the default wait, when clicks are slow."""

import heapq
from datetime import timedelta
from functools import cache

import numpy as np
import polars as pl
import pytest

import replay
from tests.serving.traffic import START, server_of

HOUR = timedelta(hours=1)
RATE, CAPACITY = 0.4, 100
# The hours after which a click comes. Each is as likely as another.
QUICK, SLOW, MIXED = (0.01,), (3,), (0.01, 48)


@pytest.fixture(scope="module")
def theta_with(tmp_path_factory):
    @cache
    def fitted(hours):
        rng, rows = np.random.default_rng(0), 4_000
        times = [START + HOUR * (row - rows) for row in range(rows)]
        clicks = rng.random(rows) < RATE
        log = {"time": times, "resource": ["a", "b"] * (rows // 2), "click": clicks.astype(int)}
        if hours:
            log["click_time"] = [
                time + HOUR * rng.choice(hours) if click else None
                for time, click in zip(times, clicks, strict=True)
            ]
        frame = pl.DataFrame(log).with_columns(propensity=0.5)
        return replay.fit_theta(frame, history=1, workspace=tmp_path_factory.mktemp("workspace"))

    return fitted


def limited(theta, limit=None, **options):
    budgets = [{"resource": "a", "capacity": CAPACITY} | (limit or {}), {"resource": "b"}]
    return server_of("fixed:resource=a", theta, budgets, **{"explore": 0, "wait": None} | options)


class Clickers:
    """Customers who come evenly. Only their clicks are reported."""

    def __init__(self, hours, rate=RATE):
        self.hours, self.rate, self.rng = hours, rate, np.random.default_rng(1)
        self.now, self.due = START, []

    def clicks(self, server, lasting, count=600):
        """How many the offers of the next ``lasting`` hours bring, sooner or later."""
        clicks = 0
        for _ in range(count):
            while self.due and self.due[0][0] <= self.now:
                server.learn(heapq.heappop(self.due)[1], click=True)
            decision = server.choose({}, time=self.now)
            if decision.resource and self.rng.random() < self.rate:
                delay = HOUR * self.rng.choice(self.hours)
                heapq.heappush(self.due, (self.now + delay, decision.id))
                clicks += 1
            self.now += HOUR * lasting / count
        return clicks


@pytest.mark.parametrize("hours", [QUICK, SLOW, MIXED])
@pytest.mark.parametrize("logged", [True, False])
def test_a_limit_is_nearly_used_and_not_passed(hours, logged, theta_with):
    server = limited(theta_with(hours if logged else None))
    assert 0.8 * CAPACITY <= Clickers(hours).clicks(server, 8) <= CAPACITY


def test_a_wait_that_is_given_is_taken_at_its_word(theta_with):
    assert Clickers(SLOW).clicks(limited(theta_with(None), wait="1h"), 8) > 1.3 * CAPACITY
    assert Clickers(QUICK, RATE / 2).clicks(limited(theta_with(None), wait="1h"), 100) == CAPACITY


def test_clicks_that_are_reported_later_than_they_were_logged_pass_no_limit(theta_with):
    assert 0.7 * CAPACITY <= Clickers((12,)).clicks(limited(theta_with(QUICK)), 8) <= CAPACITY


def test_slow_clicks_that_are_twice_as_common_as_in_the_log_are_allowed_for(theta_with):
    assert Clickers(MIXED, 2 * RATE).clicks(limited(theta_with(MIXED)), 8) < 1.1 * CAPACITY


def test_slow_clicks_pass_no_limit_on_their_cost(theta_with):
    server = limited(theta_with(None), {"unit": "cost", "click_cost": 2.5, "capacity": 250})
    assert 0.8 * 250 <= 2.5 * Clickers(SLOW).clicks(server, 8) <= 250


def test_each_day_answers_for_its_own_slow_clicks(theta_with):
    server = limited(theta_with(None), {"period": "day"}, duration="3d", timezone="+12:00")
    clickers = Clickers(MIXED)
    for _ in range(3):
        assert 0.7 * CAPACITY <= clickers.clicks(server, 24, 400) <= CAPACITY


def test_a_rate_that_has_fallen_stops_holding_capacity_back(theta_with):
    options = {"duration": "5d", "timezone": "+12:00"}
    server, clickers = (
        limited(theta_with(QUICK), {"period": "day"}, **options),
        Clickers(QUICK, 0.2),
    )
    first, *_, last = (clickers.clicks(server, 24) for _ in range(4))
    assert first < 0.6 * CAPACITY
    assert 0.8 * CAPACITY <= last <= CAPACITY


def test_nothing_is_held_back_for_offers_whose_outcome_is_known(theta_with):
    server = limited(theta_with(None))
    later = START + 5 * HOUR
    offers = [server.choose({}, time=time) for time in (START, later) for _ in range(200)]
    assert offers[-1].resource is None
    for decision in offers:
        server.learn(decision.id, click=False)
    assert server.choose({}, time=later).resource == "a"


@pytest.mark.parametrize(("hours", "wait"), [(None, 1), (QUICK, 1), (SLOW, 4), (MIXED, 64)])
def test_the_wait_comes_from_the_logs_delays(hours, wait, theta_with):
    server = limited(theta_with(hours))
    server.choose({}, time=START)
    assert [len(server.log(START + share * wait * HOUR)) for share in (0.99, 1)] == [0, 1]


def test_what_is_held_back_outlasts_a_restart(theta_with, tmp_path):
    unbroken, clickers = Clickers(MIXED), Clickers(MIXED)
    unbroken.clicks(steady := limited(theta_with(None)), 4, 200)
    with limited(theta_with(None), journal=tmp_path / "j.db") as server:
        clickers.clicks(server, 4, 200)
        server.save(tmp_path / "state")
    later = {"time": START + 30 * HOUR}
    expected = [steady.choose({}, **later) for _ in range(100)]
    assert {each.resource for each in expected} == {"a", None}
    loaded = replay.Server.load(tmp_path / "state", journal=":memory:")
    for server in (replay.Server.open(tmp_path / "j.db"), loaded):
        assert [server.choose({}, **later) for _ in range(100)] == expected
