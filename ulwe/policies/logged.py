from dataclasses import dataclass, field

import numpy as np

from ulwe._kernels import Record
from ulwe.problem import Problem
from ulwe.runtime.compiled import CompiledPolicy, chooses
from ulwe.runtime.offer import Offer, offer_one


class State(Record):
    choices: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    position = offer.position[0]
    resource = state.choices[position] if 0 <= position < len(state.choices) else -1
    # The array is the caller's, who may have changed it since it was checked.
    known = 0 <= resource < len(offer.resources)
    return offer_one(offer, resource if known and offer.stock.available[resource] else -1)


@dataclass(eq=False)
class Logged(CompiledPolicy):
    """What really happened, under the same budgets.

    ``choices`` holds a resource's index for each step, or -1 for no offer.
    """

    choices: np.ndarray = field(repr=False, metadata={"data": True})
    is_steady = True
    takes_catalogues = True

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        choices = np.asarray(self.choices)
        whole = choices.dtype.kind in "iu"
        if not whole or choices.ndim != 1 or choices.max(initial=-1) >= len(problem.resources):
            raise ValueError("choices must hold one resource's index for each step")
        if choices.dtype != np.int32:
            choices = np.maximum(choices.astype(np.int64), -1)  # or a cast could wrap round
        # The choices of a long log are mapped from disk, and stay there.
        return State(np.ascontiguousarray(choices, dtype=np.int32))
