from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ulwe.compiled import CompiledPolicy, Offer, chooses, learns, offer_one, require
from ulwe.duals import Duals, move_prices, rent_of
from ulwe.problem import Problem
from ulwe.tally import Tally, record
from ulwe.worth import Worth, baseline_now, learn_reward, worth_of


class State(NamedTuple):
    tally: Tally
    worth: Worth
    duals: Duals


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    move_prices(state.duals, offer.stock, step)
    rates, best, highest = state.tally.rates[type_index], -1, 0.0
    nothing = baseline_now(state.worth, type_index, rates, offer)
    for resource in range(len(rates)):
        gain = worth_of(state.worth, type_index, resource, rates[resource]) - nothing
        margin = gain - rent_of(state.duals, offer.stock, resource, rates[resource])
        if margin > highest and offer.available[resource]:
            best, highest = resource, margin
    return offer_one(offer, best)


@learns(State)
def _learn(
    state: State, step: int, type_index: int, resource: int, click: bool, reward: float
) -> None:
    record(state.tally, type_index, resource, click)
    learn_reward(state.worth, type_index, resource, click, reward)


@dataclass
class Pacing(CompiledPolicy):
    """Dual mirror descent: each budget has a price that rises while it is spent too fast.

    Balseiro, Lu and Mirrokni, arXiv:2011.10124, with the Euclidean reference function:
    μ ← max(μ + η (use − c / T), 0). Rates start from Θ where there is one, and are learnt.

    Args:
        gain: Running √c units ahead of pace raises a price by this share of a unit's revenue.
    """

    gain: float = 0.5

    def __post_init__(self) -> None:
        require("gain", self.gain, 0)

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        worth = Worth.of(problem, optimism=1.0)
        tally = Tally.from_candidates(problem, worth)
        return State(tally, worth, Duals.of(problem, worth, tally.rates, self.gain))
