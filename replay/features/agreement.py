"""Whether a model's misses follow a pattern, and how strong that is.

A pattern is a set of terms, each with an unknown weight. If the weights are 0, then the misses of
separate rows say nothing of each other. If they are not, any two parts of the log miss alike, and
the mean product of the parts' scores measures the weights' variance without fitting them.
"""

from typing import NamedTuple

import numpy as np

#: The rows are dealt into so many parts, with all of a unit's in one. Their pairs give the error.
PARTS = 20
_PAIRS = np.triu_indices(PARTS, 1)


class Misses(NamedTuple):
    """For each row: its ``part``, its weighted ``residual``, and the ``information`` that it has on
    a weight whose term is 1."""

    part: np.ndarray
    residual: np.ndarray
    information: np.ndarray

    @classmethod
    def of(
        cls,
        part: np.ndarray,
        weight: np.ndarray,
        target: np.ndarray,
        predicted: np.ndarray,
        binary: bool,
    ) -> "Misses":
        slope = predicted * (1 - predicted) if binary else 1.0
        return cls(part % PARTS, weight * (target - predicted), weight * slope)


class Variance(NamedTuple):
    """An estimate, which chance can put below 0, and its standard error."""

    value: float = 0.0
    error: float = 0.0

    def times(self, factor: float) -> "Variance":
        return Variance(self.value * factor, self.error * factor)

    def is_shown(self, errors: float) -> bool:
        return self.value > errors * self.error


class Agreement:
    """Adds up the evidence of some terms at a time."""

    def __init__(self) -> None:
        self._products, self._scales = np.zeros((2, PARTS, PARTS))

    def add(self, scores: np.ndarray, information: np.ndarray) -> None:
        """Each part's sums of residual × term and of information × term², shape (parts, terms)."""
        self._products += scores @ scores.T
        self._scales += information @ information.T

    def add_cells(self, misses: Misses, cell: np.ndarray) -> None:
        """A term for each value of ``cell``, which is 1 in its rows."""
        cells, cell = np.unique(cell, return_inverse=True)
        place, size = misses.part.astype(np.int64) * len(cells) + cell, PARTS * len(cells)
        self.add(*(np.bincount(place, x, size).reshape(PARTS, -1) for x in misses[1:]))

    def variance(self) -> Variance:
        """Of one term's weight."""
        products, scale = self._products[_PAIRS], self._scales[_PAIRS].mean()
        if not scale:
            return Variance()
        return Variance(products.mean(), products.std(ddof=1) / len(products) ** 0.5).times(
            1 / scale
        )
