"""The hour of the day and the day of the week, by which production often changes its offers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from replay.utils.chi_square import ChiSquare

_DAY = 86_400e6
#: Each cycle's name, its length in microseconds, and the parts that it is cut into for a test.
_CYCLES = (("their time of day", _DAY, 8), ("their day of the week", 7 * _DAY, 7))
_LEVEL = 1e-4


class Cycle(NamedTuple):
    """Each row's ``phase``, from 0 to 1, and the ``part`` of the cycle that this falls in."""

    called: str
    phase: np.ndarray
    part: np.ndarray


def cycles_of(times: np.ndarray) -> Iterator[Cycle]:
    """Those that these sorted times go through more than once."""
    for called, length, parts in _CYCLES:
        if times[-1] - times[0] > length:
            turns = times / length
            phase = turns - np.floor(turns)
            # Rounding must not put a midnight in the day before.
            yield Cycle(called, phase, (phase * parts + 1e-9).astype(int) % parts)


def run_inflation(resource: np.ndarray) -> float:
    """The factor on the variance of a count, where rows tend to repeat the resource before them.
    It is large where whole hours are randomised, and those then show no cycle by chance."""
    by_chance = np.sum((np.bincount(resource) / len(resource)) ** 2)
    changes = np.count_nonzero(np.diff(resource)) + 1
    return max(2 * (1 - by_chance) * len(resource) / changes - 1, 1.0)


def follows(resource: np.ndarray, cycle: Cycle) -> bool:
    """Pearson's test that the mix of resources differs between the parts of a cycle."""
    size = int(resource.max()) + 1
    counts = np.bincount(cycle.part * size + resource, minlength=(cycle.part.max() + 1) * size)
    return ChiSquare.of_table(counts.reshape(-1, size) / run_inflation(resource)).p_value < _LEVEL
