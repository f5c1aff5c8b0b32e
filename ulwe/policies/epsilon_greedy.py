from dataclasses import dataclass

import numpy as np

from ulwe._kernels import Record
from ulwe.beliefs.tally import Tally, record
from ulwe.planning.worth import Worth, best_available, learn_amounts
from ulwe.problem import Problem
from ulwe.runtime.compiled import CompiledPolicy, chooses, learns, require
from ulwe.runtime.offer import Lesson, Offer, offer_mostly


class State(Record):
    tally: Tally
    worth: Worth
    ones: np.ndarray
    epsilon: float


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    best = best_available(state.worth, type_index, state.tally.rates[type_index], offer, state.ones)
    return offer_mostly(offer, best, state.epsilon)


@learns(State)
def _learn(state: State, lesson: Lesson) -> None:
    record(state.tally, lesson)
    learn_amounts(state.worth, lesson)


@dataclass
class EpsilonGreedy(CompiledPolicy):
    """The best resource so far, and now and then any other. Starts from nothing; does not pace.

    Args:
        epsilon: The probability that is spread evenly over the available resources.
    """

    epsilon: float = 0.05

    def __post_init__(self) -> None:
        require("epsilon", self.epsilon, 0, 1)

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        worth, ones = Worth.of(problem), np.ones(len(problem.resources))
        return State(Tally.blank(problem, worth), worth, ones, float(self.epsilon))
