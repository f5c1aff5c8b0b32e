"""The check that weights add up: Σ 1/p over the rows that show a resource should equal the rows
that could have shown it."""

from typing import NamedTuple

import numpy as np

from replay.logs.database import Connection, statement
from replay.logs.lists import Lists

# A sum is off if it misses by this many standard errors, which allows for thousands of groups, and
# by this share, under which an estimate hardly moves.
_SURE, LARGE = 5.0, 0.05


class Exposure(NamedTuple):
    """Arrays have shape (groups, resources).

    Attributes:
        found, squares: Σ 1/p and Σ 1/p².
        reach: The rows in which each resource could have been shown.
        inflation: The factor on the variance, where rows are not drawn one by one.
        tolerance: The share by which a sum may always miss.
    """

    found: np.ndarray
    squares: np.ndarray
    reach: np.ndarray
    inflation: float = 1.0
    tolerance: float = LARGE

    @property
    def ratio(self) -> np.ndarray:
        return self.found / np.maximum(self.reach, 1e-300)

    @property
    def is_off(self) -> np.ndarray:
        miss = np.abs(self.found - self.reach)
        return miss > np.maximum(_SURE * self._error(), self.tolerance * self.reach)

    @property
    def falls_short(self) -> np.ndarray:
        return self.is_off & (self.found < self.reach)

    def _error(self) -> np.ndarray:
        """The variance is taken at the sum's own size, or at the right one if that is larger. A
        group that falls short may just have missed its few rare showings, which its own squares
        cannot show. So the shortfall counts as made of weights like that resource's, or the log's,
        in all groups."""
        found, squares, reach = self.found, self.squares, self.reach
        own = squares / np.maximum(found, 1e-300)
        by_resource = squares.sum(axis=0) / np.maximum(found.sum(axis=0), 1e-300)
        rare = np.maximum(by_resource, squares.sum() / max(found.sum(), 1e-300))
        variance = (own - 1).clip(1e-6) * np.maximum(reach, found)
        return np.sqrt(self.inflation * (variance + (rare - own).clip(0) * (reach - found).clip(0)))


def reach_of(
    connection: Connection, lists: Lists, pattern: str, weight: str, rows: str
) -> np.ndarray:
    """For each resource, the weight of the ``rows`` on which it could have been shown."""
    found = connection.sql(statement("pattern_weights", pattern=pattern, weight=weight, rows=rows))
    patterns, weights = found.fetchnumpy().values()
    return lists.reach(np.bincount(patterns, weights, len(lists)))
