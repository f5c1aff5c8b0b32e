"""The best allocation that the per-row outcome model finds, as a policy to be replayed.

Each row is judged by a fit that never saw it, so what the policy earns is held-out worth.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from replay.engine.tape import PARTS, PREDICTED, Tape
from replay.estimate.benchmark.groups import Groups
from replay.estimate.benchmark.planner import Beliefs, Planner
from replay.estimate.benchmark.sampled_plan import Parts, SampledPlan
from replay.policies.named import NamedPolicy
from ulwe import Problem
from ulwe._kernels import Record, kernel
from ulwe.planning.allocator import Allocator, allocate
from ulwe.planning.candidates import gather, take_off_no_offer
from ulwe.planning.prices import Duals
from ulwe.planning.worth import Worth, worth_by_model
from ulwe.profit import paid_for
from ulwe.runtime.compiled import CompiledPolicy, chooses
from ulwe.runtime.offer import Offer, offer_one

# The prices start near their best, so they need to move only gently.
_GAIN = 0.15


class State(Record):
    """A part that has no model ``by_row`` is empty there, and is read ``by_type``. The further
    outcomes are the sum of both."""

    worth: Worth
    allocator: Allocator
    by_row: Parts
    by_type: Parts


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    worth, candidates, rows, types = (
        state.worth,
        state.allocator.candidates,
        state.by_row,
        state.by_type,
    )
    for place in range(gather(candidates, offer.stock)):
        resource = candidates.resource[place]
        cell = offer.pair[0] + place, type_index, resource
        rate = _part(rows.rate, types.rate, cell)
        missed = _part(rows.missed, types.missed, cell)
        reward = missed + rate * (_part(rows.clicked, types.clicked, cell) - missed)
        further, count = candidates.further[place], len(worth.expected)
        for outcome in range(count):
            means = types.further[type_index, resource]
            least, most = means[0, outcome], means[1, outcome]
            if len(rows.further):
                least += rows.further[cell[0], outcome]
                most += rows.further[cell[0], count + outcome]
            further[outcome] = max(least + rate * (most - least), 0.0)
        paid = paid_for(worth.tariff, further)
        candidates.rate[place] = rate
        candidates.gain[place] = worth_by_model(worth, resource, rate, reward, paid)
    take_off_no_offer(candidates, worth, offer.stock)
    return offer_one(offer, allocate(state.allocator, type_index, offer.stock, step))


@kernel
def _part(by_row: np.ndarray, by_type: np.ndarray, cell: tuple[int, int, int]) -> float:
    pair, type_index, resource = cell
    return by_row[pair, 0] if len(by_row) else by_type[type_index, resource]


@dataclass(eq=False)
class FollowModel(CompiledPolicy):
    table: Parts
    prices: np.ndarray
    tape: Tape

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        worth = Worth.of(replace(problem, rewards=self.table.rewards))
        duals = Duals.of(problem, worth, self.table.rate, _GAIN)
        duals.prices[:] = self.prices
        by_row = Parts(*map(self.tape.matrix, (*PARTS, PREDICTED)))
        by_type = replace(self.table, further=self.table.further * ~self.tape.is_predicted)
        return State(worth, Allocator.of(problem, duals), by_row, by_type)


def best_by_features(plan: SampledPlan, problem: Problem, groups: Groups | None) -> NamedPolicy:
    """The limits' prices start from those of the sampled plan. That knows no caps, so under those
    they come from the plan by type, where there are ``groups`` for one."""
    if problem.caps and groups:
        beliefs = Beliefs(plan.table.rate, plan.table.rewards, plan.table.further).take(groups.type)
        prices = Planner(problem, groups).plan(beliefs).prices
    else:
        prices = plan.prices
    return NamedPolicy(
        "the feature benchmark",
        partial(FollowModel, plan.table, prices),
        reads_log=True,
        steady=True,
    )
