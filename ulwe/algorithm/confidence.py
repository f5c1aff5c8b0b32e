"""The confidence sets Ω_i: which candidates are still alive, and the rules that remove them."""

import math

import numpy as np

from ulwe._kernels.compiling import kernel
from ulwe._kernels.records import Record
from ulwe.limits import NEVER


class Confidence(Record):
    """Shapes use L types, n resources and K candidates.

    Attributes:
        rates: f, shape (L, n, K).
        log_probability: log P(outcome), shape (L, n, 2, K); the outcome is 1 for a click.
        swing: The most that an outcome can move one candidate against another, (L, n, 2).
        log_likelihood: Of the outcomes so far; -inf once removed; shape (n, K).
        slack: How much more swing it would take before a candidate could go, shape (n,).
        removed_at: The step at which a candidate went, or NEVER; shape (n, K).
        wanted: 1 where a click adds to the profit and -1 where it takes away, shape (L, n).
        optimistic: f̄, the most profitable rate among the survivors, shape (L, n).
        optimist: θ̄, the candidate that gives f̄, shape (L, n).
        surprise: Σ (f(θ̄) − click) over the steps at which θ̄ was the optimist, (n, K).
        dissent: Σ (f(θ̄) − f(θ)) over the same steps, shape (n, K, K).
        printed: Whether to use the paper's rules, and not the likelihood ratio.
        level: log(1 / β) under the paper's rules, and otherwise log(K n / δ).
    """

    rates: np.ndarray
    log_probability: np.ndarray
    swing: np.ndarray
    log_likelihood: np.ndarray
    slack: np.ndarray
    removed_at: np.ndarray
    wanted: np.ndarray
    optimistic: np.ndarray
    optimist: np.ndarray
    surprise: np.ndarray
    dissent: np.ndarray
    printed: bool
    level: float

    @classmethod
    def of(cls, rates: np.ndarray, wanted: np.ndarray, printed: bool, level: float) -> "Confidence":
        _, resources, candidates = rates.shape
        bounded = np.clip(rates, 1e-12, 1 - 1e-12)
        log_probability = np.stack([np.log1p(-bounded), np.log(bounded)], axis=2)
        optimist = (rates * wanted[..., None]).argmax(axis=2)
        return cls(
            rates=rates.copy(),
            log_probability=log_probability,
            swing=np.ptp(log_probability, axis=3),
            log_likelihood=np.zeros((resources, candidates)),
            slack=np.full(resources, level),
            removed_at=np.full((resources, candidates), NEVER),
            wanted=wanted,
            optimistic=np.take_along_axis(rates, optimist[..., None], 2)[..., 0].copy(),
            optimist=optimist,
            surprise=np.zeros((resources, candidates)),
            dissent=np.zeros((resources, candidates, candidates if printed else 0)),
            printed=printed,
            level=level,
        )

    def joint(self) -> np.ndarray:
        """The click rates of the distinct joint candidates, shape (at most K, L, n).

        The k-th takes every resource's k-th candidate, or its likeliest survivor in place of one
        that was removed.
        """
        own = np.arange(self.rates.shape[2])
        likeliest = self.log_likelihood.argmax(axis=1, keepdims=True)
        chosen = np.unique(np.where(self.removed_at == NEVER, own, likeliest).T, axis=0)
        return self.rates[:, np.arange(self.rates.shape[1]), chosen].transpose(1, 0, 2)


@kernel
def observe(sets: Confidence, step: int, type_index: int, resource: int, click: bool) -> bool:
    """Record an outcome, apply the removal rules, and say whether a candidate went."""
    outcome = 1 if click else 0
    for candidate in range(sets.rates.shape[2]):
        probability = sets.log_probability[type_index, resource, outcome, candidate]
        sets.log_likelihood[resource, candidate] += probability
    if sets.printed:
        removed = _remove_as_printed(sets, step, type_index, resource, outcome)
    else:
        sets.slack[resource] -= sets.swing[type_index, resource, outcome]
        removed = sets.slack[resource] < 1e-9 and _remove_unlikely(sets, step, resource)
    if removed:
        _find_optimists(sets, resource)
    return removed


@kernel
def _remove_unlikely(sets: Confidence, step: int, resource: int) -> bool:
    """Remove candidates whose log likelihood ratio against the best is above the level."""
    best, widest, removed = -np.inf, 0.0, False
    for candidate in range(sets.rates.shape[2]):
        best = max(best, sets.log_likelihood[resource, candidate])
    for candidate in range(sets.rates.shape[2]):
        if sets.removed_at[resource, candidate] == NEVER:
            ratio = best - sets.log_likelihood[resource, candidate]
            if ratio > sets.level:
                _remove(sets, step, resource, candidate)
                removed = True
            else:
                widest = max(widest, ratio)
    sets.slack[resource] = sets.level - widest
    return removed


@kernel
def _remove_as_printed(
    sets: Confidence, step: int, type_index: int, resource: int, outcome: int
) -> bool:
    """Remove θ̄ if its surprise, or its dissent from a survivor, passes √(t log(2t / β))."""
    optimist, rate = sets.optimist[type_index, resource], sets.optimistic[type_index, resource]
    sets.surprise[resource, optimist] += rate - outcome
    worst, survivors = abs(sets.surprise[resource, optimist]), 0
    for other in range(sets.rates.shape[2]):
        if sets.removed_at[resource, other] == NEVER:
            sets.dissent[resource, optimist, other] += (
                rate - sets.rates[type_index, resource, other]
            )
            worst = max(worst, abs(sets.dissent[resource, optimist, other]))
            survivors += 1
    t = step + 1
    if survivors == 1 or worst <= math.sqrt(t * (math.log(2 * t) + sets.level)):
        return False
    _remove(sets, step, resource, optimist)
    return True


@kernel
def _remove(sets: Confidence, step: int, resource: int, candidate: int) -> None:
    sets.removed_at[resource, candidate] = step
    sets.log_likelihood[resource, candidate] = -np.inf


@kernel
def _find_optimists(sets: Confidence, resource: int) -> None:
    for type_index in range(sets.rates.shape[0]):
        highest = -2.0
        for candidate in range(sets.rates.shape[2]):
            rate = sets.rates[type_index, resource, candidate]
            score = rate * sets.wanted[type_index, resource]
            if score > highest and sets.removed_at[resource, candidate] == NEVER:
                highest = score
                sets.optimist[type_index, resource] = candidate
                sets.optimistic[type_index, resource] = rate
