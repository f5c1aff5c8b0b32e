"""Policies whose choices are known in advance."""

import hashlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from replay.policies.named import NamedPolicy
from ulwe import Problem
from ulwe._kernels import Record, kernel
from ulwe.runtime.compiled import CompiledPolicy, chooses
from ulwe.runtime.offer import Offer
from ulwe.stock import ON_PAGE


class State(Record):
    probabilities: np.ndarray
    row: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    count, probabilities = 0, state.probabilities[state.row[offer.position[0]]]
    scale = _making_up(probabilities, offer.stock.barred) if len(offer.stock.barred) else 1.0
    for resource in range(len(offer.stock.available)):
        probability = scale * probabilities[resource]
        if probability > 0 and offer.stock.available[resource]:
            offer.resources[count] = resource
            offer.probabilities[count] = probability
            count += 1
    return count


@kernel
def _making_up(probabilities: np.ndarray, barred: np.ndarray) -> float:
    """The factor by which the others take up the share of what is on the page already."""
    total, rest = 0.0, 0.0
    for resource in range(len(barred)):
        total += probabilities[resource]
        rest += 0.0 if barred[resource] == ON_PAGE else probabilities[resource]
    return total / rest if rest > 0 else 1.0


@dataclass(eq=False)
class Mixed(CompiledPolicy):
    """Rows of ``probabilities``, and the ``row`` of each step."""

    probabilities: np.ndarray
    row: np.ndarray

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        return State(self.probabilities, self.row)


def fixed_in_advance(label: str, policy: type, *choices: np.ndarray) -> NamedPolicy:
    return NamedPolicy(label, partial(policy, *choices), version=version_of(*choices), steady=True)


def version_of(*arrays: np.ndarray) -> str:
    return "".join(hashlib.sha256(each.data).hexdigest() for each in arrays)
