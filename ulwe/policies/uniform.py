from dataclasses import dataclass

import numpy as np

from ulwe._kernels import Record
from ulwe.problem import Problem
from ulwe.runtime.compiled import CompiledPolicy, chooses
from ulwe.runtime.offer import Offer, offer_evenly


class State(Record):
    total: float


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    return offer_evenly(offer, state.total)


@dataclass
class Uniform(CompiledPolicy):
    """Every available resource with the same probability."""

    is_steady = True
    takes_catalogues = True

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        return State(1.0)
