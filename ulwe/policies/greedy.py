from dataclasses import dataclass

import numpy as np

from ulwe._kernels import Record
from ulwe.beliefs.logistic import Logistic, predict
from ulwe.planning.worth import Worth, best_available
from ulwe.problem import Problem
from ulwe.runtime.compiled import CompiledPolicy, candidates_of, chooses, require_unit
from ulwe.runtime.offer import Offer, context_of, offer_one


class State(Record):
    rates: np.ndarray
    worth: Worth
    ones: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    best = best_available(state.worth, type_index, state.rates[type_index], offer, state.ones)
    return offer_one(offer, best)


class RowState(Record):
    logistic: Logistic
    rates: np.ndarray
    worth: Worth
    ones: np.ndarray


@chooses(RowState)
def _choose_by_row(state: RowState, step: int, type_index: int, offer: Offer) -> int:
    predict(state.logistic, context_of(offer, offer.position[0]), state.rates)
    return offer_one(offer, best_available(state.worth, type_index, state.rates, offer, state.ones))


@dataclass
class Greedy(CompiledPolicy):
    """The available resource with the highest profit at Θ's click rates. Does not learn.

    Args:
        by: As for ulwe: rows or types.
    """

    by: str = "rows"
    is_steady = True

    def __post_init__(self) -> None:
        require_unit(self.by)

    @property
    def reads_contexts(self) -> bool:
        return self.by == "rows"

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State | RowState:
        worth, ones = Worth.of(problem), np.ones(len(problem.resources))
        if self.reads_contexts and problem.model is not None:
            return RowState(Logistic.of(problem.model), np.zeros(len(ones)), worth, ones)
        return State(candidates_of(problem).mean(axis=2), worth, ones)
