import math
from dataclasses import dataclass

import numpy as np

from ulwe._kernels import Record
from ulwe.beliefs.gaussian import Beliefs, mean_of, meet, observe, project, variance_of
from ulwe.beliefs.logistic import sigmoid
from ulwe.beliefs.tally import Tally
from ulwe.planning.allocator import Allocator, expect, most_profitable
from ulwe.planning.candidates import gather
from ulwe.planning.prices import Duals
from ulwe.planning.worth import Worth, learn_amounts
from ulwe.problem import Problem
from ulwe.runtime.compiled import CompiledPolicy, chooses, learns, require
from ulwe.runtime.offer import Lesson, Offer, offer_one, vector_of

# How much the features may matter: the prior standard deviation of each one's weight, in each of
# the models that are kept side by side.
_SCALES = np.array([0.03, 0.2, 0.8, 3.0])
_DRAWS = 4099


class State(Record):
    """Shapes use M models, n resources and L types.

    Attributes:
        offsets: The log odds that Θ expects, shape (L, n).
        beliefs: For each model and resource, about the weights of the vector and of the types.
        evidence: Each model's log likelihood, from predictions made before each lesson, shape (M,).
        draws: Normal numbers, already scaled, that are gone through in a cycle.
    """

    worth: Worth
    allocator: Allocator
    offsets: np.ndarray
    beliefs: Beliefs
    evidence: np.ndarray
    draws: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    beliefs, worth, candidates = state.beliefs, state.worth, state.allocator.candidates
    model, count = 0, state.offsets.shape[1]
    meet(beliefs, vector_of(offer, offer.position[0]), type_index)
    for other in range(len(state.evidence)):
        model = other if state.evidence[other] > state.evidence[model] else model
    project(beliefs, model * count, count)
    for place in range(gather(candidates, offer.stock)):
        resource = candidates.resource[place]
        odds = state.offsets[type_index, resource] + mean_of(beliefs, model * count + resource, 0)
        if offer.stock.available[resource]:
            variance = variance_of(beliefs, model * count + resource)
            odds += state.draws[(step * count + resource) % _DRAWS] * math.sqrt(variance)
        expect(candidates, place, worth, type_index, sigmoid(odds))
    return offer_one(offer, most_profitable(state.allocator, worth, type_index, offer, step))


@learns(State)
def _learn(state: State, lesson: Lesson) -> None:
    """One step of Newton's method for each model, as in an extended Kalman filter."""
    vector = vector_of(lesson.offer, lesson.position)
    beliefs, click = state.beliefs, 1.0 if lesson.click else 0.0
    meet(beliefs, vector, lesson.type)
    for model in range(len(state.evidence)):
        belief = model * state.offsets.shape[1] + lesson.resource
        project(beliefs, belief, 1)
        odds = state.offsets[lesson.type, lesson.resource] + mean_of(beliefs, belief, 0)
        variance = variance_of(beliefs, belief)
        # The belief's own width flattens the curve (MacKay, 1992).
        flat = 1 / math.sqrt(1 + math.pi * variance / 8)
        rate = sigmoid(flat * odds)
        state.evidence[model] += math.log(rate if lesson.click else 1 - rate)
        curvature = flat**2 * rate * (1 - rate)
        size = 1 / (1 + curvature * variance)
        observe(beliefs, belief, size * curvature, (size * flat * (click - rate), 0.0))
    learn_amounts(state.worth, lesson)


@dataclass
class LogisticThompson(CompiledPolicy):
    """Posterior sampling from a logistic model of the features. Starts from Θ, finds out how much
    the features matter, and paces limits by their prices.

    After Chapelle and Li (2011), with a full covariance. The size of rewards is learnt by type.

    Args:
        spread: Scales the posterior's standard deviation; lower explores less.
    """

    spread: float = 0.4
    reads_vectors, foresees_by_context = True, True

    def __post_init__(self) -> None:
        require("spread", self.spread, 0, 10)

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        worth, (types, count) = Worth.of(problem, 1.0, by_context=True), problem.eligible.shape
        offsets, unsure = np.full((types, count), -1.0), np.full((types, count), 4.0)
        tally = Tally.from_candidates(problem, worth)
        if problem.candidates is not None:
            rates = tally.rates.clip(1e-6, 1 - 1e-6)
            unsure = np.minimum(1 / (tally.offers * rates * (1 - rates)), unsure)
            offsets = np.log(rates / (1 - rates))
        size = problem.vector_size + types
        variances = np.tile(_SCALES[:, None, None] ** 2, (1, count, size))
        variances[..., problem.vector_size :] += unsure.T
        return State(
            worth=worth,
            allocator=Allocator.of(problem, Duals.of(problem, worth, tally.rates)),
            offsets=offsets,
            beliefs=Beliefs.of(
                variances.reshape(-1, size), np.zeros((len(_SCALES) * count, 2, size))
            ),
            evidence=np.zeros(len(_SCALES)),
            draws=self.spread * rng.normal(size=_DRAWS),
        )
