"""What a policy's kernels are given: the offer that they fill, and the lessons that they get."""

from typing import Any, NamedTuple

import numpy as np

from ulwe._kernels import OftenEmpty, Record, kernel
from ulwe.problem import Problem
from ulwe.stock import Stock

#: Returned by a ``choose`` kernel that needs ``CompiledPolicy.replan`` before it can answer.
REPLAN = -1


class Offer(Record):
    """What a ``choose`` kernel reads, and the ``resources`` and ``probabilities`` that it writes.

    The kernel returns how many pairs it wrote, and writes only available resources. Most policies
    write one or two, however many resources there are.

    Attributes:
        position: The arrival's place in the stream: its step, unless the loop skips arrivals.
        pair: The number of its first pair with a candidate. The others follow in their places.
        vectors: Arrivals' features as numbers; see ``row_of``. Later rows may be read ahead, which
            saves a model many small calls.
        contexts: The same arrivals as ``Problem.model`` reads them.
        pairs: What that model reads of each pair, if anything.
        update: The position of the next batch of lessons, or -1 if they come one by one.
        further: The further outcomes of the lesson that is being given. NaN for one not seen.
    """

    position: np.ndarray
    pair: np.ndarray
    stock: Stock
    vectors: np.ndarray
    contexts: np.ndarray
    pairs: np.ndarray
    update: np.ndarray
    further: OftenEmpty
    resources: np.ndarray
    probabilities: np.ndarray

    @classmethod
    def first(
        cls,
        problem: Problem,
        pace: float = 1.0,
        vectors: Any = ((),),
        contexts: Any = ((),),
        pairs: Any = ((),),
    ) -> "Offer":
        size = len(problem.resources)
        return cls(
            position=np.array([0]),
            pair=np.array([0]),
            stock=Stock.full(problem.limit_table, pace, bool(problem.caps)),
            vectors=np.ascontiguousarray(vectors, np.float32),  # a mapped file is not copied
            contexts=np.ascontiguousarray(contexts, np.float32),
            pairs=np.ascontiguousarray(pairs, np.float32),
            update=np.array([-1]),
            further=np.full(len(problem.outcomes), np.nan),
            resources=np.zeros(size, np.int64),
            probabilities=np.zeros(size),
        )


class Lesson(NamedTuple):
    """The outcome of one offer, with the arrival that it was made to. The ``offer`` holds that
    arrival's vector and context, but has moved on otherwise."""

    position: int
    pair: int
    step: int
    type: int
    resource: int
    click: bool
    reward: float
    offer: Offer


@kernel
def row_of(offer: Offer, position: int) -> int:
    """The row of an arrival's vector. In live use, and without features, one row serves all."""
    return min(position, len(offer.vectors) - 1)


@kernel
def vector_of(offer: Offer, position: int) -> np.ndarray:
    return offer.vectors[row_of(offer, position)]


@kernel
def context_of(offer: Offer, position: int) -> np.ndarray:
    return offer.contexts[min(position, len(offer.contexts) - 1)]


@kernel
def offer_one(offer: Offer, resource: int) -> int:
    """Offer ``resource`` for certain, or nothing if it is negative."""
    if resource < 0:
        return 0
    offer.resources[0] = resource
    offer.probabilities[0] = 1.0
    return 1


@kernel
def offer_evenly(offer: Offer, total: float) -> int:
    """Spread ``total`` evenly over the available resources."""
    count = 0
    for place in range(offer.stock.count[0]):
        resource = offer.stock.candidates[place]
        if offer.stock.available[resource]:
            offer.resources[count] = resource
            count += 1
    for slot in range(count):
        offer.probabilities[slot] = total / count
    return count


@kernel
def offer_mostly(offer: Offer, resource: int, epsilon: float) -> int:
    """Spread ``epsilon`` evenly, and give the rest to ``resource`` unless it is negative."""
    count = offer_evenly(offer, epsilon)
    for slot in range(count):
        if offer.resources[slot] == resource:
            offer.probabilities[slot] += 1.0 - epsilon
    return count


@kernel
def add_default(offer: Offer, count: int, default: int) -> tuple[int, float]:
    """Give the default what is left of 1, in the last slot. Return the count and that share."""
    unserved, own, kept = 1.0, 0.0, 0
    for slot in range(count):
        unserved -= offer.probabilities[slot]
    unserved = unserved if unserved > 1e-9 else 0.0
    if default < 0 or not offer.stock.available[default]:
        return count, unserved
    for slot in range(count):
        if offer.resources[slot] == default:
            own = offer.probabilities[slot]
        else:
            offer.resources[kept] = offer.resources[slot]
            offer.probabilities[kept] = offer.probabilities[slot]
            kept += 1
    offer.resources[kept], offer.probabilities[kept] = default, own + unserved
    return kept + 1, unserved
