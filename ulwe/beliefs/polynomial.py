"""The terms of a polynomial in a customer's context.

A context is a row of slots. A slot holds a number, or the index of a category's value, which is -1
for a value that the model does not know. A family is a product of slots. It has one term for each
combination of its categories' values, so a context has at most one term of each family that is
not 0.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ulwe._kernels import Record, kernel, quick_entry
from ulwe._kernels.lanes import add_product, aligned_zeros, load, repeat, store

#: Dense terms are multiplied this many at a time.
LANES = 8


@kernel
def whole_lanes(count: int) -> int:
    return -(-count // LANES) * LANES


class Expanded(NamedTuple):
    """Each family's ``values`` (F, rows), and the ``terms`` that those with a category fall on."""

    values: np.ndarray
    terms: np.ndarray


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Families of numbers alone come first, and of them the intercept, ``()``.

    Attributes:
        levels: For each slot, how many values its category has, or 0 for a number.
        families: The slots that each family multiplies.
        centres: What is taken off each family's product, shape (F,).
        squares: The mean square of each family's value, shape (F,).
    """

    levels: tuple[int, ...]
    families: tuple[tuple[int, ...], ...]
    centres: np.ndarray
    squares: np.ndarray

    def __post_init__(self) -> None:
        slots = [slot for family in self.families for slot in family]
        if min([*self.levels, *slots], default=0) < 0 or max(slots, default=-1) >= len(self.levels):
            raise ValueError("a family names a slot that the context lacks")
        if self.families[:1] != ((),) or any(map(self._is_dense, self.families[self.dense :])):
            raise ValueError("the families are not in order")
        if {np.shape(self.centres), np.shape(self.squares)} != {(len(self.families),)}:
            raise ValueError("there must be a centre and a square for each family")

    def _is_dense(self, family: tuple[int, ...]) -> bool:
        return not any(self.levels[slot] for slot in family)

    @cached_property
    def dense(self) -> int:
        """How many families have no category. Each is one term."""
        return sum(map(self._is_dense, self.families))

    @cached_property
    def starts(self) -> np.ndarray:
        """Each family's first term, and then the number of terms."""
        sizes = (math.prod(self.levels[slot] or 1 for slot in each) for each in self.families)
        return np.cumsum([0, *sizes])

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def family(self) -> np.ndarray:
        """Each term's family."""
        return np.repeat(np.arange(len(self.families)), np.diff(self.starts))

    @cached_property
    def group(self) -> np.ndarray:
        """A number that families share if they have one degree and as many categories."""
        kinds = [(len(each), sum(self.levels[k] > 0 for k in each)) for each in self.families]
        return np.unique(kinds, axis=0, return_inverse=True)[1].ravel()

    @cached_property
    def factors(self) -> np.ndarray:
        """The families' slots, shape (F, degree), after a further slot that is always 1."""
        degree = max(2, *map(len, self.families))
        return np.array([[*[len(self.levels)] * degree, *each][-degree:] for each in self.families])

    @cached_property
    def strides(self) -> np.ndarray:
        """How many terms further on each factor's next value lies, shape (F, degree)."""
        counts = np.array([*self.levels, 0])[self.factors]
        sizes = np.maximum(counts, 1)
        return np.where(counts > 0, sizes.cumprod(axis=1) // sizes, 0)

    def expand(self, contexts: np.ndarray) -> Expanded:
        """The terms of these ``contexts``, shape (rows, slots)."""
        slots, levels = np.vstack([contexts.T, np.ones(len(contexts))]), np.array([*self.levels, 0])
        known = (slots >= 0) & (slots < levels[:, None])
        codes, numbers = np.where(known, slots, 0).astype(np.int32), slots.copy()
        numbers[levels > 0] = known[levels > 0]
        values = numbers[self.factors[:, 0]]
        terms = np.repeat(self.starts[self.dense : -1, None].astype(np.int32), len(contexts), 1)
        for place, slot in enumerate(self.factors.T):
            if place:
                values *= numbers[slot]
            terms += self.strides[self.dense :, [place]] * codes[slot[self.dense :]]
        values -= self.centres[:, None]
        return Expanded(values, terms)

    def scores(self, contexts: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each context's value, shape (rows, k), under k sets of ``weights``, shape (k, terms)."""
        by_term, size = np.ascontiguousarray(weights.T), max(200_000 // len(self.families), 256)
        scores = np.zeros((len(contexts), len(weights)))
        for first in range(0, len(contexts), size):
            values, terms = self.expand(contexts[first : first + size])
            block = values[: self.dense].T @ by_term[: self.dense]
            for value, term in zip(values[self.dense :], terms, strict=True):
                block += value[:, None] * by_term[term]
            scores[first : first + size] = block
        return scores


class Terms(Record):
    """A polynomial for kernels, with the terms of the context that was last expanded.

    Attributes:
        numbers, codes: Each slot as a factor, and as a category's value. The last is 1 and 0.
        dense: The terms without a category. Zeros fill them up to whole lanes.
        runs: Where each run of those starts, and where the last ends. Within a run the families
            differ only in their last factor, which counts up.
        values, terms: Of the other families.
        context: The one that was last expanded.
    """

    levels: np.ndarray
    factors: np.ndarray
    strides: np.ndarray
    starts: np.ndarray
    centres: np.ndarray
    numbers: np.ndarray
    codes: np.ndarray
    dense: np.ndarray
    runs: np.ndarray
    values: np.ndarray
    terms: np.ndarray
    context: np.ndarray

    @classmethod
    def of(cls, polynomial: Polynomial) -> "Terms":
        slots, sparse = len(polynomial.levels), len(polynomial.families) - polynomial.dense
        steps = np.diff(polynomial.factors[: polynomial.dense], axis=0)
        breaks = steps[:, :-1].any(axis=1) | (steps[:, -1] != 1)
        return cls(
            levels=np.array(polynomial.levels, np.int64),
            factors=polynomial.factors.astype(np.uint32),
            strides=polynomial.strides.astype(np.int64),
            starts=polynomial.starts.astype(np.int64),
            centres=np.array(polynomial.centres, float),
            numbers=np.ones(slots + 1),
            codes=np.zeros(slots + 1, np.int64),
            dense=aligned_zeros(whole_lanes(polynomial.dense)),
            runs=np.array([0, *np.flatnonzero(breaks) + 1, polynomial.dense]),
            values=np.zeros(sparse),
            terms=np.zeros(sparse, np.int64),
            context=np.full(slots, np.nan),
        )


@kernel
def dense_count(terms: Terms) -> int:
    return len(terms.centres) - len(terms.values)


@kernel
def expand(terms: Terms, context: np.ndarray) -> None:
    """``Polynomial.expand`` for one context. A lesson mostly has that of the last choice."""
    same = len(context) > 0
    for slot in range(len(context)):
        same &= terms.context[slot] == context[slot]
    if same:
        return
    for slot in range(len(context)):
        value = terms.context[slot] = terms.numbers[slot] = context[slot]
        if terms.levels[slot]:
            known = 0 <= value < terms.levels[slot]
            terms.numbers[slot], terms.codes[slot] = (1.0, int(value)) if known else (0.0, 0)
    factors, dense = terms.factors, dense_count(terms)
    for run in range(len(terms.runs) - 1):
        _expand_run(terms, terms.runs[run], terms.runs[run + 1])
    for family in range(dense, len(factors)):
        term = terms.starts[family]
        for place in range(factors.shape[1]):
            term += terms.strides[family, place] * terms.codes[factors[family, place]]
        terms.values[family - dense], terms.terms[family - dense] = _product(terms, family), term


@quick_entry
def best_score(terms: Terms, context: np.ndarray, slopes: np.ndarray, offsets: np.ndarray) -> int:
    """Which of k linear scores is highest. ``slopes`` has shape (terms, k)."""
    expand(terms, context)
    best, highest = 0, -np.inf
    for each in range(len(offsets)):
        score = offsets[each]
        for term in range(dense_count(terms)):
            score += terms.dense[term] * slopes[term, each]
        for family in range(len(terms.values)):
            score += terms.values[family] * slopes[terms.terms[family], each]
        if score > highest:
            best, highest = each, score
    return best


@kernel
def _expand_run(terms: Terms, first: int, stop: int) -> None:
    """The last lane may overlap the one before."""
    common, last = 1.0, terms.factors.shape[1] - 1
    for place in range(last):
        common *= terms.numbers[terms.factors[first, place]]
    shift: Any = np.int64(terms.factors[first, last]) - first
    if stop - first < LANES:
        for family in range(first, stop):
            terms.dense[family] = common * terms.numbers[family + shift] - terms.centres[family]
        return
    for start in range(first, stop, LANES):
        at = min(start, stop - LANES)
        less = add_product(repeat(0.0, LANES), repeat(-1.0, LANES), load(terms.centres, at, LANES))
        numbers = load(terms.numbers, at + shift, LANES)
        store(terms.dense, at, add_product(less, repeat(common, LANES), numbers))


@kernel
def _product(terms: Terms, family: int) -> float:
    product = 1.0
    for place in range(terms.factors.shape[1]):
        product *= terms.numbers[terms.factors[family, place]]
    return product - terms.centres[family]
