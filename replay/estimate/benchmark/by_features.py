"""The best allocation that the per-row outcome model finds, as a policy to be replayed.

Each row is judged by a fit that never saw it, so what the policy earns is held-out worth.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from replay.engine.ledger import CLICKS, OFFERS, REWARD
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


class SampledPlan:
    """The LP on the model's predictions for a sample of rows, with each limit's periods pooled.

    ``totals`` are the evidence's, shape (blocks, folds, L, n, ...).
    """

    def __init__(self, tape: Tape, problem: Problem, totals: np.ndarray):
        totals = totals.sum(axis=(0, 1))
        rewards = np.moveaxis(denoised_rewards(totals, 1.0).means, -1, 0)
        self.table = np.ascontiguousarray([denoised(totals, 1.0).clip(0, 1), *rewards])
        size = max(_PLANNED_CELLS // len(problem.resources), 50)
        steps = np.unique(np.linspace(0, tape.steps - 1, size).astype(int))
        types = tape.column("type")[steps]
        rate, missed, clicked = (
            tape.matrix(part)[steps] if part in tape.matrices else cells[types]
            for part, cells in zip(PARTS, self.table, strict=True)
        )
        patterns = np.zeros_like(steps)
        if "pattern" in tape.columns:
            patterns = tape.column("pattern")[steps]
        self._sampled = replace(
            problem,
            arrivals=np.full(len(steps), tape.steps / len(steps)),
            candidates=None,
            eligible=tape.eligibility[patterns],
            rewards=np.stack([missed, clicked], -1),
            reward_errors=np.array(0.0),
        )
        self._rates, self._limits = rate.astype(float), problem.limit_table
        self._lp = AllocationLP(self._limits, self._sampled.eligible)

    def prices(self) -> np.ndarray:
        """Each limit's shadow price."""
        return self._solve(self._sampled, self._rates)

    def prices_in(
        self, replicate: np.ndarray, booked: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The prices in a replicate. The sample is drawn again, and each resource's predictions
        move as far as its outcomes for each offer did, from ``booked`` to ``replicate`` (n, 3)."""
        if np.isinf(self._limits.capacity).all():
            return np.zeros(len(self._limits.capacity))
        offers = np.maximum(replicate[:, OFFERS], 1.0)
        expected = booked * (offers / np.maximum(booked[:, OFFERS], 1.0))[:, None]
        # One more click on each side steadies a resource that is hardly offered.
        factor = (replicate[:, CLICKS].clip(0) + 1) / (expected[:, CLICKS].clip(0) + 1)
        sampled = self._sampled
        rewards = sampled.rewards
        if not np.array_equal(booked[:, REWARD], booked[:, CLICKS]):
            shift = (replicate[:, REWARD] - factor * expected[:, REWARD]) / offers
            rewards = rewards + shift[:, None]
        arrivals = sampled.arrivals * rng.dirichlet(np.ones(len(self._rates))) * len(self._rates)
        sampled = replace(sampled, arrivals=arrivals, rewards=rewards)
        return self._solve(sampled, np.minimum(self._rates * factor, 1.0))

    def _solve(self, sampled: Problem, rates: np.ndarray) -> np.ndarray:
        gains = Worth.of(sampled).gains(rates)
        return self._lp.solve(gains, rates, sampled.arrivals, self._limits.total).prices


def best_by_features(tape: Tape, problem: Problem, totals: np.ndarray) -> NamedPolicy:
    """The limits' prices start from those of the sampled plan."""
    plan = SampledPlan(tape, problem, totals)
    follow = partial(FollowModel, plan.table, plan.prices())
    return NamedPolicy("the feature benchmark", follow, reads_log=True)
