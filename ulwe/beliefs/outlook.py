"""What a running policy expects of the further outcomes, and learning them.

By type, each has a mean without and with a click. By context, it is the resource's usual mean times
one plus a polynomial, whose weights are believed to be Gaussian and independent. Either way the
level may wander, as prices at an auction do.
"""

import math
from typing import Any

import numpy as np

from ulwe._kernels import OftenEmpty, Record, kernel, optional_kernel
from ulwe._kernels.lanes import aligned_zeros
from ulwe.beliefs.logistic import Slots, departure, score_of, update_each, update_one, variance_of
from ulwe.beliefs.model import Model
from ulwe.beliefs.polynomial import Terms, expand, whole_lanes
from ulwe.problem import Problem
from ulwe.runtime.offer import Lesson, context_of

# By what share a level may wander over the horizon.
_DRIFT = 0.3
#: No arrival is expected to bring less than this share of the usual mean.
LEAST_FACTOR = 0.05
#: Single amounts are taken to vary by at least this share of their mean, or one would settle all.
LEAST_SPREAD = 0.1


class ByContext(Record):
    """For the C outcomes that have a model.

    Attributes:
        base: ``Outcome.base``, shape (C, n, 2).
        weights, variances: As in ``Logistic``, for each outcome. So are the offsets.
        scores, scored, met: Each row's score, shape (C, R + 1), and for which of the arrivals met.
        moved: The step of the last lesson for each row.
    """

    terms: Terms
    slots: Slots
    base: np.ndarray
    weights: np.ndarray
    variances: np.ndarray
    offsets: np.ndarray
    offset_variances: np.ndarray
    scores: np.ndarray
    scored: np.ndarray
    met: np.ndarray
    moved: np.ndarray

    @classmethod
    def of(cls, problem: Problem, like: Model) -> "ByContext":
        modelled = problem.modelled
        count, rows, size = len(modelled), len(like.means), like.polynomial.size
        made = cls(
            terms=Terms.of(like.polynomial),
            slots=Slots.of(like.traits),
            base=np.zeros((count, len(problem.resources), 2)),
            weights=aligned_zeros(count, rows, whole_lanes(size)),
            variances=aligned_zeros(count, rows, whole_lanes(size)),
            offsets=np.zeros((count, len(like.offsets.means))),
            offset_variances=np.zeros((count, len(like.offsets.means))),
            scores=np.zeros((count, rows)),
            scored=np.zeros((count, rows), np.int64),
            met=np.array([0]),
            moved=np.zeros((count, rows), np.int64),
        )
        for own, outcome in enumerate(problem.outcomes[index] for index in modelled):
            model = outcome.model
            assert model is not None
            made.base[own] = outcome.base
            made.weights[own, :, :size], made.variances[own, :, :size] = (
                model.means,
                model.variances,
            )
            made.offsets[own], made.offset_variances[own] = model.offsets
        return made


class ByTypeAlone(Record):
    """In the place of that, where no outcome has a model."""

    unused: bool = True


class Outlook(Record):
    """
    Attributes:
        means, counts: As in ``Outcome``, shape (L, n, 2, K).
        moved: The step of the last lesson for each of those.
        dispersion: Each outcome's, shape (K,).
        modelled: The indices of those that go by context, shape (C,).
        by_context: A ``ByContext``, or ``ByTypeAlone``.
        wander: The variance by which a level moves in a step, as a share of its square.
    """

    means: np.ndarray
    counts: np.ndarray
    moved: np.ndarray
    dispersion: np.ndarray
    modelled: OftenEmpty
    by_context: Any
    wander: float

    @classmethod
    def of(cls, problem: Problem, by_context: bool) -> "Outlook":
        counts = np.zeros(problem.further.shape)
        like = problem.model if by_context and problem.modelled else None
        for index, outcome in enumerate(problem.outcomes):
            counts[..., index] = outcome.counts.clip(1)
        return cls(
            means=problem.further.copy(),
            counts=counts,
            moved=np.zeros(counts.shape, np.int64),
            dispersion=np.array([each.dispersion for each in problem.outcomes], float),
            modelled=np.array(problem.modelled if like else [], np.int64),
            by_context=ByContext.of(problem, like) if like else ByTypeAlone(),
            wander=_DRIFT**2 / problem.horizon,
        )


@optional_kernel
def by_type(
    further: np.ndarray, outlook: Outlook, type_index: int, resource: int, rate: float
) -> None:
    """Fill ``further`` with what an offer with this click rate is expected to bring."""
    for outcome in range(len(further)):
        missed = outlook.means[type_index, resource, 0, outcome]
        further[outcome] = missed + rate * (
            outlook.means[type_index, resource, 1, outcome] - missed
        )


@optional_kernel
def meet(modelled: np.ndarray, model: ByContext, context: np.ndarray) -> None:
    expand(model.terms, context)
    model.met[0] += 1


@optional_kernel
def refine(
    modelled: np.ndarray,
    model: ByContext,
    offered: tuple[int, np.ndarray, int],
    rate: float,
    further: np.ndarray,
) -> None:
    """Put in what the arrival that was last met is expected to bring. What is ``offered`` is a
    resource, the pairs' values, and the number of its pair."""
    for own in range(len(modelled)):
        base = model.base[own, offered[0]]
        factor = max(_factor(model, own, offered), LEAST_FACTOR)
        further[modelled[own]] = factor * (base[0] + rate * (base[1] - base[0]))


@kernel
def _factor(model: ByContext, own: int, offered: tuple[int, np.ndarray, int]) -> float:
    resource, pairs, pair = offered
    factor = 1 + _score(model, own, model.weights.shape[1] - 1)
    for slot in range(len(model.slots.levels)):
        row, scale = departure(model.slots, slot, resource, pairs, pair)
        crossed = model.slots.crossed[slot]
        factor += scale * (_score(model, own, row) if crossed else model.offsets[own, row])
    return factor


@kernel
def _score(model: ByContext, own: int, row: int) -> float:
    if model.scored[own, row] != model.met[0]:
        model.scored[own, row] = model.met[0]
        model.scores[own, row] = score_of(model.terms, model.weights[own, row])
    return model.scores[own, row]


@kernel
def learn_outcomes(outlook: Outlook, lesson: Lesson) -> None:
    """A step of a Kalman filter for each outcome that was seen."""
    amounts = lesson.offer.further
    for outcome in range(len(amounts)):
        if not math.isnan(amounts[outcome]):
            _learn_by_type(outlook, lesson, outcome)
    _learn_by_context(outlook.modelled, outlook, lesson)


@optional_kernel
def _learn_by_context(modelled: np.ndarray, outlook: Outlook, lesson: Lesson) -> None:
    meet(modelled, outlook.by_context, context_of(lesson.offer, lesson.position))
    for own in range(len(modelled)):
        if not math.isnan(lesson.offer.further[modelled[own]]):
            _learn_weights(outlook, lesson, own)


@kernel
def _variance(outlook: Outlook, outcome: int, mean: float) -> float:
    """Of a single amount."""
    return max(outlook.dispersion[outcome] * mean, (LEAST_SPREAD * mean) ** 2, 1e-200)


@kernel
def _learn_by_type(outlook: Outlook, lesson: Lesson, outcome: int) -> None:
    cell = lesson.type, lesson.resource, 1 if lesson.click else 0, outcome
    mean, count = outlook.means[cell], outlook.counts[cell]
    if count == math.inf:
        return
    wandered = outlook.wander * max(lesson.step - outlook.moved[cell], 0) * mean * mean
    count = 1 + 1 / (1 / count + wandered / _variance(outlook, outcome, mean))
    outlook.means[cell] += (lesson.offer.further[outcome] - mean) / count
    outlook.counts[cell], outlook.moved[cell] = count, lesson.step


@kernel
def _learn_weights(outlook: Outlook, lesson: Lesson, own: int) -> None:
    model, resource, pairs = outlook.by_context, lesson.resource, lesson.offer.pairs
    base, outcome = model.base[own, resource, 1 if lesson.click else 0], outlook.modelled[own]
    if base <= 0:
        return
    terms, slots, shared = model.terms, model.slots, model.weights.shape[1] - 1
    weights, variances = model.weights[own], model.variances[own]
    factor = _factor(model, own, (resource, pairs, lesson.pair))

    # The items of a large catalogue each have too few outcomes to follow a level, so they share it.
    level = resource if slots.crossed[0] else shared
    variances[level, 0] += outlook.wander * max(lesson.step - model.moved[own, level], 0)
    model.moved[own, level] = lesson.step

    total = _variance(outlook, outcome, base * max(factor, 1.0)) / base**2
    total += variance_of(terms, variances[shared], len(terms.dense))
    for slot in range(len(slots.levels)):
        row, scale = departure(slots, slot, resource, pairs, lesson.pair)
        if slots.crossed[slot]:
            total += scale * scale * variance_of(terms, variances[row], len(terms.dense))
        else:
            total += scale * scale * model.offset_variances[own, row]
    move = (lesson.offer.further[outcome] / base - factor) / total
    update_each(terms, weights[shared], variances[shared], 0, move, 1 / total)
    for slot in range(len(slots.levels)):
        row, scale = departure(slots, slot, resource, pairs, lesson.pair)
        if slots.crossed[slot]:
            update_each(terms, weights[row], variances[row], 0, scale * move, scale * scale / total)
        else:
            update_one(model.offsets[own], model.offset_variances[own], row, scale, move, 1 / total)
