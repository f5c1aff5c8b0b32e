from dataclasses import dataclass

import numpy as np

from ulwe._kernels import Record
from ulwe.beliefs.pooling import Pooling, due_to_pool, pool
from ulwe.beliefs.tally import Tally, record
from ulwe.planning.allocator import Allocator, expect, most_profitable
from ulwe.planning.candidates import gather
from ulwe.planning.prices import Duals
from ulwe.planning.worth import Worth, learn_amounts
from ulwe.problem import Problem
from ulwe.runtime.compiled import CompiledPolicy, chooses, learns, require
from ulwe.runtime.offer import Lesson, Offer, offer_one


class State(Record):
    tally: Tally
    worth: Worth
    allocator: Allocator
    pooling: Pooling


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    if due_to_pool(state.pooling, step):
        pool(state.tally, state.pooling, step)
    allocator, candidates = state.allocator, state.allocator.candidates
    for place in range(gather(candidates, offer.stock)):
        rate = state.tally.rates[type_index, candidates.resource[place]]
        expect(candidates, place, state.worth, type_index, rate)
    return offer_one(offer, most_profitable(allocator, state.worth, type_index, offer, step))


@learns(State)
def _learn(state: State, lesson: Lesson) -> None:
    record(state.tally, lesson)
    learn_amounts(state.worth, lesson)


@dataclass
class Pacing(CompiledPolicy):
    """Dual mirror descent: each budget has a price that rises while it is spent too fast.

    Balseiro, Lu and Mirrokni, arXiv:2011.10124, with the Euclidean reference function:
    μ ← max(μ + η (use − pace), 0). Rates start from Θ where there is one, and are learnt.

    Args:
        gain: Running √c units ahead of pace raises a price by this share of a unit's revenue.
        catch_up: With 1 the pace is what is left over the time left, and with 0 it is c / T.
        drift: By what share a click rate may wander over the horizon; 0 forgets nothing.
        sharing: How far types and resources learn from each other, from 0 to 1.
    """

    gain: float = 0.5
    catch_up: int = 1
    drift: float = 0.3
    sharing: float = 1.0

    def __post_init__(self) -> None:
        require("gain", self.gain, 0)
        require("catch_up", self.catch_up, 0, 1)
        require("drift", self.drift, 0, 10)
        require("sharing", self.sharing, 0, 1)

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        worth = Worth.of(problem, optimism=1.0)
        tally = Tally.from_candidates(problem, worth, self.sharing)
        duals = Duals.of(problem, worth, tally.rates, self.gain, bool(self.catch_up))
        pooling = Pooling.of(problem, tally, self.sharing, self.drift)
        return State(tally, worth, Allocator.of(problem, duals), pooling)
