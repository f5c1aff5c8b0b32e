from dataclasses import dataclass

import numpy as np

from ulwe._kernels import Record
from ulwe.beliefs.logistic import Logistic, meet, odds_of, sigmoid
from ulwe.planning.allocator import expect
from ulwe.planning.candidates import Candidates, foresee, gather, take_off_no_offer
from ulwe.planning.worth import Worth, best_available
from ulwe.problem import Problem
from ulwe.runtime.compiled import CompiledPolicy, candidates_of, chooses, require_unit
from ulwe.runtime.offer import Offer, context_of, offer_one


class State(Record):
    rates: np.ndarray
    worth: Worth
    ones: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    best = best_available(state.worth, type_index, state.rates[type_index], offer, state.ones)
    return offer_one(offer, best)


class RowState(Record):
    logistic: Logistic
    worth: Worth
    candidates: Candidates


@chooses(RowState)
def _choose_by_row(state: RowState, step: int, type_index: int, offer: Offer) -> int:
    candidates, stock = state.candidates, offer.stock
    meet(state.logistic, context_of(offer, offer.position[0]))
    for place in range(gather(candidates, stock)):
        pair = offer.pair[0] + place
        odds = odds_of(state.logistic, candidates.resource[place], offer.pairs, pair, False)[0]
        expect(candidates, place, state.worth, type_index, sigmoid(odds))
    foresee(candidates, state.worth, type_index, offer, True)
    take_off_no_offer(candidates, state.worth, stock)
    best, highest = -1, -1.0
    for place in range(candidates.count[0]):
        resource, gain = candidates.resource[place], candidates.gain[place]
        if stock.available[resource] and gain >= 0 and gain > highest:
            best, highest = resource, gain
    return offer_one(offer, best)


@dataclass
class Greedy(CompiledPolicy):
    """The available resource with the highest profit at Θ's click rates. Does not learn.

    Args:
        by: As for ulwe: rows or types.
    """

    by: str = "rows"
    is_steady = True

    def __post_init__(self) -> None:
        require_unit(self.by)

    @property
    def reads_contexts(self) -> bool:
        return self.by == "rows"

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State | RowState:
        worth, count = Worth.of(problem, by_context=self.reads_contexts), len(problem.resources)
        if self.reads_contexts and problem.model is not None:
            return RowState(Logistic.of(problem.model), worth, Candidates.every(problem))
        return State(candidates_of(problem).mean(axis=2), worth, np.ones(count))
