"""The weights of a resample: a balanced bootstrap over the sources of error.

Replicates come in blocks, within which every source is counted as often as there are replicates.
What is linear in the log then cancels in their mean, and only the optimism is left. No seed plays
a part.
"""

from functools import lru_cache

import numpy as np

from replay.engine.influence import SOURCES

#: A source's weights within a block of each size. Both have mean 1 and variance 1, and those of the
#: larger have the skew of a count too.
_BLOCKS = {6: [0.0, 0.0, 1.0, 1.0, 1.0, 3.0], 2: [0.0, 2.0]}


def block_size(number: int, count: int) -> int:
    """That of replicate ``number`` among an even ``count``: sixes as far as they go, then pairs."""
    return 6 if number < count - count % 6 else 2


def copies_in(number: int, block: int, sources: int = SOURCES) -> np.ndarray:
    """Each source's weight in a replicate whose ``block`` has that size."""
    return _dealt(number // block, block, sources)[:, number % block].copy()


@lru_cache(maxsize=32)
def _dealt(number: int, block: int, sources: int) -> np.ndarray:
    rng = np.random.default_rng([number, block])
    return rng.permuted(np.tile(_BLOCKS[block], (sources, 1)), axis=1)


def all_copies(count: int, sources: int = SOURCES) -> np.ndarray:
    """Those of an even ``count`` of replicates, shape (count, sources)."""
    rows = [copies_in(number, block_size(number, count), sources) for number in range(count)]
    return np.array(rows).reshape(count, sources)
