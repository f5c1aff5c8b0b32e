"""A ``Model`` of clicks in a running policy: each arrival's rates, and learning from its click."""

import math
from dataclasses import replace

import numpy as np

from ulwe._kernels import Record, entry, kernel
from ulwe._kernels.lanes import add_product, aligned_zeros, load, repeat, store, sum_of
from ulwe.beliefs.model import Model, Offsets
from ulwe.beliefs.polynomial import LANES, Terms, dense_count, expand, whole_lanes
from ulwe.beliefs.traits import Traits

_BLOCK = 4 * LANES
# Where one pair in so many is wanted, scoring all in one product saves compiling a kernel.
_WORTH_ALL = 100
# Clicks carry most of the information. Past this many lessons, those without a click are sampled
# down to so many for each click, but one in ten at the least.
_ALL_LESSONS, _MISSES_PER_CLICK, _MOST_WEIGHT = 100_000, 3, 10
_LESSONS, _CLICKS, _UNLEARNT = range(3)


class Slots(Record):
    """``Traits`` for kernels."""

    levels: np.ndarray
    crossed: np.ndarray
    starts: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, traits: Traits) -> "Slots":
        values = np.ascontiguousarray(traits.values, np.float32).view()
        values.flags.writeable = False
        return cls(np.array(traits.levels), np.array(traits.crossed), traits.starts, values)


class Logistic(Record):
    """A model's arrays, with zeros after each row so that whole lanes can be read.

    Attributes:
        joint: J, the number of each row's weights that are correlated.
        x, directions: Room for a lesson's first J terms, and for each slot's covariance times them.
        met: How many arrivals it has met.
        scores, spreads, scored: Each row's score and its variance, and for which arrival. Many
            candidates share an attribute, whose row is then worked out once.
        counts: The lessons, the clicks, and the misses since the last one that was learnt from.
    """

    terms: Terms
    slots: Slots
    means: np.ndarray
    variances: np.ndarray
    covariance: np.ndarray
    offsets: np.ndarray
    offset_variances: np.ndarray
    joint: int
    x: np.ndarray
    directions: np.ndarray
    met: np.ndarray
    scores: np.ndarray
    spreads: np.ndarray
    scored: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, model: Model) -> "Logistic":
        traits, (rows, joint, _) = model.traits, model.covariance.shape
        filled, shape = whole_lanes(joint), (rows + 1, whole_lanes(model.polynomial.size))
        logistic = cls(
            terms=Terms.of(model.polynomial),
            slots=Slots.of(traits),
            means=aligned_zeros(*shape),
            variances=aligned_zeros(*shape),
            covariance=aligned_zeros(rows, joint, filled),
            offsets=np.zeros(len(traits.slot_of_offset)),
            offset_variances=np.zeros(len(traits.slot_of_offset)),
            joint=joint,
            x=aligned_zeros(filled),
            directions=aligned_zeros(len(traits.levels), filled),
            met=np.array([0]),
            scores=np.zeros(rows + 1),
            spreads=np.zeros(rows),
            scored=np.zeros(rows, np.int64),
            counts=np.zeros(3),
        )
        logistic.believe(model)
        return logistic

    def believe(self, model: Model) -> None:
        size = model.polynomial.size
        self.means[:, :size], self.variances[:, :size] = model.means, model.variances
        self.covariance[..., : self.joint] = model.covariance
        self.offsets[:], self.offset_variances[:] = model.offsets

    def as_model(self, earlier: Model) -> Model:
        """What has become of the ``earlier`` model. The arrays are views."""
        size = earlier.polynomial.size
        return replace(
            earlier,
            means=self.means[:, :size],
            variances=self.variances[:, :size],
            covariance=self.covariance[..., : self.joint],
            offsets=Offsets(self.offsets, self.offset_variances),
        )

    def let_wander(self, variance: float) -> None:
        """Each resource's log odds may have moved by this much, for all customers alike. The items
        of a large catalogue each have too few outcomes to follow that, so they move together."""
        if self.slots.crossed[0]:
            named = slice(self.slots.levels[0])
            self.covariance[named, 0, 0] += variance
            self.variances[named, 0] += variance
        else:
            self.variances[-1, 0] += variance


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
def score_of(terms: Terms, weights: np.ndarray) -> float:
    score = _dot(terms.dense, weights)
    for family in range(len(terms.values)):
        score += terms.values[family] * weights[terms.terms[family]]
    return score


@kernel
def variance_of(terms: Terms, variances: np.ndarray, dense: int) -> float:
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
def meet(logistic: Logistic, context: np.ndarray) -> None:
    """Get ready for the offers to an arrival with this context."""
    shared = len(logistic.covariance)
    expand(logistic.terms, context)
    logistic.scores[shared] = score_of(logistic.terms, logistic.means[shared])
    logistic.met[0] += 1


@kernel
def departure(
    slots: Slots, slot: int, resource: int, pairs: np.ndarray, pair: int
) -> tuple[int, float]:
    """``Traits.departures`` for one slot of one offer."""
    own = slots.values.shape[1]
    value = slots.values[resource, slot] if slot < own else pairs[pair, slot - own]
    if not slots.levels[slot]:
        return slots.starts[slot], np.float64(value)
    if 0 <= value < slots.levels[slot]:
        return slots.starts[slot] + int(value), 1.0
    return slots.starts[slot], 0.0


@kernel
def odds_of(
    logistic: Logistic, resource: int, pairs: np.ndarray, pair: int, with_variance: bool
) -> tuple[float, float]:
    """The log odds of an offer to the arrival that was last met, and the variance that its
    departures give them. Where numbers have too many products for those to be joint, the variance
    leaves them out."""
    terms, slots = logistic.terms, logistic.slots
    odds, variance = logistic.scores[len(logistic.covariance)], 0.0
    for slot in range(len(slots.levels)):
        row, scale = departure(slots, slot, resource, pairs, pair)
        if not slots.crossed[slot]:
            odds += scale * logistic.offsets[row]
            variance += scale * scale * logistic.offset_variances[row]
            continue
        if logistic.scored[row] != logistic.met[0]:
            logistic.scored[row] = logistic.met[0]
            logistic.scores[row] = score_of(terms, logistic.means[row])
            if with_variance:
                dense = min(len(terms.dense), len(logistic.x))
                logistic.spreads[row] = variance_of(terms, logistic.variances[row], dense)
        odds += scale * logistic.scores[row]
        variance += scale * scale * logistic.spreads[row]
    return odds, variance


class _Offers(Record):
    """Arrival k has the offers from ``first[k]`` up to ``first[k + 1]``."""

    contexts: np.ndarray
    first: np.ndarray
    resource: np.ndarray
    pairs: np.ndarray
    scores: np.ndarray


@entry
def _score_offers(logistic: Logistic, offers: _Offers) -> None:
    for arrival in range(len(offers.contexts)):
        meet(logistic, offers.contexts[arrival])
        for pair in range(offers.first[arrival], offers.first[arrival + 1]):
            resource = offers.resource[pair]
            offers.scores[pair] = odds_of(logistic, resource, offers.pairs, pair, False)[0]


def scores_of(
    model: Model, contexts: np.ndarray, first: np.ndarray, resource: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    """The log odds of some offers, as in ``_Offers``. ``pairs`` has a row for each."""
    if model.traits.are_names and len(resource) * _WORTH_ALL >= len(contexts) * model.resources:
        scores = model.scores(contexts)
        if len(resource) == scores.size:
            return scores.ravel()
        return scores[np.repeat(np.arange(len(contexts)), np.diff(first)), resource]
    offers = _Offers(
        np.ascontiguousarray(contexts, np.float32),
        np.ascontiguousarray(first, np.int64),
        np.ascontiguousarray(resource, np.int32),
        np.ascontiguousarray(pairs, np.float32),
        np.zeros(len(resource)),
    )
    _score_offers(Logistic.of(model), offers)
    return offers.scores


@kernel
def learn_click(
    logistic: Logistic,
    context: np.ndarray,
    offered: tuple[int, np.ndarray, int],
    given: float,
    click: bool,
) -> None:
    """One step of Newton's method on the posterior, as in an extended Kalman filter. What was
    ``offered`` is as for ``odds_of``, and the ``given`` log odds are added to the model's."""
    weight = _weight_of_lesson(logistic.counts, click)
    if not weight:
        return
    terms, slots, shared = logistic.terms, logistic.slots, len(logistic.covariance)
    resource, pairs, pair = offered
    meet(logistic, context)
    rate = sigmoid(odds_of(logistic, resource, pairs, pair, False)[0] + given)
    variance = variance_of(terms, logistic.variances[shared], len(terms.dense))
    _take_joint_terms(logistic)
    for slot in range(len(slots.levels)):
        row, scale = departure(slots, slot, resource, pairs, pair)
        own = (
            _project(logistic, slot, row) if slots.crossed[slot] else logistic.offset_variances[row]
        )
        variance += scale * scale * own
    curvature = rate * (1 - rate)
    size = weight / (1 + weight * curvature * variance)
    move, narrowing = size * ((1.0 if click else 0.0) - rate), size * curvature
    update_each(terms, logistic.means[shared], logistic.variances[shared], 0, move, narrowing)
    for slot in range(len(slots.levels)):
        row, scale = departure(slots, slot, resource, pairs, pair)
        if slots.crossed[slot]:
            _update_row(logistic, slot, row, scale * move, scale * scale * narrowing)
        else:
            update_one(logistic.offsets, logistic.offset_variances, row, scale, move, narrowing)


@kernel
def _update_row(logistic: Logistic, slot: int, row: int, move: float, narrowing: float) -> None:
    means, variances = logistic.means[row], logistic.variances[row]
    direction = logistic.directions[slot]
    update_each(logistic.terms, means, variances, logistic.joint, move, narrowing)
    _add_multiple(means, move, direction)
    for term in range(logistic.joint):
        covariances = logistic.covariance[row, term]
        _add_multiple(covariances, -narrowing * direction[term], direction)
        variances[term] = covariances[term]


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
def _take_joint_terms(logistic: Logistic) -> None:
    """Set ``x``."""
    terms, x, joint = logistic.terms, logistic.x, logistic.joint
    for term in range(len(x)):
        x[term] = terms.dense[term] if term < min(dense_count(terms), joint) else 0.0
    for family in range(len(terms.values)):
        if terms.terms[family] < joint:
            x[terms.terms[family]] = terms.values[family]


@kernel
def _project(logistic: Logistic, slot: int, row: int) -> float:
    """Set the slot's direction, and return the variance that the row's weights give the score."""
    terms, x, variances = logistic.terms, logistic.x, logistic.variances[row]
    direction = logistic.directions[slot]
    for term in range(len(x)):
        direction[term] = 0.0
    independent = variance_of(terms, variances, len(terms.dense))
    for term in range(logistic.joint):
        if x[term] != 0:
            _add_multiple(direction, x[term], logistic.covariance[row, term])
            independent -= x[term] ** 2 * variances[term]
    return max(independent, 0.0) + _dot(x, direction)


@kernel
def update_each(
    terms: Terms,
    means: np.ndarray,
    variances: np.ndarray,
    first: int,
    move: float,
    narrowing: float,
) -> None:
    """Move and narrow the weights from the ``first`` on, which are independent."""
    for term in range(first, min(whole_lanes(first), dense_count(terms))):
        update_one(means, variances, term, terms.dense[term], move, narrowing)
    zeros, moves, narrowings = repeat(0.0, LANES), repeat(move, LANES), repeat(-narrowing, LANES)
    for start in range(whole_lanes(first), len(terms.dense), LANES):  # the same, a lane at a time
        before = load(variances, start, LANES)
        steps = add_product(zeros, before, load(terms.dense, start, LANES))
        store(means, start, add_product(load(means, start, LANES), moves, steps))
        store(variances, start, add_product(before, add_product(zeros, narrowings, steps), steps))
    for family in range(len(terms.values)):
        if terms.terms[family] >= first:
            update_one(means, variances, terms.terms[family], terms.values[family], move, narrowing)


@kernel
def update_one(
    means: np.ndarray, variances: np.ndarray, term: int, x: float, move: float, narrowing: float
) -> None:
    step = variances[term] * x
    means[term] += move * step
    variances[term] -= narrowing * step * step
