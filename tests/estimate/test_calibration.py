"""Quick slices of the benchmarks that compare replays with live runs.

The margins allow for the few logs here. The targets themselves are checked by the full runs.
"""

import numpy as np
import polars as pl
import pytest

from benchmarks.calibration import CELLS
from benchmarks.switching import one_world
from benchmarks.truth import experiment_of, score

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def rows():
    scores = []
    for seed, cell in enumerate(CELLS):
        experiment = experiment_of(f"steady:{cell}", seed, ("greedy", "ulwe", "ucb"))
        truth = experiment.truth(6)
        for estimator, runs in {"dr": 12, "rejection": 2}.items():
            found = score(experiment.analyse(estimator, runs), *truth)
            scores += [row | {"estimator": estimator} for row in found]
    return pl.DataFrame(scores)


@pytest.mark.parametrize("policy", ["greedy", "ulwe", "ucb"])
def test_a_replay_gives_what_live_runs_earn(rows, policy):
    own = rows.filter(estimator="dr", policy=policy)
    # One log's error is about 5%, so the mean of 18 is good to about 1.2%.
    assert abs(own["error"].mean()) < 0.04
    for held in ("profit_held", "regret_held", "differences_held"):
        assert own[held].mean() > 0.8
    assert own["half_width"].mean() < 0.17
    assert own["wrong_winner"].sum() <= 2


def test_rejection_sampling_understates_a_learner_and_the_default_does_not(rows):
    ours, theirs = (rows.filter(estimator=e, policy="ucb")["error"] for e in ("dr", "rejection"))
    assert theirs.mean() < -0.1
    assert (ours**2).mean() < (theirs**2).mean() / 4


def test_where_resources_are_equal_there_is_no_regret_and_no_winner():
    reports = [
        experiment_of("equal:rows=50000", seed, ("greedy", "ucb", "uniform")).replay("dr", 24)
        for seed in range(8)
    ]
    held = [p.regret.low <= 0 <= p.regret.high for report in reports for p in report.policies]
    assert np.mean(held) > 0.9
    assert sum(c.verdict != "undecided" for report in reports for c in report.comparisons) <= 1


@pytest.mark.parametrize(("arrivals", "low", "high"), [("shift", 0, 0.1), ("surprise", 0.8, 1)])
def test_ulwe_switches_when_a_shift_is_not_foretold_and_earns_most_of_the_optimum(
    arrivals, low, high
):
    live, replayed, ratio = np.mean([one_world(arrivals, 100_000, s) for s in range(5)], axis=0)
    assert low <= live <= high
    assert low <= replayed <= high
    assert ratio >= 0.9
