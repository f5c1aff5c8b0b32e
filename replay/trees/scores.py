"""Doubly robust scores: what each resource would have brought on each row of the history."""

from dataclasses import dataclass

import numpy as np

from replay.estimate.inference.verdicts import has_losses
from replay.estimate.outcomes.choice import Contest
from replay.estimate.outcomes.regressors import Examples
from replay.estimate.resampling import FOLDS
from replay.logs.store.stream import Rows
from replay.theta.history import History, read_history
from replay.theta.vectors import Vectoriser
from ulwe import Problem

_MOST_CELLS = 8_000_000


@dataclass(frozen=True)
class Scores:
    """Arrays have shape (rows, n), but for the ``fold``. A score is 0 where the resource is not
    ``eligible``."""

    history: History
    fold: np.ndarray
    eligible: np.ndarray
    clicks: np.ndarray
    rewards: np.ndarray

    @classmethod
    def of(cls, log: Rows, stop: int, scored: np.ndarray | None, seed: int) -> "Scores":
        rng, count = np.random.default_rng(seed), len(log.resources)
        vectoriser = Vectoriser.learn(log, stop)
        history = read_history(log, stop, scored, rng)[0]
        history = history.at_most(_MOST_CELLS // max(count, vectoriser.size), rng)
        user = np.arange(len(history)) if history.user is None else history.user
        fold = rng.permutation(user.max() + 1)[user] % FOLDS
        eligible = np.ones((len(history), count), bool)
        if log.eligibility is not None:
            eligible = log.eligibility[history.pattern]
        vectors = vectoriser.encode(history.features).reshape(len(history), vectoriser.size)
        clicks = rewards = _doubly_robust(history, history.click, vectors, fold, count)
        if history.reward is not None:
            rewards = _doubly_robust(history, history.reward, vectors, fold, count)
        return cls(history, fold, eligible, clicks * eligible, rewards * eligible)

    def gains(self, problem: Problem) -> np.ndarray:
        """The profit that each offer adds to making none."""
        profits = self.rewards * problem.revenue - self.clicks * problem.click_cost
        profits -= self.eligible * problem.offer_cost
        reward = self.history.reward
        extremes = None if reward is None else (reward.min(), reward.max())
        nothing = np.zeros((1, 1))
        if problem.default is not None:
            nothing = profits[:, [problem.default_index]]
        elif has_losses(problem, extremes):
            # Turning a customer away escapes a loss on paper only, so it counts as the worst one.
            costs = problem.offer_cost + problem.click_cost
            nothing += (np.outer(extremes or (0, 1), problem.revenue) - costs).min()
        return (profits - nothing) * self.eligible


def _doubly_robust(
    history: History, outcome: np.ndarray, vectors: np.ndarray, fold: np.ndarray, count: int
) -> np.ndarray:
    """A cross-fitted model's prediction, corrected on the logged resource."""
    binary, weight, resource = outcome is history.click, history.weight, history.resource
    centre, scale = (0.0, 1.0) if binary else (outcome.mean(), outcome.std() or 1.0)
    unit = weight[outcome == 1].mean() if binary and outcome.any() else weight.mean()
    types = np.zeros(len(fold), np.uint8)
    rows = Examples(vectors, types, resource, (outcome - centre) / scale, weight / unit, fold)
    contest = Contest(rows, 1, count, binary)
    model = contest.winner("auto") if vectors.size else None
    scores = np.zeros((len(fold), count))
    for number in np.unique(fold):
        own = fold == number
        if model is None:
            sums, sizes = (
                np.bincount(resource, x * ~own, count) for x in (weight * outcome, weight)
            )
            scores[own] = (sums + unit * sums.sum() / max(sizes.sum(), unit)) / (sizes + unit)
            continue
        for each in range(count):
            inputs = vectors[own], types[own], np.full(own.sum(), each)
            scores[own, each] = centre + scale * contest.fit(model, number)(*inputs)
    logged = np.arange(len(fold)), resource
    scores[logged] += (outcome - scores[logged]) / history.propensity
    return scores
