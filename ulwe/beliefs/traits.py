"""What a model knows of an offer, apart from the customer.

An offer has a value in each of a few slots. The first is the resource's name, the next are its
attributes, and any others describe the pair of arrival and resource. As in a context, a value is a
number or a category's code, which is -1 if it is unknown.

Each value of a category, and each number, has its own departure from the shared weights. In a slot
that is *crossed* that is a whole row of weights, one for each term of the customer's polynomial. In
any other it is one offset in log odds.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np


class Departures(NamedTuple):
    """For each offer and slot: the ``number`` of its row or offset, and what that is multiplied by.
    The ``scale`` is 0 for a value that is unknown."""

    number: np.ndarray
    scale: np.ndarray


@dataclass(frozen=True, eq=False)
class Traits:
    """
    Attributes:
        levels: For each slot, how many values its category has, or 0 for a number.
        crossed: Whether each slot is.
        values: Each resource's, in the slots that do not describe pairs, shape (n, slots).
    """

    levels: tuple[int, ...]
    crossed: tuple[bool, ...]
    values: np.ndarray

    def __post_init__(self) -> None:
        if not 0 < self.values.shape[1] <= len(self.levels) == len(self.crossed):
            raise ValueError("the values do not fit the slots")

    @classmethod
    def names(cls, resources: int) -> "Traits":
        """Of resources that have nothing but a name."""
        return cls((resources,), (True,), np.arange(resources, dtype=np.float32)[:, None])

    @property
    def resources(self) -> int:
        return len(self.values)

    @property
    def of_pairs(self) -> int:
        """How many slots describe pairs."""
        return len(self.levels) - self.values.shape[1]

    @property
    def are_names(self) -> bool:
        """Whether each resource has a row of its own, and nothing else."""
        return self.crossed == (True,)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.maximum(self.levels, 1)

    @cached_property
    def slot_of_row(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.levels)), self.sizes * self.crossed)

    @cached_property
    def slot_of_offset(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.levels)), self.sizes * np.logical_not(self.crossed))

    @cached_property
    def starts(self) -> np.ndarray:
        """Each slot's first row, or else its first offset."""
        slots = np.arange(len(self.levels))
        rows, offsets = (x.searchsorted(slots) for x in (self.slot_of_row, self.slot_of_offset))
        return np.where(self.crossed, rows, offsets)

    def of_offers(self, resource: np.ndarray, pairs: np.ndarray | None = None) -> np.ndarray:
        """Shape (offers, slots). Without the ``pairs``' own values, they count as unknown."""
        if pairs is None:
            unknown = np.where(self.levels[self.values.shape[1] :], -1, 0).astype(np.float32)
            pairs = np.tile(unknown, (len(resource), 1))
        return np.hstack([self.values[resource], pairs])

    def departures(self, values: np.ndarray) -> Departures:
        """For offers with these ``values``, shape (offers, slots)."""
        is_category = np.array(self.levels) > 0
        known = is_category & (values >= 0) & (values < self.sizes)
        index = self.starts + np.where(known, values, 0).astype(np.int32)
        return Departures(index.astype(np.int32), np.where(is_category, known, values))
