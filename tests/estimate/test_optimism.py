"""The bootstrap's correction: by hand, and on logs where the truth is known."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from replay.engine.amounts import CLICKS, FURTHER, REWARD
from replay.estimate.inference.optimism import corrected, within_limits
from tests.support import evaluate, make_log
from tests.ulwe.live import problem_of
from ulwe import Limit


def booked(*clicks):
    return np.array([[each, each, 1_000, 0] for each in clicks], float)


def clicks_after(problem):
    """The replicates earn 6 + 2 · 3 more, and their deviations are 4 and 1."""
    replicates = np.array([booked(102, 52), booked(110, 54)])
    return corrected(booked(100, 50), replicates, problem, None)[:, CLICKS]


def test_the_totals_optimism_is_shared_by_standard_errors():
    assert clicks_after(problem_of(np.zeros((1, 2, 1)), 9_000, [1, 2])).tolist() == [92, 48]


def test_where_a_click_is_a_loss_the_correction_adds_clicks_as_far_as_the_capacity_allows():
    """The replicates earn 6 − 3 more, and the second resource has room for half a click."""
    problem = problem_of(np.zeros((1, 2, 1)), 9_000, [1, -1], capacity=[np.inf, 50.5])
    assert clicks_after(problem) == pytest.approx([100 - 3 * 4 / 4.5, 50 + 3 * 0.5 / 4.5])


def test_no_correction_passes_a_shared_limit():
    problem = problem_of(np.zeros((1, 3, 1)), 9, limits=[Limit(["a", "b"], 120)])
    assert within_limits(booked(100, 50, 70), problem)[:, CLICKS] == pytest.approx([80, 40, 70])


@pytest.mark.slow
def test_it_removes_most_of_what_a_learner_seems_to_gain_where_resources_are_equal(monkeypatch):
    logs = [make_log(3_000, s, np.full((2, 3), 0.1), np.full((2, 3), 1 / 3)) for s in range(12)]

    def gain():
        earned = [evaluate(log, "ucb", replicates=10).policies[0].clicks.value for log in logs]
        return np.mean(earned) - np.mean([log["click"].sum() for log in logs])

    with_correction = gain()
    monkeypatch.setattr("replay.estimate.results.replay_summary.corrected", lambda raw, *_: raw)
    assert abs(with_correction) < 0.7 * gain()


AMOUNTS = st.sampled_from([0.0, 1e-12, 0.5, 60.0, 600.0]) | st.floats(0, 1_000)
PRICES = st.lists(st.sampled_from([0.0, 1e-9, 1.0, 6.0]), min_size=3, max_size=3)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=300)
@given(arrays(float, (4, 3, 4), elements=AMOUNTS), PRICES, PRICES, PRICES, st.booleans())
def test_no_correction_leaves_its_bounds(runs, revenue, click_cost, offer_cost, has_rewards):
    costs = {"click_cost": np.array(click_cost), "offer_cost": np.array(offer_cost)}
    problem = problem_of(
        np.zeros((1, 3, 1)), 1_000, revenue, capacity=[60, np.inf, np.inf], **costs
    )
    runs[:, 0, CLICKS] = runs[:, 0, CLICKS].clip(max=60)
    if not has_rewards:
        runs[..., REWARD] = runs[..., CLICKS]
    raw, *replicates = runs
    found = corrected(raw, np.array(replicates), problem, (0, 1) if has_rewards else None)
    assert (found >= -1e-9).all()
    assert (found[:, :FURTHER] <= 1_000 + 1e-9).all()
    assert found[0, CLICKS] <= 60 + 1e-9
    assert (np.abs(found - raw) <= 4 * np.ptp(runs, axis=0) + 1e-9).all()


def test_a_resource_at_its_limit_does_not_pass_its_optimism_on_to_the_others():
    """Only the first resource's clicks cost anything, and it has next to no room for more."""
    costs = np.array([6.0, 0])
    problem = problem_of(np.zeros((1, 2, 1)), 9_000, capacity=[600, np.inf], click_cost=costs)
    replicates = np.array([booked(590, 480), booked(598, 520)])
    assert corrected(booked(600 - 1e-9, 500), replicates, problem, (0, 99))[1, CLICKS] <= 560


def test_a_rule_that_always_runs_out_keeps_what_its_one_run_earned(tmp_path):
    budgets, trace = [{"resource": "a", "capacity": 150}], tmp_path / "trace.parquet"
    options = {"budgets": budgets, "default": "b", "trace": trace, "replicates": 12}
    (result,) = evaluate(make_log(), "fixed:resource=a", **options).policies
    assert result.profit.value == pytest.approx(pl.read_parquet(trace)["profit"].sum())
