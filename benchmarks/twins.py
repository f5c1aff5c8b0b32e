"""The same learners written another way, to time the product against."""

from typing import Any

import numpy as np


def numpy_linucb(vectors: np.ndarray, rates: np.ndarray, rng: np.random.Generator) -> float:
    """Disjoint LinUCB, with all resources in one array. It earns clicks drawn from ``rates``."""
    count, size, earned = rates.shape[1], vectors.shape[1] + 1, 0.0
    inverse, weights = np.tile(np.eye(size), (count, 1, 1)), np.zeros((count, size))
    rows = np.column_stack([vectors, np.ones(len(vectors))])
    for x, rate, luck in zip(rows, rates, rng.random(len(rows)), strict=True):
        products, means = inverse @ x, weights @ x
        variances = products @ x
        best = (means + 0.2 * np.sqrt(variances)).argmax()
        click, gain = float(luck < rate[best]), products[best] / (1 + variances[best])
        weights[best] += gain * (click - means[best])
        inverse[best] -= np.outer(gain, products[best])
        earned += click
    return earned


class _Ridges:
    """A ridge regression for each resource, solved when there are new lessons."""

    def start(self, problem: Any, rng: np.random.Generator) -> None:
        count, size = len(problem.resources), problem.vector_size
        self.squares, self.sums = np.tile(np.eye(size), (count, 1, 1)), np.zeros((count, size, 1))
        self.offers, self.weights = 0.9 * np.eye(count) + 0.1 / count, None

    def answer(self, vectors: np.ndarray) -> np.ndarray:
        if self.weights is None:
            self.weights = np.linalg.solve(self.squares, self.sums)[..., 0].T
        return self.offers[(vectors @ self.weights).argmax(axis=-1)]


class RowByRow(_Ridges):
    def choose(self, arrival: Any) -> np.ndarray:
        return self.answer(arrival.vector)

    def learn(self, arrival: Any, resource: int, click: bool) -> None:
        self.squares[resource] += np.outer(arrival.vector, arrival.vector)
        if click:
            self.sums[resource, :, 0] += arrival.vector
        self.weights = None


class InBatches(_Ridges):
    def choose_many(self, arrivals: Any) -> np.ndarray:
        return self.answer(arrivals.vector)

    def learn_many(self, arrivals: Any, resources: Any, clicks: Any, rewards: Any) -> None:
        for resource in range(len(self.offers)):
            vectors = arrivals.vector[own := resources == resource]
            self.squares[resource] += vectors.T @ vectors
            self.sums[resource, :, 0] += clicks[own] @ vectors
        self.weights = None
