from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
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
        resource: Its name. A number may be spelt in any way.
    """

    resource: str
    is_steady = True
    takes_catalogues = True

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        name = str(self.resource)
        same = [each for each in problem.resources if each == name] or [
            each for each in problem.resources if _as_number(each) == _as_number(name)
        ]
        if len(same) != 1:
            (nearest,) = get_close_matches(name, problem.resources, n=1, cutoff=0)
            raise ValueError(f"no resource is named {self.resource!r}. Did you mean {nearest!r}?")
        return State(problem.resources.index(same[0]))


def _as_number(name: str) -> Decimal | str:
    try:
        return Decimal(name)
    except InvalidOperation:
        return name
