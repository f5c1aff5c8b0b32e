"""What every bundled policy must do."""

import copy
import dataclasses
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.ulwe.live import (
    Run,
    arrival_of,
    assert_same_choices,
    problem_of,
    random_world,
    run,
    started,
    world_of,
)
from ulwe import Policy
from ulwe.conformance import check_policy
from ulwe.policies import POLICIES

NEED_THETA = {"ulwe", "ulwe-paper", "lp", "adv", "greedy"}
STEPS = 60
WORLD = random_world(0, STEPS, [0.2, 0.1, 0.3], impressions=[True, False, False], outages=0.2)

every_policy = pytest.mark.parametrize("name", POLICIES)


def make(name, resources=3):
    required = {"fixed": {"resource": "a"}, "logged": {"choices": np.arange(STEPS) % resources}}
    return POLICIES[name](**required.get(name, {}))


def changed(world, **fields):
    return world._replace(problem=dataclasses.replace(world.problem, **fields))


def assert_valid(finished):
    probabilities = np.array(finished.probabilities)
    assert probabilities.shape == finished.world.allowed.shape
    assert (probabilities >= 0).all()
    assert (probabilities.sum(axis=1) <= 1 + 1e-12).all()
    assert not probabilities[~np.array(finished.available)].any()
    assert (finished.remaining >= 0).all()


WORLDS = {
    "mixed capacities": WORLD,
    "unlimited": changed(WORLD, capacity=np.inf),
    "a capacity of zero": changed(WORLD, capacity=[5, 0, np.inf]),
    "only impressions": changed(WORLD, impressions=True),
    "eligible shares": changed(WORLD, eligible=[[0.8, 0.3, 1], [0.5, 0, 0.5], [1, 1, 0.1]]),
    "one of everything": world_of(problem_of([[[0.5]]], STEPS, capacity=[5]), [0] * STEPS),
    "a type that was not expected": changed(WORLD, arrivals=[0, 40, 20]),
    "past the horizon": changed(WORLD, horizon=20, arrivals=[10, 6, 4]),
    "a horizon of one": changed(WORLD, horizon=1, arrivals=[1, 0, 0]),
    "rates of 0 and 1": changed(WORLD, candidates=WORLD.problem.candidates.round()),
    "a resource that earns nothing": changed(WORLD, revenue=[1, 0, 2]),
}


@every_policy
@pytest.mark.parametrize("world", WORLDS)
def test_gives_valid_probabilities_on_available_resources(name, world):
    finished = run(make(name, len(WORLDS[world].problem.resources)), WORLDS[world])
    assert_valid(finished)
    assert np.any(finished.probabilities)


@every_policy
def test_has_the_interface(name):
    assert isinstance(make(name), Policy)


@every_policy
def test_offers_nothing_when_every_capacity_is_zero(name):
    assert not np.any(run(make(name), changed(WORLD, capacity=0)).probabilities)


@every_policy
def test_does_not_offer_an_exhausted_resource_that_is_marked_available(name):
    arrival = arrival_of(WORLD.problem, remaining=[0, 0, 0], available=True)
    assert not started(make(name), WORLD.problem).choose(arrival).any()


@every_policy
def test_serves_a_type_that_was_not_expected(name):
    problem = dataclasses.replace(WORLD.problem, arrivals=[0, 40, 20], capacity=[np.inf, 1, 1])
    assert started(make(name), problem).choose(arrival_of(problem)).sum() == pytest.approx(1)


@pytest.mark.slow
@every_policy
def test_passes_the_exported_checks(name):
    check_policy(make(name))


class Counter:
    """A sound plug-in, with one ``fault`` to switch on."""

    def __init__(self, fault=None):
        self.fault, self.clicks = fault, np.ones(3)

    def start(self, problem, rng):
        self.clicks = self.clicks if self.fault == "forget" else np.ones(3)

    def choose(self, arrival):
        weights = self.clicks * (arrival.available | (self.fault == "not available"))
        weights *= 1 + random.random() * np.arange(3) * (self.fault == "same seed")
        arrival.remaining[0] -= self.fault == "alters"
        return weights / (max(weights.sum(), 1) if self.fault != "sum to" else 1)

    def choose_many(self, arrivals):
        weights = self.clicks * arrivals.available * (self.fault != "batch methods")
        return weights / weights.sum(axis=1, keepdims=True).clip(1)

    def learn(self, arrival, resource, click):
        self.clicks[resource] += click


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault", ["forget", "not available", "same seed", "alters", "sum to", "batch methods"]
)
def test_the_exported_checks_name_a_plug_ins_fault(fault):
    check_policy(Counter())
    with pytest.raises(AssertionError, match=fault):
        check_policy(Counter(fault))


def test_threads_get_only_what_is_available_to_them():
    policy = started(make("greedy"), changed(WORLD, capacity=np.inf).problem)

    def strays(own):
        arrival = arrival_of(policy.problem, available=np.arange(3) == own)
        return sum(policy.choose(arrival)[own] != 1 for _ in range(10_000))

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(strays, (0, 1))) == [0, 0]


def twins():
    """Resources that are alike in every way, so that many plans are optimal."""
    candidates = np.repeat(WORLD.problem.candidates[:, :1], 3, axis=1)
    return world_of(problem_of(candidates, STEPS, capacity=[8, 8, 8]), WORLD.customers)


@every_policy
def test_a_deep_copy_keeps_to_the_same_of_several_best_plans(name):
    original = Run(make(name), twins()).advance(STEPS // 3)
    duplicate = copy.deepcopy(original)
    assert_same_choices(duplicate.advance(), original.advance())


@every_policy
def test_asking_twice_about_an_arrival_changes_nothing(name):
    asked_twice = Run(make(name), WORLD)
    for step in range(STEPS):
        first = asked_twice.policy.choose(asked_twice.arrival(step))
        assert np.array_equal(first, asked_twice.advance(1).probabilities[-1])
    assert_same_choices(asked_twice, run(make(name), WORLD))


@every_policy
def test_alters_neither_the_problem_nor_the_arrival(name):
    before = copy.deepcopy(WORLD.problem)
    policy = run(make(name), WORLD).policy
    arrival = arrival_of(WORLD.problem, STEPS, remaining=[0, 3, 2], available=[True, True, False])
    policy.choose(arrival)
    policy.learn(arrival, 1, True)
    np.testing.assert_equal(dataclasses.asdict(WORLD.problem), dataclasses.asdict(before))
    np.testing.assert_equal(*(dataclasses.asdict(p.limit_table) for p in (WORLD.problem, before)))
    assert list(arrival.remaining) == [0, 3, 2]
    assert list(arrival.available) == [True, True, False]


@every_policy
def test_the_caller_may_alter_an_answer(name):
    policy, arrival = started(make(name), WORLD.problem), arrival_of(WORLD.problem)
    first = policy.choose(arrival)
    expected, first[:] = first.copy(), 7
    second = policy.choose(arrival)
    assert second is not first
    assert np.array_equal(second, expected)


@every_policy
def test_without_theta_it_runs_or_says_what_it_needs(name):
    world = changed(WORLD, candidates=None)
    if name in NEED_THETA:
        with pytest.raises(ValueError, match="needs candidate models Θ"):
            started(make(name), world.problem)
    else:
        assert_valid(run(make(name), world))


@every_policy
@pytest.mark.parametrize("index", [-1, 3])
def test_refuses_a_type_or_resource_that_does_not_exist(name, index):
    policy = started(make(name), WORLD.problem)
    with pytest.raises(ValueError, match=f"type is {index}"):
        policy.choose(arrival_of(WORLD.problem, type_index=index))
    with pytest.raises(ValueError, match=f"resource is {index}"):
        policy.learn(arrival_of(WORLD.problem), index, True)


NUMBERS = [
    (name, field.name)
    for name, policy in POLICIES.items()
    for field in dataclasses.fields(policy)
    if field.type in (int, float)
]


@pytest.mark.parametrize(("name", "parameter"), NUMBERS)
def test_refuses_a_parameter_that_is_not_a_usable_number(name, parameter):
    for value in (-1, np.nan, np.inf, "many"):
        with pytest.raises(ValueError, match=f"{parameter} is {value}"):
            POLICIES[name](**{parameter: value})


@pytest.mark.parametrize(
    ("name", "parameter", "value", "message"),
    [
        ("ulwe", "resolves", 0, "resolves is 0"),
        ("ulwe", "delta", 0, "delta is 0"),
        ("ulwe", "delta", 1.5, "delta is 1.5"),
        ("lp", "rules", "printed", "tracking or paper"),
        ("adv", "rules", "printed", "tracking or paper"),
        ("epsilon-greedy", "epsilon", 1.5, "from 0 to 1"),
        ("thompson", "spread", 0, "spread is 0"),
        ("fixed", "resource", "bb", "Did you mean 'b'"),
        ("logged", "choices", [0, 3], "choices must hold"),
        ("logged", "choices", [[0, 1]], "choices must hold"),
        ("logged", "choices", [0.3, 0.7], "choices must hold"),
    ],
)
def test_refuses_a_bad_parameter_before_the_first_arrival(name, parameter, value, message):
    with pytest.raises(ValueError, match=message):
        started(POLICIES[name](**{parameter: value}), WORLD.problem)


@st.composite
def worlds(draw):
    """Tiny capacities, with Θ, λ and T all unrelated to what really happens."""
    types, resources, candidates = (draw(st.integers(1, 3)) for _ in range(3))

    def each_resource(values):
        return draw(st.lists(st.sampled_from(values), min_size=resources, max_size=resources))

    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    problem = problem_of(
        rng.choice([0, 1e-6, 0.03, 0.5, 0.9, 1], (types, resources, candidates)),
        horizon=draw(st.integers(1, 50)),
        revenue=each_resource([1, 0, 0.01, 300]),
        capacity=each_resource([1, 0, 2, 5, np.inf]),
        arrivals=rng.choice([0, 1, 10, 1000], types),
        impressions=each_resource([False, True]),
        eligible=rng.choice([0, 0.4, 1, 1], (types, resources)),
    )
    truth, allowed = rng.uniform(0.3, 1, (types, resources)), rng.random((25, resources)) < 0.9
    return world_of(problem, rng.integers(types, size=25), truth, allowed)


class TrustingRun(Run):
    """Marks exhausted resources as available, which leaves it to the policy to notice."""

    def arrival(self, step):
        return dataclasses.replace(super().arrival(step), available=self.world.allowed[step])


@pytest.mark.slow
@settings(max_examples=30, derandomize=True, database=None, deadline=None)
@given(worlds())
def test_no_policy_exceeds_a_capacity(world):
    for name in POLICIES:
        assert_valid(TrustingRun(make(name, len(world.problem.resources)), world).advance())
