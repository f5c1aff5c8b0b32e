"""The paper's rules against the reference, and against hand calculations."""

import math
from functools import cache, partial

import numpy as np
import pytest

from tests.ulwe.live import (
    arrival_of,
    assert_same_choices,
    problem_of,
    random_world,
    run,
    started,
    world_of,
)
from tests.ulwe.reference import Printed
from ulwe.algorithm.switch import Switch
from ulwe.limits import NEVER
from ulwe.policies import LP, Adv, Thompson, ULwE, ULwEPaper

PAIRS = {
    "ulwe-paper": (ULwEPaper, Printed),
    "lp-paper": (partial(LP, rules="paper"), partial(Printed, balances=False)),
    "adv-paper": (partial(Adv, rules="paper"), partial(Printed, plans=False)),
}


def wrong_candidates():
    """Candidates that are close to each other and far from the truth."""
    problem = problem_of([[[0.9, 0.85, 0.8], [0.7, 0.75, 0.72]]], 150, revenue=[1.0, 1.1])
    return world_of(problem, [0] * 150, truth=[[0.1, 0.05]])


def rush(impressions, calm):
    """After ``calm`` steps, only the type that is planned resource a comes, until it runs out."""
    candidates = [[[0.9, 0.88], [0.3, 0.35]], [[0.2, 0.25], [0.5, 0.45]]]
    problem = problem_of(
        candidates,
        400,
        revenue=[1.5, 1.0],
        capacity=[95 if impressions else 85, 170],
        arrivals=[100, 300],
        impressions=[impressions, False],
    )
    customers = [0, 1, 1, 1] * 100
    return world_of(problem, customers[:calm] + sorted(customers[calm:]))


def held_back():
    """Optimism saves the capacity for a type that comes late. Under the true candidate that type
    hardly clicks, and the first type should have had the offers."""
    candidates = [[[0.95, 0.95], [0.05, 0.06]], [[0.01, 0.99], [0.02, 0.03]]]
    problem = problem_of(candidates, 1400, revenue=[2.0, 1.0], capacity=[680, np.inf])
    return world_of(problem, [0] * 700 + [1] * 50)


TIGHT = [0.1, 0.15, 0.2]
WORLDS = {
    "steady": random_world(0, 303, TIGHT),
    "shifting": random_world(1, 303, TIGHT, in_order=True),
    "impressions": random_world(2, 303, [0.2, 0.1, np.inf], impressions=[True, False, False]),
    "outages": random_world(3, 303, [0.3, 0.2, 0.1], [True, False, False], outages=0.2),
    "wrong candidates": wrong_candidates(),
    "rush": rush(impressions=False, calm=0),
    "rush on impressions": rush(impressions=True, calm=24),
    "held back": held_back(),
}
# The variants share their code with the whole algorithm, so they need fewer worlds.
CASES = [
    (name, world)
    for name in PAIRS
    for world in WORLDS
    if name == "ulwe-paper" or world in ("shifting", "outages")
]


@cache
def reference_run(name, world):
    return run(PAIRS[name][1](), WORLDS[world])


def removals_of(policy):
    removed_at = policy.removed_at
    return {(i, k): removed_at[i, k] for i, k in np.argwhere(removed_at != NEVER)}


def assert_same_run(actual, expected):
    assert_same_choices(actual, expected)
    policy, reference = actual.policy, expected.policy
    assert removals_of(policy) == {key: step for key, (step, _) in reference.removals.items()}
    if reference.switch is None:
        assert policy.switch is None
    else:
        step, condition, resources = reference.switch
        assert policy.switch in [Switch(step, condition, resource) for resource in resources]


@pytest.mark.quick_cases(8)
@pytest.mark.parametrize(("name", "world"), CASES)
def test_agrees_with_the_reference_step_for_step(name, world):
    assert_same_run(run(PAIRS[name][0](), WORLDS[world]), reference_run(name, world))


@pytest.mark.parametrize("rule", ["clicks", "rivals"])
def test_the_worlds_make_each_rule_remove_a_candidate_on_its_own(rule):
    removals = [reference_run("ulwe-paper", world).policy.removals for world in WORLDS]
    assert (rule,) in {rules for each in removals for _, rules in each.values()}


@pytest.mark.parametrize(
    ("world", "condition"), [("held back", 1), ("rush", 2), ("rush on impressions", 2)]
)
def test_the_worlds_make_each_condition_fail_with_steps_to_spare(world, condition):
    step, failed, _ = reference_run("ulwe-paper", world).policy.switch
    assert failed == condition
    assert step < len(WORLDS[world].customers) - 50


def test_the_worlds_include_a_run_that_never_switches():
    assert reference_run("ulwe-paper", "wrong candidates").policy.switch is None


def test_the_printed_rule_removes_the_true_candidate_at_the_75th_arrival():
    assert math.sqrt(74 * math.log(2 * 74 * 2 * 500)) > 0.4 * 74
    assert math.sqrt(75 * math.log(2 * 75 * 2 * 500)) < 0.4 * 75
    world = world_of(problem_of([[[0.9, 0.5], [0.1, 0.1]]], 500), [0] * 100)
    assert run(Printed(), world).policy.removals == {(0, 0): (74, ("rivals",))}
    assert removals_of(run(ULwEPaper(), world).policy) == {(0, 0): 74}


def test_the_last_candidate_stays_however_wrong_it_is():
    world = world_of(problem_of([[[0.9, 0.8]]], 100), [0] * 100, truth=[[0.0]])
    assert list(removals_of(run(ULwEPaper(), world).policy)) == [(0, 0)]


@pytest.mark.parametrize(("left", "expected"), [(64, [1, 0]), (62, [0, 1])])
def test_balancing_by_hand(left, expected):
    # 2 (1 − Ψ(x)) 0.5 falls to b's 0.74 at x = log(1 + 0.26 (e − 1)) = 0.369.
    problem = problem_of([[[0.4, 0.5], [0.74, 0.1]]], 500, [2.0, 1.0], [100, np.inf])
    arrival = arrival_of(problem, remaining=[left, np.inf])
    assert list(started(Adv(rules="paper"), problem).choose(arrival)) == expected


@pytest.mark.parametrize(("policy", "expected"), [(ULwE, [0, 1]), (ULwEPaper, [0, 0.75])])
def test_only_the_tracking_rules_pass_on_the_share_of_an_unavailable_resource(policy, expected):
    problem = problem_of([[[0.4], [0.1]]], 100, capacity=[10, np.inf])
    arrival = arrival_of(problem, available=[False, True])
    assert started(policy(), problem).choose(arrival) == pytest.approx(expected)


PLANNERS = [ULwE, ULwEPaper, LP, partial(Thompson, resolves=10, spread=0.01)]


@pytest.mark.parametrize("policy", [ULwEPaper, partial(LP, rules="paper")])
def test_a_resource_that_is_eligible_half_the_time_is_offered_twice_as_often_then(policy):
    """The tracking rules are left out: they turn no one away while an offer has a margin."""
    problem = problem_of([[[0.5]]], 100, capacity=[10], eligible=[[0.5]])
    assert started(policy(), problem).choose(arrival_of(problem)) == pytest.approx([0.4], abs=1e-3)


@pytest.mark.parametrize("policy", PLANNERS, ids=["ulwe", "ulwe-paper", "lp", "thompson"])
def test_with_no_budgets_the_best_resource_is_offered_whenever_it_is_eligible(policy):
    """The plan is half a and half b. Only a whenever it is eligible, or else b, delivers that."""
    problem = problem_of([[[0.5], [0.1]]], 100, eligible=[[0.5, 1.0]])
    assert started(policy(), problem).choose(arrival_of(problem)) == pytest.approx([1, 0])
