"""The row loop: budgets, eligibility, weights, and what a policy can and cannot see."""

from functools import partial

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from replay.engine import tape as tape_module
from replay.engine.amounts import CLICKS, OFFERS
from replay.engine.crediting import Smoothing
from replay.engine.expected import Outcomes
from replay.engine.replayer import Luck, Replayer, Resample
from replay.engine.tape import Tape
from replay.engine.traffic import marks_of
from replay.estimate.estimators import ESTIMATORS, parse_estimator
from replay.estimate.resampling import copies_in
from replay.logs.lists import Lists
from replay.policies.bundled import bundled
from replay.policies.feature_rows import FeatureTable
from tests.support import NAMES, RATES, Always, budgets_of, evaluate, make_log
from ulwe import Problem

STEPS = 400
cases = {
    "seed": st.integers(0, 10**6),
    "policy": st.sampled_from(["ulwe", "ulwe-paper", "adv", "ucb", "uniform"]),
    "capacity": st.lists(st.sampled_from([0, 1, 2.5, 20, np.inf]), min_size=3, max_size=3),
}
quick = settings(max_examples=60, derandomize=True, deadline=None)


def columns_of(seed):
    log = make_log(STEPS, seed)
    return {
        "type": (log["side"] == "right").to_numpy().astype(np.uint8),
        "resource": NAMES.searchsorted(log["resource"].to_numpy()).astype(np.int32),
        "click": log["click"].to_numpy().astype(np.uint8),
        "propensity": log["propensity"].to_numpy(),
        "bucket": np.arange(STEPS, dtype=np.uint16),
    }


def replay_once(columns, policy, capacity, estimator, impressions=False, key=0):
    """The outcome and the trace of one run, with q held at the true rates."""
    tape = Tape(STEPS, STEPS, 2, Lists.of_all(3), columns, np.zeros(0))
    problem = Problem(
        resources=tuple(NAMES),
        revenue=np.array([1.0, 2.0, 1.5]),
        capacity=np.array(capacity, float),
        horizon=STEPS,
        arrivals=np.bincount(columns["type"]),
        candidates=RATES[..., None] * [0.2, 1.0, 3.0],
        impressions=np.array(impressions),
    )
    further = np.zeros((*RATES.shape, 2, 0)), np.zeros(0)
    table = Outcomes(RATES, 0 * RATES, problem.rewards.copy(), np.zeros((2, 1)), True, *further)
    resample = Resample([table], copies_in(key, 6) if key else np.zeros(0))
    replayer, traces = Replayer(tape, marks_of(STEPS), FeatureTable()), []
    outcome = (
        parse_estimator(estimator, None)
        .fitted(tape)
        .replay(
            partial(replayer.run, bundled(policy, policy, {}), problem, resample, Luck(5, 6)),
            Smoothing(np.full(3, np.nan), np.zeros((3, 2)), 1.0),
            lambda _, trace: traces.append(trace),
        )
    )
    return outcome, traces[0]


@quick
@given(**cases, estimator=st.sampled_from(list(ESTIMATORS)), impressions=st.booleans())
def test_no_capacity_is_exceeded_at_any_step(seed, policy, capacity, estimator, impressions):
    outcome, trace = replay_once(columns_of(seed), policy, capacity, estimator, impressions, seed)
    limited = np.isfinite(capacity)
    used = np.array(capacity)[limited] - trace.left
    assert (trace.left >= -1e-9).all()
    booked = outcome.booked[limited, OFFERS if impressions else CLICKS]
    assert booked == pytest.approx(outcome.used_at[-1])
    assert outcome.used_at.clip(0) == pytest.approx(used[marks_of(STEPS) - 1], abs=1e-9)
    spent = np.maximum.accumulate(trace.left <= 1e-9)
    assert not np.diff(used, axis=0)[spent[:-1]].round(6).any()


@pytest.mark.slow
@quick
@given(
    **cases, estimator=st.sampled_from(["dr", "ips", "rejection"]), cut=st.integers(0, STEPS - 1)
)
def test_no_decision_depends_on_its_own_or_a_later_click(seed, policy, capacity, estimator, cut):
    columns = columns_of(seed)
    flipped = np.where(np.arange(STEPS) < cut, columns["click"], 1 - columns["click"])
    _, before = replay_once(columns, policy, capacity, estimator)
    _, after = replay_once(columns | {"click": flipped}, policy, capacity, estimator)
    assert np.array_equal(before.resource[: cut + 1], after.resource[: cut + 1])
    assert np.array_equal(before.probability[: cut + 1], after.probability[: cut + 1])


def test_earlier_clicks_do_change_decisions():
    columns = columns_of(0)
    _, before = replay_once(columns, "adv", [20, 20, 20], "dr")
    _, after = replay_once(columns | {"click": 1 - columns["click"]}, "adv", [20, 20, 20], "dr")
    assert not np.array_equal(before.resource, after.resource)


def test_credit_follows_the_method_row_by_row():
    columns, capacity = columns_of(1), np.array([12.0, np.inf, 5.0])
    outcome, trace = replay_once(columns, "uniform", capacity, "dr")
    used = np.zeros(3)
    for step, (kind, shown, click, propensity, _) in enumerate(zip(*columns.values(), strict=True)):
        chance = (used < capacity) / (used < capacity).sum()
        credit = chance * RATES[kind]
        credit[shown] += chance[shown] * (click - RATES[kind, shown]) / propensity
        assert trace.clicks[step] == pytest.approx(np.minimum(credit, capacity - used).sum())
        used = np.minimum(used + credit, capacity)
        assert trace.left[step] == pytest.approx((capacity - used.clip(0))[[0, 2]])
    assert outcome.booked[:, CLICKS] == pytest.approx(used)
    assert (used[[0, 2]] == capacity[[0, 2]]).all()


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_capacity_three_credits_at_most_three_of_ten_certain_clicks(estimator):
    log = pl.DataFrame({"resource": ["a"] * 10, "click": [1] * 10, "propensity": [1.0] * 10})
    (result,) = evaluate(log, "uniform", budgets=budgets_of(a=3), estimator=estimator).policies
    assert result.clicks.value == 3
    assert result.clicks.high <= 3


def test_a_learner_is_taught_whole_clicks_at_the_pooled_rate_on_every_row(tmp_path):
    log = make_log(20_000)
    evaluate(log, "fixed:resource=a", trace=tmp_path / "trace.parquet", history=0.2)
    trace = pl.read_parquet(tmp_path / "trace.parquet")
    assert trace["taught_click"].null_count() == 0
    taught = trace.group_by("type").agg(pl.mean("taught_click")).sort("type")["taught_click"]
    assert taught.to_list() == pytest.approx(RATES[:, 0], abs=0.03)


def test_traces_hold_each_policys_own_choices(tmp_path):
    log, path = make_log(), tmp_path / "trace.parquet"
    report = evaluate(log, ["fixed:resource=a", "fixed:resource=b"], trace=path)
    for name, result in zip("ab", report.policies, strict=True):
        trace = pl.read_parquet(path).filter(policy=result.name)
        assert trace["resource"].to_list() == [name] * len(log)
        assert trace["logged_resource"].to_list() == log["resource"].to_list()
        assert trace["revenue"].sum() == pytest.approx(result.revenue.value)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("policy", ["greedy", "ulwe", "ucb", "uniform"])
def test_an_ineligible_or_spent_resource_is_never_offered(policy, tmp_path):
    barred = (pl.int_range(pl.len()) % 2 == 0) & (pl.col("resource") != "a")
    log = make_log().with_columns(
        eligible=pl.when(barred).then(pl.lit("b|c")).otherwise(pl.lit("a|b|c"))
    )
    path = tmp_path / "trace.parquet"
    evaluate(log, policy, history=0.2, budgets=budgets_of(c=0), trace=path)
    offered = pl.read_parquet(path)["resource"]
    assert set(offered.filter(log["eligible"][600:] == "b|c").drop_nulls()) == {"b"}
    assert set(offered.drop_nulls()) <= {"a", "b"}
    assert "a" in offered


def test_an_impression_capacity_counts_offers():
    log = make_log(30_000)
    report = evaluate(log, "fixed:resource=b", budgets=budgets_of("impressions", b=10_000))
    use, clicks = report.policies[0].resources[1], report.policies[0].clicks
    assert (use.used, use.capacity, report.budgets[1].unit) == (10_000, 10_000, "impressions")
    first = log.head(10_000).filter(resource="b")
    assert clicks.value == pytest.approx(first["click"].sum() / 0.3, rel=0.02)


@pytest.mark.slow
def test_weights_scale_totals_and_the_horizon_but_not_averages():
    class Watcher(Always):
        def start(self, problem, rng):
            assert problem.horizon == 7_500

    log, chances = make_log(), [0.2, 0.1, 0.7]
    plain = evaluate(log, Always(chances)).policies[0]
    report = evaluate(log.with_columns(w=2.5), Watcher(chances), weight="w")
    assert report.rows == len(log)
    assert report.policies[0].clicks.value == pytest.approx(2.5 * plain.clicks.value)
    assert report.policies[0].effective_sample_size == pytest.approx(plain.effective_sample_size)


@pytest.mark.slow
def test_down_sampling_rows_without_clicks_keeps_the_estimate():
    log = make_log(40_000)
    kept = log.filter((pl.col("click") == 1) | (pl.int_range(pl.len()) % 4 == 0))
    kept = kept.with_columns(w=4.0 - 3 * pl.col("click"))
    whole = evaluate(log, "uniform").policies[0].clicks.value
    assert evaluate(kept, "uniform", weight="w").policies[0].clicks.value == pytest.approx(
        whole, rel=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["dr", "rejection"])
def test_chunk_size_and_mapping_from_disk_change_nothing(estimator, monkeypatch):
    options = {"history": 0.2, "budgets": budgets_of(a=150, c=100), "estimator": estimator}
    whole = evaluate(make_log(), ["ulwe", "ucb", "logged"], **options)
    monkeypatch.setattr(tape_module, "CHUNK_STEPS", 97)
    monkeypatch.setattr(Tape, "in_memory", lambda _: pytest.fail("the tape must stay on disk"))
    assert evaluate(make_log(), ["ulwe", "ucb", "logged"], **options).to_dict() == whole.to_dict()
