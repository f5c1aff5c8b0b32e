"""Which polynomial terms a model has, and the contexts that they are made from."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement, islice, pairwise

import numpy as np

from replay.features.encoder import Encoder
from replay.features.neighbourhoods import nearest, no_centres
from replay.utils.errors import InputError
from ulwe.beliefs.polynomial import Polynomial

# Each family of numbers costs time on every row. Past the first figure they are left out if the
# degree was not asked for, and past the second they are refused.
_USUAL_PRODUCTS, MAX_PRODUCTS = 1_000, 10_000
# Products with a category are kept, the smallest first, up to so many families. They may have a
# weight for each informative row, but no fewer and no more than these.
_MOST_CROSSES, _CROSS_WEIGHTS = 64, (2_000, 100_000)
# Numbers that nearly repeat each other are not blown up to full size by more than this allows.
_RIDGE = 0.2
# Four deviations. A rare large value, and still more its products, would explain any click away.
_FARTHEST = 2.0
_SAMPLE_ROWS = 5_000


@dataclass(frozen=True, eq=False)
class Basis:
    """A context is a row's slots, with the numbers multiplied by ``rotation``. That takes out most
    of their correlation, which a model that treats weights as independent would trip over.

    After those slots comes its neighbourhood on each map of ``centres``, if there are any.
    ``simplified`` is whether there were too many products of numbers to keep.
    """

    rotation: np.ndarray
    polynomial: Polynomial
    simplified: bool = False
    centres: np.ndarray = field(default_factory=lambda: no_centres(0))

    @classmethod
    def learn(
        cls,
        encoder: Encoder,
        encoded: np.ndarray,
        rows: int,
        degree: int,
        events: int,
        *,
        insists: bool = False,
        types: int = 0,
    ) -> "Basis":
        """For rows like the ``encoded``, of which so many ``events`` are informative, and a model
        with so many ``rows`` of departures. With ``types``, there is a last slot for the type."""
        levels = (*encoder.levels, types) if types else encoder.levels
        products = list(islice(_products(encoder, degree, False), MAX_PRODUCTS + 1))
        if insists and len(products) > MAX_PRODUCTS:
            raise InputError(
                f"{len(encoder.numeric)} numeric features at degree {degree} make more than "
                f"{MAX_PRODUCTS:,} polynomial terms. Name fewer with --features, or lower --degree."
            )
        simplified = not insists and len(products) > _USUAL_PRODUCTS
        singles, numbers = [(slot,) for slot in range(len(levels))], len(encoder.numeric)
        families = [(), *singles[:numbers], *([] if simplified else products), *singles[numbers:]]
        if not simplified:
            families += _crosses(encoder, degree, np.clip(events, *_CROSS_WEIGHTS) // (rows + 1))

        sample, count = encoded[:: max(len(encoded) // _SAMPLE_ROWS, 1)], len(families)
        raw = Polynomial(levels, tuple(families), np.zeros(count), np.ones(count))
        basis = cls(_rotation(sample[:, :numbers].astype(float)), raw)
        values = raw.expand(basis.contexts(sample[:: max(count // 500, 1)])).values
        centres = np.zeros(count)
        centres[1 : raw.dense] = values[1 : raw.dense].mean(axis=1)
        squares = ((values - centres[:, None]) ** 2).mean(axis=1)
        return cls(basis.rotation, Polynomial(levels, raw.families, centres, squares), simplified)

    def contexts(self, encoded: np.ndarray) -> np.ndarray:
        contexts, numbers = np.array(encoded, np.float32, order="C"), len(self.rotation)
        contexts[:, :numbers] = (encoded[:, :numbers] @ self.rotation).clip(-_FARTHEST, _FARTHEST)
        if not len(self.centres):
            return contexts
        return np.hstack([contexts, nearest(contexts[:, :numbers], self.centres)], dtype=np.float32)

    def with_neighbourhoods(self, centres: np.ndarray) -> "Basis":
        """Each map is a family of its own."""
        old, (maps, count, _) = self.polynomial, centres.shape
        polynomial = Polynomial(
            levels=(*old.levels, *[count] * maps),
            families=(*old.families, *((len(old.levels) + k,) for k in range(maps))),
            centres=np.append(old.centres, np.zeros(maps)),
            squares=np.append(old.squares, np.ones(maps)),
        )
        return replace(self, polynomial=polynomial, centres=centres)


def _products(encoder: Encoder, degree: int, categories: bool) -> Iterator[tuple[int, ...]]:
    """Products of 2 or more slots, with or without a category. A feature comes twice only as the
    power of a number that has more than two values."""
    owners, numbers = [*encoder.numeric, *encoder.coded], len(encoder.numeric)
    slots = range(len(owners) if categories else numbers)
    for size in range(2, degree + 1):
        for family in combinations_with_replacement(slots, size):
            if (family[-1] >= numbers) != categories:
                continue
            powers = [a for a, b in pairwise(family) if a == b]
            distinct = len({owners[slot].name for slot in family}) == len(set(family))
            if distinct and all(slot < numbers and not owners[slot].is_flag for slot in powers):
                yield family


def _crosses(encoder: Encoder, degree: int, room: int) -> list[tuple[int, ...]]:
    """The products with a category that fit in ``room`` terms."""
    levels, kept, terms = encoder.levels, [], 0
    sizes = {
        family: math.prod(levels[slot] or 1 for slot in family)
        for family in islice(
            _products(encoder, degree, True), 10 * MAX_PRODUCTS if encoder.coded else 0
        )
    }
    for family in sorted(sizes, key=lambda each: (len(each), sizes[each]))[:_MOST_CROSSES]:
        if terms + sizes[family] <= room:
            kept.append(family)
            terms += sizes[family]
    return kept


def _rotation(numbers: np.ndarray) -> np.ndarray:
    """The symmetric matrix that nearly whitens them, and leaves each with the deviation 1/2."""
    covariance = 4 * numbers.T @ numbers / len(numbers)
    sizes, directions = np.linalg.eigh(covariance)
    rotation = directions / np.sqrt(sizes.clip(0) + _RIDGE) @ directions.T
    deviations = np.sqrt(np.einsum("ji,jk,ki->i", rotation, covariance, rotation).clip(0))
    return rotation / np.maximum(deviations, 0.1)
