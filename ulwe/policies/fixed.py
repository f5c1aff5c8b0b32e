from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np

from ulwe._kernels import Record
from ulwe.problem import Problem
from ulwe.runtime.compiled import CompiledPolicy, chooses
from ulwe.runtime.offer import Offer, offer_one


class State(Record):
    resource: int


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    return offer_one(offer, state.resource if offer.stock.available[state.resource] else -1)


@dataclass
class Fixed(CompiledPolicy):
    """Always the same resource, and nothing while it is unavailable.

    Args:
        resource: Its name.
    """

    resource: str
    is_steady = True

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        if self.resource not in problem.resources:
            (nearest,) = get_close_matches(str(self.resource), problem.resources, n=1, cutoff=0)
            raise ValueError(f"no resource is named {self.resource!r}. Did you mean {nearest!r}?")
        return State(problem.resources.index(self.resource))
