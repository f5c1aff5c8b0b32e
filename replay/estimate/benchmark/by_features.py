"""The best allocation that the per-row outcome model finds, as a policy to be replayed.

Each row is judged by a fit that never saw it, so what the policy earns is held-out worth.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from replay.engine.tape import PARTS, Tape
from replay.estimate.benchmark.sampled_plan import SampledPlan
from replay.policies.named import NamedPolicy
from ulwe import Problem
from ulwe._kernels import Record
from ulwe.planning.prices import Duals, most_profitable
from ulwe.planning.worth import Worth, worth_by_model
from ulwe.runtime.compiled import CompiledPolicy, chooses
from ulwe.runtime.offer import Offer, offer_one

# The prices start near their best, so they need to move only gently.
_GAIN = 0.15


class State(Record):
    """``table`` (3, L, n) stands in for each of the three predicted parts that is empty."""

    worth: Worth
    duals: Duals
    rate: np.ndarray
    missed: np.ndarray
    clicked: np.ndarray
    table: np.ndarray
    rates: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    worth, row, table = state.worth, offer.position[0], state.table
    rates, misses, clicks = state.rate, state.missed, state.clicked
    for resource in range(len(state.rates)):
        rate = rates[row, resource] if len(rates) else table[0, type_index, resource]
        missed = misses[row, resource] if len(misses) else table[1, type_index, resource]
        clicked = clicks[row, resource] if len(clicks) else table[2, type_index, resource]
        state.rates[resource] = rate
        worth.scratch[resource] = worth_by_model(
            worth, resource, rate, missed + rate * (clicked - missed)
        )
    return offer_one(
        offer, most_profitable(state.duals, worth, worth.scratch, state.rates, offer, step)
    )


@dataclass(eq=False)
class FollowModel(CompiledPolicy):
    table: np.ndarray
    prices: np.ndarray
    tape: Tape

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        worth = Worth.of(replace(problem, rewards=np.moveaxis(self.table[1:], 0, -1)))
        duals = Duals.of(problem, worth, self.table[0], _GAIN)
        duals.prices[:] = self.prices
        rate, missed, clicked = map(self.tape.matrix, PARTS)
        return State(worth, duals, rate, missed, clicked, self.table, np.zeros(len(worth.scratch)))


def best_by_features(tape: Tape, problem: Problem, totals: np.ndarray) -> NamedPolicy:
    """The limits' prices start from those of the sampled plan."""
    plan = SampledPlan(tape, problem, totals)
    follow = partial(FollowModel, plan.table, plan.prices())
    return NamedPolicy("the feature benchmark", follow, reads_log=True)
