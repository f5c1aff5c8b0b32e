"""The bootstrap's correction: by hand, and on logs where the truth is known."""

import numpy as np
import pytest

from replay.engine.ledger import CLICKS
from replay.estimate.inference.optimism import corrected, within_limits
from tests.support import evaluate, make_log
from tests.ulwe.live import problem_of
from ulwe import Limit


def booked(*clicks):
    return np.array([[each, each, 1_000] for each in clicks], float)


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


def test_it_removes_most_of_what_a_learner_seems_to_gain_where_resources_are_equal(monkeypatch):
    logs = [make_log(3_000, s, np.full((2, 3), 0.1), np.full((2, 3), 1 / 3)) for s in range(12)]

    def gain():
        earned = [evaluate(log, "ucb", replicates=10).policies[0].clicks.value for log in logs]
        return np.mean(earned) - np.mean([log["click"].sum() for log in logs])

    with_correction = gain()
    monkeypatch.setattr("replay.estimate.inference.replay_summary.corrected", lambda raw, *_: raw)
    assert abs(with_correction) < 0.7 * gain()
