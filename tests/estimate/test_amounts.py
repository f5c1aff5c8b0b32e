"""Rewards that are amounts, against vw-estimators and hand calculations."""

import threading

import numpy as np
import pytest
from estimators.bandits import ips, snips
from scipy import stats

import replay
from tests.support import NAMES, Always, evaluate, make_log, warnings_of

PI = np.array([0.2, 0.1, 0.7])
LOG = make_log(6_000)
RNG = np.random.default_rng(1)
KINDS = {
    "orders": LOG["click"].to_numpy() * RNG.lognormal(3, 0.5, len(LOG)),
    "ratings": RNG.integers(1, 6, len(LOG)).astype(float),
    "losses": -RNG.exponential(2, len(LOG)),
    "both signs": RNG.normal(0.1, 1, len(LOG)),
}


def with_rewards(rewards, log=LOG):
    return log.drop("click").with_columns(reward=np.asarray(rewards, float))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("name", "peer"), [("ips", ips), ("snips", snips)])
def test_agrees_with_vw_estimators(kind, name, peer):
    theirs, chosen = peer.Estimator(), PI[NAMES.searchsorted(LOG["resource"].to_numpy())]
    for logged, reward, probability in zip(LOG["propensity"], KINDS[kind], chosen, strict=True):
        theirs.add_example(p_log=logged, r=reward, p_pred=probability)
    (ours,) = evaluate(with_rewards(KINDS[kind]), Always(PI), estimator=name, replicates=2).policies
    assert ours.revenue.value == pytest.approx(theirs.get() * len(LOG))
    assert ours.revenue.low < ours.revenue.value < ours.revenue.high


def test_revenue_is_the_reward_times_its_price_and_a_reward_needs_no_click():
    log = LOG.with_columns(spend=KINDS["ratings"])
    budgets = {"resource": NAMES, "revenue": [0.5, -2, 1], "click_cost": [3, 0, 0]}
    (result,) = evaluate(log, "logged", reward="spend", budgets=budgets).policies
    spend, clicks = (
        log.drop("side").group_by("resource").sum().sort("resource").select("spend", "click")
    )
    assert result.revenue.value == pytest.approx(spend.to_numpy() @ [0.5, -2, 1])
    assert result.cost.value == pytest.approx(3 * clicks[0])
    assert result.clicks.value == pytest.approx(clicks.sum())


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["logged", "fixed:resource=b"])
def test_the_interval_for_ratings_is_students(policy):
    log = with_rewards(KINDS["ratings"])
    revenue = evaluate(log, policy, replicates=300).policies[0].revenue
    ratings = log["reward"] if policy == "logged" else log.filter(resource="b")["reward"]
    error = len(log) * stats.sem(ratings.to_numpy())
    assert revenue.high - revenue.low == pytest.approx(2 * 1.96 * error, rel=0.12)


@pytest.mark.slow
def test_an_interval_may_be_below_zero_and_a_ratio_to_a_loss_is_null():
    log = with_rewards(KINDS["losses"])
    report = evaluate(log, ["uniform", "thompson"], replicates=30, outcome_model="auto")
    for result in report.to_dict()["policies"]:
        assert result["profit"]["low"] < -2 * len(LOG) < result["profit"]["high"] < 0
        assert result["competitive_ratio"]["value"] is None
        assert result["unserved"] == 0
    assert report.benchmark.low < -2 * len(LOG) < report.benchmark.high < 0


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("policy", "history"),
    [(name, 0) for name in ("thompson", "ucb", "epsilon-greedy")]
    + [(name, 0.2) for name in ("thompson", "pacing", "ulwe", "greedy")],
)
def test_policies_find_the_best_ratings_though_every_row_is_a_click(policy, history):
    means = {"a": 3.0, "b": 4.0, "c": 3.5}
    noise = np.random.default_rng(2).normal(0, 1, len(LOG))
    log = with_rewards(LOG["resource"].replace_strict(means) + noise)
    report = evaluate(log, policy, history=history, replicates=10)
    assert report.policies[0].revenue.value / report.rows > 3.85
    assert report.benchmark.value / report.rows == pytest.approx(4, abs=0.06)


def test_types_follow_the_amounts_where_clicks_say_nothing():
    rng = np.random.default_rng(0)
    age, shown = rng.normal(size=8_000), rng.choice(["a", "b"], 8_000)
    rating = 5 + np.where(shown == "a", age, -age) + rng.normal(size=8_000)
    log = {"age": age, "other": rng.normal(size=8_000), "resource": shown, "reward": rating}
    report = evaluate(log, "greedy", propensity=0.5, history=0.2)
    assert report.policies[0].revenue.value / report.rows > 5 + 0.85 * np.abs(age).mean()


def test_theta_keeps_its_rewards(tmp_path):
    log, path = with_rewards(KINDS["orders"]), tmp_path / "theta.json"
    theta = replay.fit_theta(log, history=1, output=path, workspace=tmp_path)
    means = replay.Theta.load(path).rewards_for(["c", "new"]).means
    assert means == pytest.approx(np.tile([0, np.exp(3.125)], (2, 2, 1)), rel=0.1)
    assert replay.Theta.load(path).to_dict() == theta.to_dict()


def test_a_learner_is_taught_rewards_like_the_logs():
    seen = []

    class Listener(Always):
        def learn(self, arrival, resource, click, reward):
            self.note((click, reward))

    listener = Listener([0, 0, 1])
    listener.note, listener.lock = (
        seen.append,
        threading.Lock(),
    )  # a lock keeps it from being copied
    evaluate(with_rewards(KINDS["orders"]), listener, replicates=2)
    clicks, rewards = np.array(seen).T
    assert not rewards[clicks == 0].any()
    assert stats.kstest(np.log(rewards[clicks == 1][:700]), stats.norm(3, 0.5).cdf).statistic < 0.08


def test_a_released_method_is_not_given_a_reward():
    class ThirdIsCalledReward(Always):
        def learn(self, arrival, resource, reward):
            assert isinstance(reward, bool)

    class Wrapped(Always):
        def learn(self, *arguments, **keywords):
            super().learn(*arguments, **keywords)

    report = evaluate(with_rewards(KINDS["orders"])[:500], [ThirdIsCalledReward(PI), Wrapped(PI)])
    assert report.comparisons[0].difference.value == 0


def test_a_few_large_amounts_are_warned_of():
    assert "heavy_rewards" not in warnings_of(evaluate(with_rewards(KINDS["orders"]), "uniform"))
    rewards = KINDS["orders"].copy()
    rewards[np.flatnonzero(rewards)[:3]] = 5_000
    report = evaluate(with_rewards(rewards), "uniform")
    assert "heavy_rewards" in warnings_of(report)
    assert "large amounts" in report.answer


def test_rewards_that_drift_are_pooled_by_time():
    log = with_rewards(KINDS["ratings"] + 3 * (np.arange(len(LOG)) < 3_000))
    budgets = [{"resource": "b", "capacity": 3_000, "unit": "impressions"}]
    report = evaluate(log, "fixed:resource=b", budgets=budgets, estimator="dm")
    assert report.policies[0].revenue.value == pytest.approx(3_000 * 6, rel=0.04)
    assert "drifting_rates" in warnings_of(report)
