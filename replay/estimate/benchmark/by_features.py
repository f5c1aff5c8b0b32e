"""The best allocation that the per-row outcome model finds, as a policy to be replayed.

Each row is judged by a fit that never saw it, so what the policy earns is held-out worth.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from replay.engine.tape import COST_PARTS, PARTS, Tape
from replay.estimate.benchmark.groups import Groups
from replay.estimate.benchmark.planner import Beliefs, Planner
from replay.estimate.benchmark.sampled_plan import SampledPlan
from replay.policies.named import NamedPolicy
from ulwe import Problem
from ulwe._kernels import Record, kernel
from ulwe.planning.prices import Duals, best_margin, take_off_no_offer
from ulwe.planning.worth import Worth, worth_by_model
from ulwe.runtime.compiled import CompiledPolicy, chooses
from ulwe.runtime.offer import Offer, offer_one

# The prices start near their best, so they need to move only gently.
_GAIN = 0.15


class State(Record):
    """``table`` (5, L, n) stands in for each of the five predicted parts that is empty."""

    worth: Worth
    duals: Duals
    rate: np.ndarray
    missed: np.ndarray
    clicked: np.ndarray
    paid_missed: np.ndarray
    paid_clicked: np.ndarray
    table: np.ndarray
    rates: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    worth, row, rates = state.worth, offer.position[0], state.rates
    for resource in range(len(rates)):
        cell = row, type_index, resource
        rate = rates[resource] = _part(state.rate, state.table[0], cell)
        missed = _part(state.missed, state.table[1], cell)
        reward, paid = missed + rate * (_part(state.clicked, state.table[2], cell) - missed), 0.0
        if len(worth.paid):
            paid = _part(state.paid_missed, state.table[3], cell)
            paid += rate * (_part(state.paid_clicked, state.table[4], cell) - paid)
            worth.paid[resource] = paid
        worth.scratch[resource] = worth_by_model(worth, resource, rate, reward, paid)
    take_off_no_offer(worth, worth.scratch, rates, offer)
    return offer_one(offer, best_margin(state.duals, worth.scratch, rates, worth.paid, offer, step))


@kernel
def _part(by_row: np.ndarray, by_type: np.ndarray, cell: tuple[int, int, int]) -> float:
    row, type_index, resource = cell
    return by_row[row, resource] if len(by_row) else by_type[type_index, resource]


@dataclass(eq=False)
class FollowModel(CompiledPolicy):
    table: np.ndarray
    prices: np.ndarray
    tape: Tape

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        worth = Worth.of(replace(problem, rewards=np.moveaxis(self.table[1:3], 0, -1)))
        duals = Duals.of(problem, worth, self.table[0], _GAIN)
        duals.prices[:] = self.prices
        parts = {name: self.tape.matrix(name) for name in PARTS + COST_PARTS}
        return State(worth, duals, **parts, table=self.table, rates=np.zeros(len(worth.scratch)))


def best_by_features(
    tape: Tape, problem: Problem, totals: np.ndarray, groups: Groups
) -> NamedPolicy:
    """The limits' prices start from those of the sampled plan. That knows no caps, so under those
    they come from the plan by type."""
    plan = SampledPlan(tape, problem, totals)
    if problem.caps:
        rates, amounts = plan.table[0], np.moveaxis(plan.table[1:], 0, -1)
        beliefs = Beliefs(rates, amounts[..., :2], amounts[..., 2:]).take(groups.type)
        prices = Planner(problem, groups).plan(beliefs).prices
    else:
        prices = plan.prices()
    follow = partial(FollowModel, plan.table, prices)
    return NamedPolicy("the feature benchmark", follow, reads_log=True, steady=True)
