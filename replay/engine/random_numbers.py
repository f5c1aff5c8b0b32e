"""Random numbers that depend on a key and a position alone.

With no generator state, a run gives the same result however it is cut into chunks.
"""

import numpy as np

from ulwe._kernels import kernel


@kernel
def scramble(key: int, position: int) -> np.uint64:
    """SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = np.uint64(np.int64(key)) + np.uint64(position) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def two_uniforms(key: int, position: int) -> tuple[float, float]:
    bits = scramble(key, position)
    high, low = np.uint32(bits >> np.uint64(32)), np.uint32(bits & np.uint64(0xFFFFFFFF))
    return float(high) / 2.0**32, float(low) / 2.0**32
