"""Which model teaches a learner, and what the interval says when two are plausible."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.truth import Experiment
from replay.estimate.inference.statistic import Spread, Statistic
from replay.estimate.results.model_error import teacher_notes


@pytest.mark.slow
def test_where_keenness_is_most_of_the_signal_ulwe_is_replayed_near_its_live_profit():
    experiment = Experiment("keen:rows=30000,click_rate=0.15", 0, ["ulwe"])
    report, live = experiment.replay("dr", 12), experiment.live(6)["ulwe"]
    assert report.outcome_model == "linear"
    assert report["ulwe"].profit.low < live < report["ulwe"].profit.high
    assert report["ulwe"].profit.value == pytest.approx(live, rel=0.06)


def test_an_interval_and_a_verdict_must_hold_under_either_teacher():
    spread = Spread(np.array([3.0]))
    alone, disputed = Statistic(10.0, spread), Statistic(10.0, spread, shift=-8.0)
    assert disputed.estimate().low == pytest.approx(alone.estimate().low - 8)
    assert disputed.estimate().high == alone.estimate().high
    assert (alone.sign(), disputed.sign(), Statistic(10.0, spread, shift=8.0).sign()) == (1, 0, 1)
    assert disputed.minus(disputed).shift == 0


@pytest.mark.slow
def test_a_learner_whose_teacher_still_gains_from_more_rows_is_allowed_to_earn_more():
    (ulwe,) = Experiment("digits:history=0.2,rows=5000", 0, ["ulwe"]).analyse("dr", 8).summaries
    assert ulwe.profit.shift > 0
    large, small = (
        replace(ulwe, profit=replace(ulwe.profit, shift=times * ulwe.profit.error))
        for times in (1, 0.1)
    )
    assert "Live, ulwe (+" in teacher_notes([large])[0]
    assert not teacher_notes([small])
