"""Policies in a user's own program: saved by joblib, given odd arrivals, and beside HiGHS."""

import copy
import subprocess
import sys

import joblib
import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.ulwe.live import problem_of, started
from ulwe import Arrival
from ulwe.cloning import seeded_clone
from ulwe.policies import POLICIES, Greedy, LinUCB, Logged

RNG = np.random.default_rng(0)
PROBLEM = problem_of(
    RNG.uniform(0.1, 0.6, (2, 3, 4)), 200, [3, 2, 1], [20, np.inf, np.inf], vector_size=2
)
VECTORS = RNG.normal(size=(200, 2))
MAKERS = {name: make for name, make in POLICIES.items() if name not in ("fixed", "logged")}


def arrival_at(step, available=(True, True, True), **changes):
    fields = {"step": step, "type": 1, "features": {}, "remaining": PROBLEM.capacity}
    fields |= {"available": np.array(available), "vector": VECTORS[0]}
    return Arrival(**fields | changes)


def choices_of(policy, steps, available=(True, True, True)):
    choices = []
    for step in steps:
        arrival = arrival_at(step, available, type=step % 2, vector=VECTORS[step])
        choices.append(policy.choose(arrival))
        policy.learn(arrival, int(choices[-1].argmax()), step % 3 == 0)
    return np.array(choices)


@pytest.mark.parametrize("mmap_mode", [None, "r"])
@pytest.mark.parametrize("name", MAKERS)
def test_a_policy_that_joblib_loads_goes_on_as_a_copy_does(name, mmap_mode, tmp_path):
    policy, later = started(MAKERS[name](), PROBLEM), range(60, 140)
    choices_of(policy, range(60))
    joblib.dump(policy, tmp_path / "policy")
    loaded = choices_of(joblib.load(tmp_path / "policy", mmap_mode), later, (False, True, True))
    assert loaded == pytest.approx(choices_of(copy.deepcopy(policy), later, (False, True, True)))
    assert not loaded[:, 0].any()


@pytest.mark.parametrize(
    "changes", [{"step": -1}, {"step": 2**63 - 1}, {"step": np.nan}, {"type": -1}, {"type": 2}]
)
def test_an_index_out_of_range_is_refused(changes):
    policy, arrival = started(LinUCB(), PROBLEM), arrival_at(**{"step": 0} | changes)
    with pytest.raises(ValueError, match=f"The {next(iter(changes))} is"):
        policy.choose(arrival)
    with pytest.raises(ValueError, match=f"The {next(iter(changes))} is"):
        policy.learn(arrival, 0, True)


def test_a_policy_whose_start_failed_does_not_run_on_its_earlier_state():
    policy = started(Greedy(), PROBLEM)
    without_theta = problem_of(np.full((9, 3, 1), 0.1), 200)
    object.__setattr__(without_theta, "candidates", None)
    with pytest.raises(ValueError, match="needs candidate models"):
        policy.start(without_theta, RNG)
    with pytest.raises(ValueError, match="not been started"):
        policy.choose(arrival_at(0, type=8))


def test_logged_choices_out_of_range_offer_nothing():
    assert not started(Logged(np.array([1 - 2**32])), PROBLEM).choose(arrival_at(0)).any()
    policy = started(Logged(choices := np.array([1], np.int32)), PROBLEM)
    choices[0] = 30_000
    assert not policy.choose(arrival_at(0)).any()


@pytest.mark.slow
def test_the_users_own_highs_models_run_before_and_after_a_plan():
    program = """
import highspy, numpy as np
from ulwe import Arrival, Problem
from ulwe.policies import ULwE

def plan():
    policy, problem = ULwE(), Problem("ab", 1, [5, 5], 100, [100], np.full((1, 2, 2), 0.3))
    policy.start(problem, None)
    assert policy.choose(Arrival(0, 0, {}, problem.capacity, np.ones(2, bool))).all()

for _ in range(2):
    plan()
    model = highspy.Highs()
    model.setOptionValue("output_flag", False)
    model.setOptionValue("threads", 2)
    x = model.addVariable(0, 1)
    model.addConstr(x <= 0.5)
    model.maximize(x)
    print(model.val(x))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "0.5\n0.5\n"


def test_a_clone_seeds_every_part_that_was_left_open():
    forest, x = ExtraTreesRegressor(3, max_depth=2), VECTORS
    search = GridSearchCV(forest, {"max_features": [1, 2]}, cv=KFold(2, shuffle=True))
    model = make_pipeline(StandardScaler(), search)
    first, second = (seeded_clone(model, 1).fit(x, x[:, 0] * x[:, 1]) for _ in range(2))
    assert (first.predict(x) == second.predict(x)).all()
    assert first[-1].best_score_ == second[-1].best_score_
    assert forest.random_state is None
    assert seeded_clone(ExtraTreesRegressor(random_state=7), 1).random_state == 7
