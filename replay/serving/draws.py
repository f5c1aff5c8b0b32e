"""A decision's draw. It follows from the seed and the id, so a restart does not change it."""

from bisect import bisect_right
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate

import numpy as np

# Seeding costs a third as much when it is done several times in a row, with its code in the cache.
_AT_ONCE = 16


def drawn(shares: Sequence[float], seed: int, number: int) -> int:
    """The index of one of the ``shares``, for the decision with that ``number``."""
    block, place = divmod(number, _AT_ONCE)
    ends = list(accumulate(shares))
    return bisect_right(ends, _block(seed, block)[place] * ends[-1])


@lru_cache(64)
def _block(seed: int, block: int) -> list[float]:
    return [_luck(seed, number) for number in range(block * _AT_ONCE, (block + 1) * _AT_ONCE)]


def _luck(seed: int, number: int) -> float:
    """What ``default_rng([seed, number, 1]).random()`` gives, without making a generator."""
    high, low = divmod(number, 2**32)
    bits = np.random.PCG64(np.array([seed, low, 1 + high], np.uint32)).random_raw()
    return (bits >> 11) / 2**53
