import math
from dataclasses import dataclass

import numpy as np

from ulwe.compiled import (
    CompiledPolicy,
    Lesson,
    Offer,
    chooses,
    learns,
    offer_one,
    require,
    row_of,
)
from ulwe.duals import Duals, best_margin
from ulwe.gaussian import add_to, dot, narrow, variance_along
from ulwe.problem import Problem
from ulwe.records import Record
from ulwe.tally import Tally
from ulwe.worth import Worth, profit_of

# The noise starts as that of a coin, which counts as this many lessons.
_FIRST_COUNT = 10.0


class State(Record):
    """Shapes use n resources, and d for the vector with a 1 before it.

    Attributes:
        inverse: A⁻¹, shape (n, d, d).
        weights: For the click and for the reward, shape (n, 2, d).
        noise: The summed squares of the rewards' residuals, their count, and a click's reward.
        x, product, rates: Room for one arrival's work.
    """

    worth: Worth
    duals: Duals
    inverse: np.ndarray
    weights: np.ndarray
    noise: np.ndarray
    alpha: float
    x: np.ndarray
    product: np.ndarray
    rates: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    x, worth, vector = state.x, state.worth, offer.vectors[row_of(offer)]
    for index in range(len(vector)):
        x[index + 1] = vector[index]
    width = state.alpha * math.sqrt(state.noise[0] / state.noise[1])
    for resource in range(len(state.rates)):
        rate = state.rates[resource] = min(max(dot(x, state.weights[resource, 0]), 1e-9), 1.0)
        reward = dot(x, state.weights[resource, 1])
        if offer.available[resource]:
            bonus = width * math.sqrt(variance_along(state.inverse[resource], x, state.product))
            reward += math.copysign(bonus, worth.revenue[resource])
            # A click that is hoped for is paid for too, or a new offer would seem to use nothing.
            rate = state.rates[resource] = min(rate + bonus / state.noise[2], 1.0)
        worth.scratch[resource] = profit_of(worth, resource, rate, reward)
    return offer_one(
        offer, best_margin(state.duals, worth, worth.scratch, state.rates, offer, step)
    )


@learns(State)
def _learn(state: State, lesson: Lesson) -> None:
    x, weights, inverse = state.x, state.weights[lesson.resource], state.inverse[lesson.resource]
    for index in range(len(lesson.vector)):
        x[index + 1] = lesson.vector[index]
    click = 1.0 if lesson.click else 0.0
    error = (click if math.isnan(lesson.reward) else lesson.reward) - dot(x, weights[1])
    size = 1 / (1 + variance_along(inverse, x, state.product))
    add_to(weights[0], state.product, size * (click - dot(x, weights[0])))
    add_to(weights[1], state.product, size * error)
    narrow(inverse, state.product, size)
    state.noise[0] += size * error**2
    state.noise[1] += 1


@dataclass
class LinUCB(CompiledPolicy):
    """A ridge regression on the features for each resource, and the best upper bound. Starts from
    nothing, and paces limits by their prices.

    Li, Chu, Langford and Schapire (2010), the disjoint model, with the noise estimated.

    Args:
        alpha: How many standard errors the bound lies above the estimate.
        ridge: The penalty on the features' weights.
    """

    alpha: float = 1.0
    ridge: float = 1.0
    reads_vectors = True

    def __post_init__(self) -> None:
        require("alpha", self.alpha, 0)
        require("ridge", self.ridge, 1e-6)

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        worth, size, count = Worth.of(problem), problem.vector_size + 1, len(problem.resources)
        usual = Tally.from_candidates(problem, worth).rates
        reward = max(np.hypot(problem.rewards, problem.reward_spread).mean(axis=(0, 1)).max(), 1e-9)
        # Each intercept starts from a hopeful guess that counts as one lesson.
        weights, guess = np.zeros((count, 2, size)), Tally.blank(problem, worth).rates.mean(axis=0)
        missed, clicked = problem.rewards.mean(axis=(0, 1))
        weights[:, 0, 0], weights[:, 1, 0] = guess, missed + guess * (clicked - missed)
        return State(
            worth=worth,
            duals=Duals.of(problem, worth, usual),
            inverse=np.tile(np.diag([1.0] + [1 / self.ridge] * (size - 1)), (count, 1, 1)),
            weights=weights,
            noise=np.array([_FIRST_COUNT * reward**2 / 4, _FIRST_COUNT, reward]),
            alpha=float(self.alpha),
            x=np.ones(size),
            product=np.zeros(size),
            rates=np.zeros(count),
        )
