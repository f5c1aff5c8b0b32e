from dataclasses import dataclass

import numpy as np

from ulwe._kernels import Record
from ulwe.planning.worth import Worth, best_available
from ulwe.problem import Problem
from ulwe.runtime.compiled import CompiledPolicy, candidates_of, chooses
from ulwe.runtime.offer import Offer, offer_one


class State(Record):
    rates: np.ndarray
    worth: Worth
    ones: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    best = best_available(state.worth, type_index, state.rates[type_index], offer, state.ones)
    return offer_one(offer, best)


@dataclass
class Greedy(CompiledPolicy):
    """The available resource with the highest profit at its mean rate over Θ. Does not learn."""

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        rates = candidates_of(problem).mean(axis=2)
        return State(rates, Worth.of(problem), np.ones(len(problem.resources)))
