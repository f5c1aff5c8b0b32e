"""The confidence sets Ω_i: which of Θ's candidates survive, and the most hopeful of them."""

import numpy as np

from ulwe._kernels import Record, kernel, rare_kernel
from ulwe.limits import NEVER
from ulwe.planning.worth import Worth
from ulwe.runtime.offer import Lesson


class ConfidenceSets(Record):
    """Shapes use L types, n resources and K candidates.

    Attributes:
        rates: f, shape (L, n, K).
        log_probability: log P(outcome), shape (L, n, 2, K); the outcome is 1 for a click.
        log_likelihood: Of the outcomes so far; -inf once removed; shape (n, K).
        removed_at: The step at which a candidate was removed, or NEVER; shape (n, K).
        survivors: How many are left, shape (n,).
        wanted: 1 where a click adds to the profit and -1 where it takes away, shape (L, n).
        optimistic: f̄, the most profitable rate among the survivors, shape (L, n).
        optimist: θ̄, the candidate that gives f̄, shape (L, n).
    """

    rates: np.ndarray
    log_probability: np.ndarray
    log_likelihood: np.ndarray
    removed_at: np.ndarray
    survivors: np.ndarray
    wanted: np.ndarray
    optimistic: np.ndarray
    optimist: np.ndarray

    @classmethod
    def of(cls, rates: np.ndarray, worth: Worth) -> "ConfidenceSets":
        _, resources, candidates = rates.shape
        bounded, wanted = np.clip(rates, 1e-12, 1 - 1e-12), np.where(worth.per_click < 0, -1.0, 1.0)
        optimist = (rates * wanted[..., None]).argmax(axis=2)
        return cls(
            rates=rates.copy(),
            log_probability=np.stack([np.log1p(-bounded), np.log(bounded)], axis=2),
            log_likelihood=np.zeros((resources, candidates)),
            removed_at=np.full((resources, candidates), NEVER),
            survivors=np.full(resources, candidates),
            wanted=wanted,
            optimistic=np.take_along_axis(rates, optimist[..., None], 2)[..., 0].copy(),
            optimist=optimist,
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
def record_outcome(sets: ConfidenceSets, lesson: Lesson) -> None:
    terms = sets.log_probability[lesson.type, lesson.resource, 1 if lesson.click else 0]
    for candidate in range(len(terms)):
        sets.log_likelihood[lesson.resource, candidate] += terms[candidate]


@kernel
def survives(sets: ConfidenceSets, resource: int, candidate: int) -> bool:
    return sets.removed_at[resource, candidate] == NEVER


@rare_kernel
def remove(sets: ConfidenceSets, step: int, resource: int, candidate: int) -> None:
    """Take a candidate out of Ω, and find each type's θ̄ among the rest."""
    sets.removed_at[resource, candidate] = step
    sets.log_likelihood[resource, candidate] = -np.inf
    sets.survivors[resource] -= 1
    for type_index in range(len(sets.rates)):
        highest = -2.0
        for other in range(sets.rates.shape[2]):
            rate = sets.rates[type_index, resource, other]
            score = rate * sets.wanted[type_index, resource]
            if score > highest and survives(sets, resource, other):
                highest = score
                sets.optimist[type_index, resource] = other
                sets.optimistic[type_index, resource] = rate
