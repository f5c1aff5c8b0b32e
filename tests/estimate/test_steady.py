"""The shortcuts for policies without luck, against the full row loop."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.truth import Experiment
from replay.estimate.resampling import Task

POLICIES = ["fixed:resource=offer-1", "uniform", "greedy", "logged", "ucb"]
FREE = "rows=12000,budgets=none,logging=skewed,resources=4,click_rate=0.1"


def with_and_without(scenario, estimator, tasks):
    experiment = Experiment(scenario, 1, POLICIES)
    study = experiment.study(estimator, 20)
    plain = replace(study, settled={}, steady={})
    return study, *([each.compute(task).runs for task in tasks] for each in (study, plain))


@pytest.mark.parametrize(
    "scenario", ["steady:rows=6000", "daily-limits:rows=6000", "pages:rows=6000"]
)
def test_every_plain_run_is_as_the_loop_makes_it(scenario):
    study, quick, slow = with_and_without(scenario, "dr", [Task(False, 3)])
    assert set(study.settled) == (set() if "pages" in scenario else {0, 1, 2, 3})
    assert not study.steady
    for ours, theirs in zip(quick[0], slow[0], strict=True):
        np.testing.assert_array_equal(ours.booked, theirs.booked)


def test_a_replicate_of_ips_is_the_loops_own():
    study, quick, slow = with_and_without(f"steady:{FREE}", "ips", [Task(True, 0)])
    assert set(study.steady) == {0, 1, 2, 3}
    for ours, theirs in zip(quick[0], slow[0], strict=True):
        np.testing.assert_allclose(ours.booked, theirs.booked, rtol=1e-6)
        np.testing.assert_allclose(ours.sums[0], theirs.sums[0], rtol=1e-6)
        np.testing.assert_allclose(ours.profit_at[10:], theirs.profit_at[10:], rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "estimator"),
    [
        (f"features:{FREE}", "dr"),
        (f"drift:{FREE}", "dr"),
        (f"steady:{FREE},costs=0.02", "dr"),
        (f"repeat-users:{FREE},amounts=0.5,visits=3", "dr"),
    ],
)
def test_replicates_move_as_the_loops_do(scenario, estimator):
    study, quick, slow = with_and_without(scenario, estimator, [Task(True, k) for k in range(80)])
    assert {0, 1, 2, 3} <= set(study.steady)
    for case in study.steady:
        ours, theirs = (np.array([x[case].profit_at[-1] for x in runs]) for runs in (quick, slow))
        assert np.abs(ours - theirs).std() <= 0.2 * theirs.std()
        assert ours.std() == pytest.approx(theirs.std(), rel=0.08)


def test_a_long_tape_in_files_gives_the_same_replicates(monkeypatch, tmp_path):
    study, whole, _ = with_and_without(f"steady:{FREE}", "dr", [Task(True, 1)])
    for name, piece in study.replayer.tape.contents():
        with (tmp_path / name).open("ab") as file:
            file.write(piece)
    monkeypatch.setattr("replay.engine.tape.CHUNK_STEPS", 97)
    replayer = replace(study.replayer, tape=study.replayer.tape.kept_in(tmp_path))
    in_pieces = replace(study, replayer=replayer).compute(Task(True, 1)).runs
    for case in study.steady:
        np.testing.assert_allclose(in_pieces[case].booked, whole[0][case].booked)
    assert len(study.steady) == 4
