"""A ``Model`` of clicks in a running policy: each arrival's rates, and learning from its click."""

import math
from dataclasses import replace

import numpy as np

from ulwe._kernels import Record, kernel
from ulwe._kernels.lanes import add_product, aligned_zeros, load, repeat, store, sum_of
from ulwe.beliefs.model import Model
from ulwe.beliefs.polynomial import LANES, Terms, dense_count, expand, whole_lanes

_BLOCK = 4 * LANES
# Clicks carry most of the information. Past this many lessons, those without a click are sampled
# down to so many for each click, but one in ten at the least.
_ALL_LESSONS, _MISSES_PER_CLICK, _MOST_WEIGHT = 100_000, 3, 10
_LESSONS, _CLICKS, _UNLEARNT = range(3)


class Logistic(Record):
    """A model's arrays, with zeros after each row so that whole lanes can be read.

    Attributes:
        joint: J, the number of each resource's weights that are correlated.
        x, direction: Room for a lesson's first J terms, and for the covariance times them.
        offsets: What is added to each resource's log odds for the current arrival, shape (n,).
        counts: The lessons, the clicks, and the misses since the last one that was learnt from.
    """

    terms: Terms
    means: np.ndarray
    variances: np.ndarray
    covariance: np.ndarray
    joint: int
    x: np.ndarray
    direction: np.ndarray
    offsets: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, model: Model) -> "Logistic":
        joint = model.covariance.shape[-1]
        filled = whole_lanes(joint)
        shape = model.resources + 1, whole_lanes(model.polynomial.size)
        logistic = cls(
            terms=Terms.of(model.polynomial),
            means=aligned_zeros(*shape),
            variances=aligned_zeros(*shape),
            covariance=aligned_zeros(model.resources, joint, filled),
            joint=joint,
            x=aligned_zeros(filled),
            direction=aligned_zeros(filled),
            offsets=np.zeros(model.resources),
            counts=np.zeros(3),
        )
        logistic.believe(model)
        return logistic

    def believe(self, model: Model) -> None:
        size = model.polynomial.size
        self.means[:, :size], self.variances[:, :size] = model.means, model.variances
        self.covariance[..., : self.joint] = model.covariance

    def as_model(self, earlier: Model) -> Model:
        """What has become of the ``earlier`` model. The arrays are views."""
        size = earlier.polynomial.size
        means, variances = self.means[:, :size], self.variances[:, :size]
        covariance = self.covariance[..., : self.joint]
        return replace(earlier, means=means, variances=variances, covariance=covariance)

    def let_wander(self, variance: float) -> None:
        """Each resource's log odds may have moved by this much, for all customers alike."""
        self.covariance[:, 0, 0] += variance
        self.variances[:-1, 0] += variance


@kernel
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    """Over the length of ``first``, which is in whole lanes. Long stretches are taken four lanes at
    a time, so that no sum waits for the one before."""
    score, done = 0.0, len(first) // _BLOCK * _BLOCK
    if done:
        block = repeat(0.0, _BLOCK)
        for start in range(0, done, _BLOCK):
            block = add_product(block, load(first, start, _BLOCK), load(second, start, _BLOCK))
        score = sum_of(block)
    total = repeat(0.0, LANES)
    for start in range(done, len(first), LANES):
        total = add_product(total, load(first, start, LANES), load(second, start, LANES))
    return score + sum_of(total)


@kernel
def _add_multiple(target: np.ndarray, times: float, source: np.ndarray) -> None:
    """target += times × source, over the length of ``source``, which is in whole lanes."""
    factor = repeat(times, LANES)
    for start in range(0, len(source), LANES):
        total = add_product(load(target, start, LANES), factor, load(source, start, LANES))
        store(target, start, total)


@kernel
def _score(terms: Terms, weights: np.ndarray) -> float:
    score = _dot(terms.dense, weights)
    for family in range(len(terms.values)):
        score += terms.values[family] * weights[terms.terms[family]]
    return score


@kernel
def _variance(terms: Terms, variances: np.ndarray, dense: int) -> float:
    """Of a score, as if all the weights were independent. It leaves out the dense terms past the
    first ``dense``, which is in whole lanes."""
    total, zeros = repeat(0.0, LANES), repeat(0.0, LANES)
    for start in range(0, dense, LANES):
        x = load(terms.dense, start, LANES)
        total = add_product(total, add_product(zeros, x, x), load(variances, start, LANES))
    variance = sum_of(total)
    for family in range(len(terms.values)):
        variance += terms.values[family] ** 2 * variances[terms.terms[family]]
    return variance


@kernel
def sigmoid(odds: float) -> float:
    return 1 / (1 + math.exp(-min(max(odds, -30.0), 30.0)))


@kernel
def predict(logistic: Logistic, context: np.ndarray, rates: np.ndarray) -> None:
    """Write each resource's click rate for this context."""
    expand(logistic.terms, context)
    shared = _score(logistic.terms, logistic.means[len(rates)])
    for resource in range(len(rates)):
        own = _score(logistic.terms, logistic.means[resource])
        rates[resource] = sigmoid(shared + own + logistic.offsets[resource])


@kernel
def error_of_rate(logistic: Logistic, resource: int, rate: float) -> float:
    """The standard error that a resource's own weights give the ``rate`` that was just predicted.
    Where numbers have too many products for those to be joint, it leaves them out."""
    dense = min(len(logistic.terms.dense), len(logistic.x))
    variance = _variance(logistic.terms, logistic.variances[resource], dense)
    return rate * (1 - rate) * math.sqrt(variance)


@kernel
def learn_click(logistic: Logistic, context: np.ndarray, resource: int, click: bool) -> None:
    """One step of Newton's method on the posterior, as in an extended Kalman filter."""
    weight = _weight_of_lesson(logistic.counts, click)
    if not weight:
        return
    terms, shared, joint = logistic.terms, len(logistic.covariance), logistic.joint
    expand(terms, context)
    odds = _score(terms, logistic.means[shared]) + _score(terms, logistic.means[resource])
    variance = _variance(terms, logistic.variances[shared], len(terms.dense))
    variance += _project(logistic, resource)
    rate = sigmoid(odds + logistic.offsets[resource])
    curvature = rate * (1 - rate)
    size = weight / (1 + weight * curvature * variance)
    move, narrowing = size * ((1.0 if click else 0.0) - rate), size * curvature

    _update_each(terms, logistic.means[shared], logistic.variances[shared], 0, move, narrowing)
    means, variances = logistic.means[resource], logistic.variances[resource]
    _update_each(terms, means, variances, joint, move, narrowing)
    _add_multiple(means, move, logistic.direction)
    for row in range(joint):
        covariances = logistic.covariance[resource, row]
        _add_multiple(covariances, -narrowing * logistic.direction[row], logistic.direction)
        variances[row] = covariances[row]


@kernel
def _weight_of_lesson(counts: np.ndarray, click: bool) -> float:
    """Count a lesson, and return how many it stands for. That is 0 if it is passed over."""
    counts[_LESSONS] += 1
    if click:
        counts[_CLICKS] += 1
        return 1.0
    counts[_UNLEARNT] += 1
    weight, misses = counts[_UNLEARNT], counts[_LESSONS] - counts[_CLICKS]
    waits = (weight + 0.5) * _MISSES_PER_CLICK * counts[_CLICKS] < misses
    if waits and counts[_LESSONS] > _ALL_LESSONS and weight < _MOST_WEIGHT:
        return 0.0
    counts[_UNLEARNT] = 0
    return weight


@kernel
def _project(logistic: Logistic, resource: int) -> float:
    """Set ``direction``, and return the variance that the resource's own weights give the score."""
    terms, x, joint = logistic.terms, logistic.x, logistic.joint
    variances, dense = logistic.variances[resource], dense_count(logistic.terms)
    for term in range(len(x)):
        x[term], logistic.direction[term] = terms.dense[term] if term < min(dense, joint) else 0, 0
    for family in range(len(terms.values)):
        if terms.terms[family] < joint:
            x[terms.terms[family]] = terms.values[family]
    independent = _variance(terms, variances, len(terms.dense))
    for term in range(joint):
        if x[term] != 0:
            _add_multiple(logistic.direction, x[term], logistic.covariance[resource, term])
            independent -= x[term] ** 2 * variances[term]
    return max(independent, 0.0) + _dot(x, logistic.direction)


@kernel
def _update_each(
    terms: Terms,
    means: np.ndarray,
    variances: np.ndarray,
    first: int,
    move: float,
    narrowing: float,
) -> None:
    """Move and narrow the weights from the ``first`` on, which are independent."""
    for term in range(first, min(whole_lanes(first), dense_count(terms))):
        _update_one(means, variances, term, terms.dense[term], move, narrowing)
    zeros, moves, narrowings = repeat(0.0, LANES), repeat(move, LANES), repeat(-narrowing, LANES)
    for start in range(whole_lanes(first), len(terms.dense), LANES):  # the same, a lane at a time
        before = load(variances, start, LANES)
        steps = add_product(zeros, before, load(terms.dense, start, LANES))
        store(means, start, add_product(load(means, start, LANES), moves, steps))
        store(variances, start, add_product(before, add_product(zeros, narrowings, steps), steps))
    for family in range(len(terms.values)):
        if terms.terms[family] >= first:
            _update_one(
                means, variances, terms.terms[family], terms.values[family], move, narrowing
            )


@kernel
def _update_one(
    means: np.ndarray, variances: np.ndarray, term: int, x: float, move: float, narrowing: float
) -> None:
    step = variances[term] * x
    means[term] += move * step
    variances[term] -= narrowing * step * step
