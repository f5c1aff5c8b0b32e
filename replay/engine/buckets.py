"""Buckets: the independent pieces that a log is dealt into.

Every row of a unit is in the same bucket. Sampling errors are summed by bucket, a resample weights
whole buckets, and a fold is every fifth bucket. No seed plays a part.
"""

import numpy as np

#: So many that a variance over them is good to 2%, and few enough to stay in the processor's cache.
BUCKETS = 4_000
FOLDS = 5

_RNG = np.random.default_rng(0)
_ORDER = _RNG.permutation(BUCKETS).astype(np.uint16)
_ROTATIONS = _RNG.integers(BUCKETS, size=BUCKETS).astype(np.uint32)


def buckets_of(units: np.ndarray) -> np.ndarray:
    """Each run of ``BUCKETS`` units fills every bucket once. The runs start at unrelated places, so
    that no cycle in the log falls into the same buckets again and again."""
    run, place = np.divmod(units.astype(np.uint32), np.uint32(BUCKETS))
    return _ORDER.take(place + _ROTATIONS.take(run, mode="wrap"), mode="wrap")
