"""How far Σ 1/p may miss, by chance, the rows that it estimates."""

import numpy as np


def exposure_error(found: np.ndarray, squares: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The standard error of ``found``, Σ 1/p, from the ``squares`` Σ 1/p² and the rows in
    ``reach``. All have shape (groups, resources).

    The variance is taken at the sum's own size, or at the right one if that is larger. A group that
    falls short may just have missed its few rare showings, which its own squares cannot show. So
    the shortfall counts as made of weights like that resource's, or the log's, in all groups.
    """
    own = squares / np.maximum(found, 1e-300)
    by_resource = squares.sum(axis=0) / np.maximum(found.sum(axis=0), 1e-300)
    rare = np.maximum(by_resource, squares.sum() / max(found.sum(), 1e-300))
    variance = (own - 1).clip(1e-6) * np.maximum(reach, found)
    return np.sqrt(variance + (rare - own).clip(0) * (reach - found).clip(0))
