import math
from dataclasses import dataclass

import numpy as np

from ulwe._kernels import Record
from ulwe.beliefs.gaussian import Beliefs, has_met, mean_of, meet, observe, project, variance_of
from ulwe.beliefs.tally import Tally
from ulwe.planning.allocator import Allocator, expect_reward, most_profitable
from ulwe.planning.candidates import gather
from ulwe.planning.prices import Duals
from ulwe.planning.worth import Worth, learn_further
from ulwe.problem import Problem
from ulwe.runtime.compiled import CompiledPolicy, chooses, learns, require
from ulwe.runtime.offer import Lesson, Offer, offer_one, vector_of

# The noise starts as that of a coin, which counts as this many lessons.
_FIRST_COUNT = 10.0


class State(Record):
    """
    Attributes:
        beliefs: For each resource, A⁻¹ and the weights for the click and for the reward.
        squares, lessons: The summed squares of the rewards' residuals, and their count.
        click_reward: What a click is usually rewarded with.
        projected: Whether the beliefs' product is still that of the last choice.
    """

    worth: Worth
    allocator: Allocator
    beliefs: Beliefs
    squares: np.ndarray
    lessons: np.ndarray
    click_reward: float
    alpha: float
    projected: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    beliefs, worth, candidates = state.beliefs, state.worth, state.allocator.candidates
    meet(beliefs, vector_of(offer, offer.position[0]), 0)
    project(beliefs, 0, len(candidates.resource))
    state.projected[0] = True
    width = state.alpha * math.sqrt(state.squares[0] / state.lessons[0])
    for place in range(gather(candidates, offer.stock)):
        resource = candidates.resource[place]
        rate = min(max(mean_of(beliefs, resource, 0), 1e-9), 1.0)
        reward = mean_of(beliefs, resource, 1)
        if offer.stock.available[resource]:
            bonus = width * math.sqrt(variance_of(beliefs, resource))
            reward += math.copysign(bonus, worth.tariff.revenue[resource])
            # A click that is hoped for is paid for too, or a new offer would seem to use nothing.
            rate = min(rate + bonus / state.click_reward, 1.0)
        expect_reward(candidates, place, worth, type_index, rate, reward)
    return offer_one(offer, most_profitable(state.allocator, worth, type_index, offer, step))


@learns(State)
def _learn(state: State, lesson: Lesson) -> None:
    vector = vector_of(lesson.offer, lesson.position)
    beliefs, resource, click = state.beliefs, lesson.resource, 1.0 if lesson.click else 0.0
    if not (state.projected[0] and has_met(beliefs, vector)):
        meet(beliefs, vector, 0)
        project(beliefs, resource, 1)
    state.projected[0] = False
    error = (click if math.isnan(lesson.reward) else lesson.reward) - mean_of(beliefs, resource, 1)
    size = 1 / (1 + variance_of(beliefs, resource))
    observe(beliefs, resource, size, (size * (click - mean_of(beliefs, resource, 0)), size * error))
    state.squares[0] += size * error**2
    state.lessons[0] += 1
    learn_further(state.worth, lesson)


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
    reads_vectors, foresees_by_context = True, True

    def __post_init__(self) -> None:
        require("alpha", self.alpha, 0)
        require("ridge", self.ridge, 1e-6)

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        worth, size, count = (
            Worth.of(problem, by_context=True),
            problem.vector_size + 1,
            len(problem.resources),
        )
        usual = Tally.from_candidates(problem, worth).rates
        reward = max(np.hypot(problem.rewards, problem.reward_spread).mean(axis=(0, 1)).max(), 1e-9)
        # Each intercept starts from a hopeful guess that counts as one lesson.
        weights, guess = np.zeros((count, 2, size)), Tally.blank(problem, worth).rates.mean(axis=0)
        missed, clicked = problem.rewards.mean(axis=(0, 1))
        weights[:, 0, -1], weights[:, 1, -1] = guess, missed + guess * (clicked - missed)
        return State(
            worth=worth,
            allocator=Allocator.of(problem, Duals.of(problem, worth, usual)),
            beliefs=Beliefs.of(np.tile([1 / self.ridge] * (size - 1) + [1], (count, 1)), weights),
            squares=np.array([_FIRST_COUNT * reward**2 / 4]),
            lessons=np.array([_FIRST_COUNT]),
            click_reward=float(reward),
            alpha=float(self.alpha),
            projected=np.array([False]),
        )
