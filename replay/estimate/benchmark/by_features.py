"""The best allocation that the per-row outcome model finds, as a policy to be replayed.

Each row is judged by a fit that never saw it, so what the policy earns is held-out worth.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from replay.engine.tape import PARTS, Tape
from replay.estimate.outcomes.table import denoised, denoised_rewards
from replay.policies.named import NamedPolicy
from ulwe import Problem
from ulwe._kernels import Record
from ulwe.planning.lp import AllocationLP
from ulwe.planning.prices import Duals, best_margin
from ulwe.planning.worth import Worth, worth_by_model
from ulwe.runtime.compiled import CompiledPolicy, chooses
from ulwe.runtime.offer import Offer, offer_one

_PLANNED_CELLS = 8_000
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
        offer, best_margin(state.duals, worth, worth.scratch, state.rates, offer, step)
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
    """The limits' prices come from the LP on a sample of rows. ``totals`` has shape (L, n, ...)."""
    rewards = np.moveaxis(denoised_rewards(totals, 1.0).means, -1, 0)
    table = np.ascontiguousarray([denoised(totals, 1.0).clip(0, 1), *rewards])
    size = max(_PLANNED_CELLS // len(problem.resources), 50)
    steps = np.unique(np.linspace(0, tape.steps - 1, size).astype(int))
    rate, missed, clicked = (
        tape.matrix(part)[steps] if part in tape.matrices else cells[tape.column("type")[steps]]
        for part, cells in zip(PARTS, table, strict=True)
    )
    patterns = tape.column("pattern")[steps] if "pattern" in tape.columns else np.zeros_like(steps)
    sampled = replace(
        problem,
        arrivals=np.full(len(steps), tape.steps / len(steps)),
        candidates=None,
        eligible=tape.eligibility[patterns],
        rewards=np.stack([missed, clicked], -1),
        reward_errors=np.array(0.0),
    )
    limits, rate = problem.limit_table, rate.astype(float)
    lp = AllocationLP(limits, sampled.eligible)
    prices = lp.solve(Worth.of(sampled).gains(rate), rate, sampled.arrivals, limits.total).prices
    return NamedPolicy("the feature benchmark", partial(FollowModel, table, prices), reads_log=True)
