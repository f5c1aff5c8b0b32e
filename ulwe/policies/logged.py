from dataclasses import dataclass, field

import numpy as np

from ulwe._kernels.records import Record
from ulwe.problem import Problem
from ulwe.runtime.compiled import CompiledPolicy, Offer, chooses, offer_one


class State(Record):
    choices: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    position = offer.position[0]
    resource = state.choices[position] if 0 <= position < len(state.choices) else -1
    return offer_one(offer, resource if resource >= 0 and offer.available[resource] else -1)


@dataclass(eq=False)
class Logged(CompiledPolicy):
    """What really happened, under the same budgets.

    ``choices`` holds a resource's index for each step, or -1 for no offer.
    """

    choices: np.ndarray = field(repr=False, metadata={"data": True})

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        choices = np.asarray(self.choices)
        whole = choices.dtype.kind in "iu"
        if not whole or choices.ndim != 1 or choices.max(initial=-1) >= len(problem.resources):
            raise ValueError("choices must hold one resource's index for each step")
        # The choices of a long log are mapped from disk, and stay there.
        return State(np.ascontiguousarray(choices, dtype=np.int16))
