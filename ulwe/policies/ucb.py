from dataclasses import dataclass

import numpy as np

from ulwe._kernels import Record
from ulwe.beliefs.tally import Tally, error_of, record
from ulwe.planning.balancing import Balance, offer_balanced
from ulwe.planning.worth import Worth, learn_amounts
from ulwe.problem import Problem
from ulwe.runtime.compiled import CompiledPolicy, chooses, learns, require
from ulwe.runtime.offer import Lesson, Offer


class State(Record):
    tally: Tally
    worth: Worth
    bounds: np.ndarray
    balance: Balance
    width: float


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    bounds = state.bounds[type_index]
    return offer_balanced(state.balance, state.worth, step, type_index, bounds, offer)


@learns(State)
def _learn(state: State, lesson: Lesson) -> None:
    type_index, resource = lesson.type, lesson.resource
    record(state.tally, lesson)
    learn_amounts(state.worth, lesson)
    rate, error = (
        state.tally.rates[type_index, resource],
        error_of(state.tally, type_index, resource),
    )
    error = -error if state.worth.per_click[type_index, resource] < 0 else error
    state.bounds[type_index, resource] = min(max(rate + state.width * error, 0.0), 1.0)


@dataclass
class UCB(CompiledPolicy):
    """Upper confidence bounds on the click rates, with inventory balancing. Starts from nothing.

    Args:
        width: How many standard errors the bound lies above the estimated rate.
    """

    width: float = 1.0

    def __post_init__(self) -> None:
        require("width", self.width, 0)

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        worth = Worth.of(problem, self.width)
        bounds = (worth.per_click >= 0).astype(float)
        usual = Tally.from_candidates(problem, worth).rates
        return State(
            Tally.blank(problem, worth),
            worth,
            bounds,
            Balance.full(problem, worth, usual),
            float(self.width),
        )
