from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ulwe._kernels import Record, kernel
from ulwe.beliefs.tally import Tally
from ulwe.cloning import seeded_clone
from ulwe.planning.allocator import Allocator, expect_reward, most_profitable
from ulwe.planning.candidates import gather
from ulwe.planning.prices import Duals
from ulwe.planning.worth import Worth, learn_amounts
from ulwe.problem import Problem
from ulwe.runtime.compiled import CompiledPolicy, chooses, learns, require
from ulwe.runtime.offer import REPLAN, Lesson, Offer, offer_evenly, offer_mostly, row_of, vector_of

_MODELS = ("ridge", "logistic", "trees")
_AHEAD = 8_192
_MOST_CELLS = 20_000_000
# A resource is fitted once it has this many lessons, and until then offered as one of the best.
_FEWEST = 10
# What is predicted, and kept of each lesson.
_RATE, _REWARD = range(2)


class State(Record):
    """
    Attributes:
        predicted: The click rates and rewards, shape (rows, 2, n), for the positions from ``first``
            up to ``stop``. A reward that is NaN follows from the rate.
        vectors, resources, outcomes: A ring of the latest lessons.
        lessons, fitted: The lessons so far, and those at the last fit.
        due: The step from which to fit again.
        interval: The steps, or the lessons, from one fit to the next.
    """

    worth: Worth
    allocator: Allocator
    epsilon: float
    predicted: np.ndarray
    first: np.ndarray
    stop: np.ndarray
    vectors: np.ndarray
    resources: np.ndarray
    outcomes: np.ndarray
    lessons: np.ndarray
    fitted: np.ndarray
    due: np.ndarray
    interval: int


@kernel
def _is_due(state: State, step: int, offer: Offer) -> bool:
    """A server's steps follow the clock, so in a rush the lessons run ahead of them."""
    news = state.lessons[0] - state.fitted[0]
    return news > 0 and (offer.update[0] >= 0 or step >= state.due[0] or news >= state.interval)


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    position, worth = offer.position[0], state.worth
    if _is_due(state, step, offer) or not state.first[0] <= position < state.stop[0]:
        return REPLAN
    if state.fitted[0] == 0:
        return offer_evenly(offer, 1.0)
    predicted, candidates = state.predicted[position - state.first[0]], state.allocator.candidates
    for place in range(gather(candidates, offer.stock)):
        resource = candidates.resource[place]
        rate, reward = predicted[_RATE, resource], predicted[_REWARD, resource]
        if np.isnan(reward):
            means = worth.rewards[type_index, resource]
            reward = means[0] + rate * (means[1] - means[0])
        expect_reward(candidates, place, worth, type_index, rate, reward)
    best = most_profitable(state.allocator, worth, type_index, offer, step)
    return offer_mostly(offer, best, state.epsilon)


@learns(State)
def _learn(state: State, lesson: Lesson) -> None:
    vector = vector_of(lesson.offer, lesson.position)
    slot, click = state.lessons[0] % len(state.outcomes), 1.0 if lesson.click else 0.0
    for index in range(len(vector)):
        state.vectors[slot, index] = vector[index]
    state.resources[slot] = lesson.resource
    state.outcomes[slot, _RATE] = click
    state.outcomes[slot, _REWARD] = click if np.isnan(lesson.reward) else lesson.reward
    state.lessons[0] += 1
    learn_amounts(state.worth, lesson)


class _Ridge:
    """What scikit-learn's ``Ridge(alpha=10)`` finds. Its checks take longer than the fit."""

    def fit(self, vectors: np.ndarray, targets: np.ndarray) -> None:
        shares = np.full(len(vectors), 1 / len(vectors))
        centre = shares @ vectors
        centred = vectors - centre
        squares = centred.T @ centred + 10.0 * np.eye(len(centre))
        self._weights = np.linalg.solve(squares, centred.T @ targets)
        self._intercept = shares @ targets - centre @ self._weights

    def predict(self, vectors: np.ndarray) -> np.ndarray:
        return vectors @ self._weights + self._intercept


@dataclass
class Retrain(CompiledPolicy):
    """Fits a scikit-learn model for each resource at every update, offers the best, and explores a
    little. Starts from nothing, and paces limits by their prices.

    Args:
        model: ridge, logistic or trees. In Python, also a scikit-learn regressor or classifier.
        epsilon: The probability that is spread evenly over the available resources.
        refits: How often per horizon it is fitted if outcomes come one by one.
    """

    model: Any = field(default="ridge", metadata={"kind": str})
    epsilon: float = 0.05
    refits: int = 10
    reads_vectors, holds_gil, foresees_by_context = True, True, True

    def __post_init__(self) -> None:
        require("epsilon", self.epsilon, 0, 1)
        require("refits", self.refits, 1)
        if isinstance(self.model, str):
            if self.model not in _MODELS:
                raise ValueError(f"model is {self.model}. It must be one of {', '.join(_MODELS)}")
        elif missing := [name for name in ("fit", "predict") if not hasattr(self.model, name)]:
            raise ValueError(
                f"the model has no {' or '.join(missing)} method. Give a scikit-learn regressor or "
                "classifier"
            )

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        worth, size = Worth.of(problem, by_context=True), max(problem.vector_size, 1)
        kept = min(problem.horizon, _MOST_CELLS // size)
        interval = -(-problem.horizon // self.refits)
        self._fitted: list[Any] = [None] * len(problem.resources)
        self._seed, self._usual = int(rng.integers(2**31)), np.zeros((2, len(problem.resources)))
        return State(
            worth=worth,
            allocator=Allocator.of(
                problem, Duals.of(problem, worth, Tally.from_candidates(problem, worth).rates)
            ),
            epsilon=float(self.epsilon),
            predicted=np.zeros((_AHEAD, 2, len(problem.resources))),
            first=np.array([0]),
            stop=np.array([0]),
            vectors=np.zeros((kept, size), np.float32),
            resources=np.zeros(kept, np.int32),
            outcomes=np.zeros((kept, 2)),
            lessons=np.array([0]),
            fitted=np.array([0]),
            due=np.array([interval]),
            interval=interval,
        )

    def replan(self, step: int, offer: Offer) -> None:
        import sklearn

        state, position, batched = self.state, offer.position[0], offer.update[0] >= 0
        with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
            if _is_due(state, step, offer):
                self._fit(state.lessons[0])
                state.fitted[0], state.due[0] = state.lessons[0], step + state.interval
            ahead = offer.update[0] - position if batched else state.due[0] - step
            vectors = offer.vectors[row_of(offer, position) :][: min(max(ahead, 1), _AHEAD)]
            if not self.problem.vector_size:
                vectors = np.zeros((min(max(ahead, 1), _AHEAD), 1))
            self._predict(vectors, state.predicted[: len(vectors)])
        state.first[0], state.stop[0] = position, position + len(vectors)

    def resume(self) -> None:
        self._fit(self.state.fitted[0])

    def _fit(self, lessons: int) -> None:
        state = self.state
        resources = state.resources[:lessons]
        self._fitted, self._usual = [None] * len(self._fitted), np.full(self._usual.shape, np.nan)
        for resource in range(len(self._fitted)):
            rows = np.flatnonzero(resources == resource)
            if len(rows) < _FEWEST:
                continue
            model, targets = self._new_model(), state.outcomes.take(rows, axis=0)
            self._usual[:, resource] = targets.mean(axis=0)
            if hasattr(model, "predict_proba"):
                targets = targets[:, _RATE].astype(int)
            elif self.model != "ridge":
                targets = targets[:, _REWARD]
            if any(np.ptp(column) for column in np.atleast_2d(targets.T)):
                model.fit(state.vectors.take(rows, axis=0), targets)
                self._fitted[resource] = model
        known = ~np.isnan(self._usual[_RATE])
        self._usual[:, ~known] = self._usual[:, known].max(axis=1, initial=0.0)[:, None]

    def _predict(self, vectors: np.ndarray, predicted: np.ndarray) -> None:
        """A regressor other than ridge gives the reward alone, and a classifier the rate alone."""
        predicted[:] = self._usual
        for resource, model in enumerate(self._fitted):
            if hasattr(model, "predict_proba"):
                predicted[:, _RATE, resource] = model.predict_proba(vectors)[:, 1]
                predicted[:, _REWARD, resource] = np.nan
            elif model is not None:
                first = _RATE if self.model == "ridge" else _REWARD
                predicted[:, first:, resource] = np.reshape(
                    model.predict(vectors), (len(vectors), -1)
                )
        if (self.problem.rewards == [0, 1]).all():
            predicted[:, _RATE] = np.where(
                np.isnan(predicted[:, _REWARD]), predicted[:, _RATE], predicted[:, _REWARD]
            )
        predicted[:, _RATE] = predicted[:, _RATE].clip(1e-9, 1)

    def _new_model(self) -> Any:
        from sklearn import ensemble, linear_model

        if self.model == "ridge":
            return _Ridge()
        if self.model == "logistic":
            return linear_model.LogisticRegression(solver="newton-cholesky")
        if self.model == "trees":
            return ensemble.HistGradientBoostingRegressor(max_iter=50, random_state=self._seed)
        return seeded_clone(self.model, self._seed)
