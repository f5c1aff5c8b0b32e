import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ulwe.balance import Balance, offer_balanced
from ulwe.compiled import CompiledPolicy, Offer, chooses, learns, require
from ulwe.problem import Problem
from ulwe.tally import Tally, record


class State(NamedTuple):
    tally: Tally
    bounds: np.ndarray
    balance: Balance
    width: float


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    return offer_balanced(state.balance, state.bounds[type_index], offer)


@learns(State)
def _learn(state: State, step: int, type_index: int, resource: int, click: bool) -> None:
    record(state.tally, type_index, resource, click)
    rate = state.tally.rates[type_index, resource]
    error = math.sqrt(rate * (1.0 - rate) / state.tally.offers[type_index, resource])
    state.bounds[type_index, resource] = min(rate + state.width * error, 1.0)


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
        bounds = np.ones(problem.eligible.shape)
        return State(Tally.blank(problem), bounds, Balance.full(problem), float(self.width))
