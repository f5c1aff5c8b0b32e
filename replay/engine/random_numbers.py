"""Random numbers that depend on a key and a position alone.

With no generator state, a run gives the same result however it is cut into chunks.
"""

import math

import numpy as np

from ulwe.jit import kernel

_CUMULATIVE = np.cumsum([math.exp(-1) / math.factorial(count) for count in range(12)])
_POISSON = _CUMULATIVE.searchsorted((np.arange(4096) + 0.5) / 4096).astype(np.uint8)


@kernel
def scramble(key: int, position: int) -> np.uint64:
    """SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = np.uint64(key) + np.uint64(position) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def two_uniforms(key: int, position: int) -> tuple[float, float]:
    bits = scramble(key, position)
    high, low = np.uint32(bits >> np.uint64(32)), np.uint32(bits & np.uint64(0xFFFFFFFF))
    return float(high) / 2.0**32, float(low) / 2.0**32


@kernel
def copies(key: int, row: int) -> float:
    """A row's Poisson(1) bootstrap weight. The key 0 stands for the log as it is."""
    return 1.0 if key == 0 else float(_POISSON[scramble(key, row) >> np.uint64(52)])
