"""The other policies against hand calculations and short references."""

import math
from functools import partial

import numpy as np
import pytest

from tests.ulwe.live import arrival_of, assert_same_choices, problem_of, random_world, run, started
from tests.ulwe.reference import balance, only_best, solve, still_to_come, with_substitute
from ulwe.policies import UCB, EpsilonGreedy, Fixed, Greedy, Logged, Pacing, Thompson, Uniform

# Revenue times mean rate is 0.3, 0.4, 0.35 for the first type and 0.6, 0.2, 0.1 for the second.
PROBLEM = problem_of(
    [[[0.0, 0.6], [0.2, 0.2], [0.3, 0.4]], [[0.5, 0.7], [0.1, 0.1], [0.1, 0.1]]],
    horizon=100,
    revenue=[1.0, 2.0, 1.0],
    capacity=[10, 10, np.inf],
)


def choice(policy, **arrival):
    return list(policy.choose(arrival_of(PROBLEM, **arrival)))


def test_greedy_takes_the_best_mean_that_is_available():
    policy = started(Greedy(), PROBLEM)
    assert choice(policy) == [0, 1, 0]
    assert choice(policy, type_index=1) == [1, 0, 0]
    assert choice(policy, available=[True, False, True]) == [0, 0, 1]


def test_greedy_neither_learns_nor_paces():
    policy = started(Greedy(), PROBLEM)
    for step in range(50):
        policy.learn(arrival_of(PROBLEM, step), 1, False)
    assert choice(policy, step=50, remaining=[10, 1, np.inf]) == [0, 1, 0]


def test_uniform_spreads_over_what_is_available():
    policy = started(Uniform(), PROBLEM)
    assert choice(policy) == [1 / 3] * 3
    assert choice(policy, available=[True, False, True]) == [0.5, 0, 0.5]


def test_fixed_offers_its_resource_or_nothing():
    policy = started(Fixed("b"), PROBLEM)
    assert choice(policy) == [0, 1, 0]
    assert choice(policy, available=[True, False, True]) == [0, 0, 0]


def test_logged_repeats_the_log_and_offers_nothing_after_it():
    policy = started(Logged(np.array([2, -1, 0])), PROBLEM)
    offers = [choice(policy, step=step) for step in range(4)]
    assert offers == [[0, 0, 1], [0, 0, 0], [1, 0, 0], [0, 0, 0]]
    assert choice(policy, step=2, remaining=[0, 10, np.inf]) == [0, 0, 0]


def test_epsilon_greedy_by_hand():
    policy = started(EpsilonGreedy(epsilon=0.3), PROBLEM)
    assert choice(policy) == pytest.approx([0.1, 0.8, 0.1])
    for step in range(3):  # b falls to 2 × 1/5, below the 1/2 of the others
        policy.learn(arrival_of(PROBLEM, step), 1, False)
    assert choice(policy, step=3) == pytest.approx([0.8, 0.1, 0.1])
    assert choice(policy, step=4, type_index=1) == pytest.approx([0.1, 0.8, 0.1])


class Learner:
    """Beta beliefs about each rate, from a uniform prior."""

    def __init__(self, **parameters):
        vars(self).update(parameters)

    def start(self, problem, rng):
        self.problem, self.rng = problem, rng
        self.arrivals = []
        self.hits, self.misses = self.prior()

    def prior(self):
        return np.ones(self.problem.eligible.shape), np.ones(self.problem.eligible.shape)

    def learn(self, arrival, resource, click):
        (self.hits if click else self.misses)[arrival.type, resource] += 1

    @property
    def means(self):
        return self.hits / (self.hits + self.misses)


class InformedLearner(Learner):
    def prior(self):
        """The Beta with the mean and variance of Θ's rates, worth at least two offers."""
        mean, variance = self.problem.candidates.mean(axis=2), self.problem.candidates.var(axis=2)
        weight = np.maximum(mean * (1 - mean) / variance - 1, 2)
        return mean * weight, (1 - mean) * weight


class PlainEpsilonGreedy(Learner):
    def choose(self, arrival):
        best = only_best(self.problem.revenue * self.means[arrival.type], arrival.available)
        evenly = arrival.available / max(arrival.available.sum(), 1)
        return (1 - self.epsilon) * best + self.epsilon * evenly


class PlainUCB(Learner):
    def choose(self, arrival):
        means, counts = self.means[arrival.type], (self.hits + self.misses)[arrival.type]
        bounds = np.minimum(means + self.width * np.sqrt(means * (1 - means) / counts), 1)
        untried = counts == 2
        return balance(self.problem, np.where(untried, 1, bounds), arrival)


class PlainPacing(InformedLearner):
    def start(self, problem, rng):
        super().start(problem, rng)
        self.unit_revenue = problem.revenue * np.where(problem.impressions, self.means.mean(0), 1)
        self.prices = np.zeros(len(problem.resources))

    def choose(self, arrival):
        problem, rates = self.problem, self.means[arrival.type]
        for i, capacity in enumerate(problem.capacity):
            if self.arrivals and capacity < np.inf:
                used = self.arrivals[-1].remaining[i] - arrival.remaining[i]
                eta = self.gain * self.unit_revenue[i] / math.sqrt(capacity)
                self.prices[i] = max(self.prices[i] + eta * (used - capacity / problem.horizon), 0)
        self.arrivals.append(arrival)
        margins = problem.revenue * rates - self.prices * np.where(problem.impressions, 1, rates)
        return only_best(margins, arrival.available & (margins > 0))


class PlainThompson(InformedLearner):
    def choose(self, arrival):
        problem, j = self.problem, arrival.type
        if arrival.step % (problem.horizon // self.resolves) == 0:
            error = 1 / self.hits + self.drift**2 / self.resolves
            self.hits, self.misses = 1 / error, self.misses / self.hits / error
            self.rates = self.rng.beta(self.hits / self.spread**2, self.misses / self.spread**2)
            expected = still_to_come(problem, np.array([each.type for each in self.arrivals]))
            self.shares, _, self.prices = solve(problem, self.rates, expected, arrival.remaining)
            cost = 0.999 * self.prices * np.where(problem.impressions, 1, self.rates)
            margins = (problem.revenue * self.rates - cost) * (arrival.remaining > 0)
            for shares, margin in zip(self.shares, margins, strict=True):
                if margin.max() > 0:
                    shares[margin.argmax()] += 1 - shares.sum()
        self.arrivals.append(arrival)
        return with_substitute(
            problem, self.shares[j], self.rates[j], self.prices, arrival.available
        )


@pytest.mark.parametrize(
    "world",
    [
        random_world(0, 200, [0.1, 0.15, 0.2]),
        random_world(1, 200, [0.2, 0.1, np.inf], [True, False, False], in_order=True, outages=0.2),
    ],
    ids=["clicks", "impressions and outages"],
)
@pytest.mark.parametrize(
    ("policy", "reference", "parameters"),
    [
        (EpsilonGreedy, PlainEpsilonGreedy, {"epsilon": 0.2}),
        (UCB, PlainUCB, {"width": 1.5}),
        (partial(Pacing, catch_up=0, drift=0, sharing=0), PlainPacing, {"gain": 0.7}),
        (
            partial(Thompson, sharing=0, overbook=0),
            PlainThompson,
            {"resolves": 10, "spread": 0.5, "drift": 0.4},
        ),
    ],
)
def test_a_learner_agrees_with_its_reference_step_for_step(policy, reference, parameters, world):
    assert_same_choices(run(policy(**parameters), world), run(reference(**parameters), world))
