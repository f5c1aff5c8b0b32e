"""How far rows that belong together keep one resource, on arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

_MINUTE = 60e6
#: The periods that are tried, in microseconds, the longest first.
PERIODS = _MINUTE * np.concatenate(
    [
        1_440 * np.array([14, 7, 3, 2, 1]),
        60 * np.array([12, 8, 6, 4, 3, 2, 1.5, 1]),
        [45, 30, 20, 15, 10, 5, 2, 1],
    ]
)
# Nothing is shown unless fresh draws would have changed the resource so many times, and so often.
_FEWEST_CHANGES, _RAREST_CHANGE = 10, 0.05
_PERIOD_KEEPS = 0.87
_DRAWN_AGAIN, _SURE = 0.3, 2.5


class Period(NamedTuple):
    """Its ``length``, and the ``start`` of any one."""

    length: float
    start: float

    def of(self, time: np.ndarray) -> np.ndarray:
        return np.floor((time - self.start) / self.length).astype(np.int64)


@dataclass(frozen=True)
class Draws:
    """Rows in time order, ties at random. ``chance`` is that of a fresh draw repeating the row's
    resource. A group is an array of whole numbers, in which -1 is a row by itself."""

    resource: np.ndarray
    chance: np.ndarray
    time: np.ndarray

    @cached_property
    def _shuffled(self) -> np.ndarray:
        return np.random.default_rng(0).permutation(len(self.resource))

    def kept_within(self, group: np.ndarray) -> float:
        """1 if any two rows of a group have the same resource, and about 0 for fresh draws."""
        return self._kept(*_neighbours(self._shuffled, group))

    def kept_in_turn(self, group: np.ndarray) -> float:
        """The same, for rows of a group that follow each other."""
        return self._kept(*_neighbours(np.arange(len(group)), group))

    def _kept(self, earlier: np.ndarray, later: np.ndarray) -> float:
        expected = (1 - self.chance[later]).sum()
        if expected < max(_FEWEST_CHANGES, _RAREST_CHANGE * len(later)):
            return 0.0
        changes = np.count_nonzero(self.resource[earlier] != self.resource[later])
        return float(1 - changes / expected)

    def aligned(self, length: float, group: np.ndarray) -> Period:
        """Periods start on the round time, unless the resource clearly changes at another."""
        earlier, later = _neighbours(np.arange(len(group)), group)
        changes = self.resource[earlier] != self.resource[later]
        phases = (self.time[earlier] + self.time[later])[changes] / 2 / length
        start = np.angle(np.exp(2j * np.pi * (phases % 1)).sum()) / (2 * np.pi) * length
        step = _MINUTE if length > 10 * _MINUTE else 1e6
        periods = Period(length, 0.0), Period(length, float(np.round(start / step) * step))
        plain, moved = (self.kept_within(crossed(group, x.of(self.time))) for x in periods)
        return periods[int(moved > max(plain + 0.01, 0.5))]

    def period_within(self, group: np.ndarray) -> Period | None:
        """The longest one for which each group keeps its resource, and then draws it anew."""
        span = self.time[-1] - self.time[0]
        for length in PERIODS[span > PERIODS].tolist():
            period = self.aligned(length, group)
            units = crossed(group, period.of(self.time))
            if self.kept_within(units) >= _PERIOD_KEEPS:
                return period if self._drawn_anew(units, group) else None
        return None

    def _drawn_anew(self, units: np.ndarray, group: np.ndarray) -> bool:
        _, first, sizes = np.unique(units, return_index=True, return_counts=True)
        middles = np.sort(units.argsort(kind="stable")[sizes.cumsum() - (sizes + 1) // 2])
        earlier, later = _neighbours(middles, group)
        expected = (1 - self.chance[later]).sum()
        lacking = expected - np.count_nonzero(self.resource[earlier] != self.resource[later])
        error = np.sqrt(self.chance[later] @ (1 - self.chance[later]))
        return len(first) > 1 and not lacking > max(_DRAWN_AGAIN * expected, _SURE * error)


def crossed(group: np.ndarray, period: np.ndarray) -> np.ndarray:
    """A group for each pair of the two."""
    return np.where(group < 0, -1, (period - period.min()) * (group.max() + 1) + group)


def _neighbours(rows: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each of the ``rows`` with the next one of its group."""
    rows = rows[group[rows] >= 0]
    rows = rows[group[rows].argsort(kind="stable")]
    together = group[rows[1:]] == group[rows[:-1]]
    return rows[:-1][together], rows[1:][together]
