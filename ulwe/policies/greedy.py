from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ulwe.compiled import CompiledPolicy, Offer, best_available, candidates_of, chooses, offer_one
from ulwe.problem import Problem


class State(NamedTuple):
    rates: np.ndarray
    revenue: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    return offer_one(offer, best_available(offer, state.rates[type_index], state.revenue))


@dataclass
class Greedy(CompiledPolicy):
    """The available resource with the highest revenue times mean rate over Θ. Does not learn."""

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        return State(candidates_of(problem).mean(axis=2), problem.revenue.copy())
