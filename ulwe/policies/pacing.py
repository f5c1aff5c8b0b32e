from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ulwe.compiled import CompiledPolicy, Offer, chooses, learns, offer_one, require
from ulwe.problem import Problem
from ulwe.tally import Tally, record


class State(NamedTuple):
    """``prices`` is μ, ``target`` is ρ = c / T and ``gain`` is the step size η, all shape (n,).
    ``remaining`` and ``step`` are as they stood when the prices last moved."""

    tally: Tally
    revenue: np.ndarray
    impressions: np.ndarray
    limited: np.ndarray
    prices: np.ndarray
    target: np.ndarray
    gain: np.ndarray
    remaining: np.ndarray
    step: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    elapsed, state.step[0] = step - state.step[0], step
    for resource in state.limited:
        used = state.remaining[resource] - offer.remaining[resource]
        state.remaining[resource] = offer.remaining[resource]
        move = state.gain[resource] * (used - state.target[resource] * elapsed)
        state.prices[resource] = max(state.prices[resource] + move, 0.0)
    best, highest = -1, 0.0
    for resource in range(len(state.revenue)):
        rate = state.tally.rates[type_index, resource]
        use = 1.0 if state.impressions[resource] else rate
        margin = state.revenue[resource] * rate - state.prices[resource] * use
        if margin > highest and offer.available[resource]:
            best, highest = resource, margin
    return offer_one(offer, best)


@learns(State)
def _learn(state: State, step: int, type_index: int, resource: int, click: bool) -> None:
    record(state.tally, type_index, resource, click)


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
        tally, capacity = Tally.from_candidates(problem), problem.capacity
        unit_revenue = problem.revenue * np.where(problem.impressions, tally.rates.mean(axis=0), 1)
        return State(
            tally=tally,
            revenue=problem.revenue.copy(),
            impressions=problem.impressions.copy(),
            limited=np.flatnonzero(np.isfinite(capacity)),
            prices=np.zeros(len(capacity)),
            target=capacity / problem.horizon,
            gain=self.gain * unit_revenue / np.sqrt(np.maximum(capacity, 1.0)),
            remaining=capacity.copy(),
            step=np.array([0]),
        )
