"""Small worlds with known click rates, and a live loop to run a policy in them."""

from typing import NamedTuple

import numpy as np

from ulwe import Arrival, Problem


class World(NamedTuple):
    """``truth`` is the click rates (L, n), ``customers`` the type at each step, and ``allowed``
    the resources that each arrival may be offered (steps, n)."""

    problem: Problem
    truth: np.ndarray
    customers: np.ndarray
    allowed: np.ndarray


def problem_of(candidates, horizon, revenue=1.0, capacity=np.inf, arrivals=None, **rest):
    """Resources are named a, b, ...; left out, the types are equally common."""
    types, resources, _ = np.shape(candidates)
    return Problem(
        resources=tuple("abcdefgh"[:resources]),
        revenue=revenue,
        capacity=capacity,
        horizon=horizon,
        arrivals=np.full(types, horizon / types) if arrivals is None else arrivals,
        candidates=candidates,
        **rest,
    )


def world_of(problem, customers, truth=None, allowed=True):
    """Left out, the first candidates are the true ones, and any offer is allowed."""
    return World(
        problem,
        problem.candidates[:, :, 0] if truth is None else np.array(truth),
        np.array(customers),
        np.broadcast_to(allowed, (len(customers), len(problem.resources))),
    )


def random_world(seed, horizon, capacity, impressions=False, in_order=False, outages=0.0):
    """Three types and four candidates. ``capacity`` is per arrival. ``in_order`` brings the types
    one after another, and ``outages`` is the chance that a resource is briefly unavailable."""
    rng, resources = np.random.default_rng(seed), len(capacity)
    customers = rng.choice(3, horizon, p=[0.5, 0.3, 0.2])
    problem = problem_of(
        rng.uniform(0.05, 0.95, (3, resources, 4)),
        horizon,
        revenue=rng.uniform(1, 2, resources),
        capacity=np.floor(np.array(capacity) * horizon),
        arrivals=np.bincount(customers, minlength=3),
        impressions=impressions,
    )
    allowed = rng.random((horizon, resources)) >= outages
    return world_of(problem, np.sort(customers) if in_order else customers, allowed=allowed)


def arrival_of(problem, step=0, type_index=0, remaining=None, available=True):
    remaining = np.array(problem.capacity if remaining is None else remaining, dtype=float)
    return Arrival(step, type_index, {}, remaining, np.full(len(remaining), available))


def started(policy, problem, seed=0):
    policy.start(problem, np.random.default_rng(seed))
    return policy


class Run:
    """One policy in one world. Runs with the same seed have the same luck at each step."""

    def __init__(self, policy, world, seed=0):
        self.policy, self.world = started(policy, world.problem, seed), world
        self.luck = np.random.default_rng([seed, 1]).random((len(world.customers), 2))
        self.remaining = world.problem.capacity.copy()
        self.probabilities, self.available = [], []

    def advance(self, steps=None):
        for step in range(len(self.probabilities), len(self.luck))[:steps]:
            arrival = self.arrival(step)
            probabilities = self.policy.choose(arrival)
            self.probabilities.append(probabilities)
            self.available.append(self.world.allowed[step] & (self.remaining > 0))
            pick, mood = self.luck[step]
            resource = int(np.searchsorted(np.cumsum(probabilities), pick, side="right"))
            # The loop makes any offer it is asked to, so only the policy protects a capacity.
            if resource < len(self.remaining):
                click = bool(mood < self.world.truth[arrival.type, resource])
                self.remaining[resource] -= click or self.world.problem.impressions[resource]
                self.policy.learn(arrival, resource, click)
        return self

    def arrival(self, step):
        available = self.world.allowed[step] & (self.remaining > 0)
        return Arrival(step, int(self.world.customers[step]), {}, self.remaining.copy(), available)


def run(policy, world, seed=0):
    return Run(policy, world, seed).advance()


def assert_same_choices(actual, expected):
    """Within the tolerance of two LP solvers. A failure names the first step that differs."""
    actual, expected = np.array(actual.probabilities), np.array(expected.probabilities)
    assert actual.shape == expected.shape
    agree = (np.abs(actual - expected) < 1e-6).all(axis=1)
    step = agree.argmin()
    assert agree.all(), f"step {step}: {actual[step]}, expected {expected[step]}"
