"""Which model teaches a learner, and what the interval says when two are plausible."""

import numpy as np
import pytest

from benchmarks.truth import Experiment
from replay.estimate.inference.intervals import Statistic


def test_where_keenness_is_most_of_the_signal_ulwe_is_replayed_near_its_live_profit():
    experiment = Experiment("keen:rows=30000,click_rate=0.15", 0, ["ulwe"])
    report, live = experiment.replay("dr", 4, 16), experiment.live(6)["ulwe"]
    assert report.outcome_model == "linear"
    assert report["ulwe"].profit.low < live < report["ulwe"].profit.high
    assert report["ulwe"].profit.value == pytest.approx(live, rel=0.06)


def test_half_of_what_a_rival_teacher_changes_counts_as_a_standard_error():
    draws = np.random.default_rng(0).normal(100, 3, 50)
    alone, disputed = Statistic(100.0, draws), Statistic(100.0, draws, rival_gap=8.0)
    assert disputed.error**2 - alone.error**2 == pytest.approx(4**2)
    assert disputed.minus(disputed).error < 1e-6
