"""Means by type and resource with their noise taken out, by empirical Bayes."""

from typing import Any, NamedTuple

import numpy as np

# A resource's variance leans on that of all resources by this many values.
_VARIANCE_PRIOR = 5.0


class Means(NamedTuple):
    """``means`` and their standard ``errors`` by cell, and the ``spread`` of single values by
    resource."""

    means: np.ndarray
    errors: np.ndarray
    spread: np.ndarray


def shrink_means(counts: np.ndarray, means: np.ndarray, squares: np.ndarray, power: float) -> Means:
    """From each cell's count, mean and mean square, shape (L, n, k), for k separate quantities.

    A mean is the overall one, plus what its resource, its type and its cell add. With B the share
    of an effect's variance that is real, the effect is multiplied by B ** ``power``.
    """
    parts = [
        _shrink(counts[..., k], means[..., k], squares[..., k], power)
        for k in range(counts.shape[-1])
    ]
    return Means(
        means=np.stack([each.means for each in parts], axis=-1),
        errors=np.stack([each.errors for each in parts], axis=-1),
        spread=np.stack([each.spread for each in parts], axis=-1),
    )


def _shrink(counts: np.ndarray, means: np.ndarray, squares: np.ndarray, power: float) -> Means:
    overall, own = _mean(means, counts), _mean(means, counts, 0)
    spread = _spread(counts, means, squares)
    if not spread.any():
        unseen = np.where(counts.any(axis=0), own, overall)
        return Means(np.where(counts > 0, means, unseen), np.zeros(means.shape), spread)
    precision = counts.sum(axis=0) / spread**2
    centre = _mean(own, precision)
    real = _real_variance(own - centre, precision, np.count_nonzero(precision) - 1)
    if real:
        # Precise resources would otherwise speak for one that is on another scale.
        seen = precision > 0
        real = max(real, own[seen].var(ddof=1) - (1 / precision[seen]).mean())
    centre = _mean(own, _kept(real, precision)) if real else overall
    by_resource = centre + _kept(real, precision) ** power * (own - centre)

    scaled, rows = (means - own) / spread, counts.sum(axis=1)
    of_type = _mean(scaled, counts, 1)
    by_type = _kept(_real_variance(of_type, rows, np.count_nonzero(rows) - 1), rows) ** power
    rest = scaled - of_type[:, None]
    free = np.count_nonzero(counts) - np.count_nonzero(rows) - np.count_nonzero(precision) + 1
    real = _real_variance(rest, counts, free)
    effects = (by_type * of_type)[:, None] + _kept(real, counts) ** power * rest
    # Differences too small to show are still possible, so no mean is surer than its resource's.
    variance = real * (1 - _kept(real, counts)) + 1 / (counts.sum(axis=0) + 1)
    return Means(by_resource + spread * effects, spread * np.sqrt(variance), spread)


def _mean(values: np.ndarray, weights: np.ndarray, axis: int | None = None) -> np.ndarray:
    return (values * weights).sum(axis) / np.maximum(weights.sum(axis), 1e-300)


def _spread(counts: np.ndarray, means: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Each resource's standard deviation within cells. All are 0, or none."""
    scatter = (counts * np.maximum(squares - means**2, 0.0)).sum(axis=0)
    free, size = np.maximum(counts - 1, 0.0).sum(axis=0), _mean(squares, counts)
    pooled = scatter.sum() / free.sum() if free.sum() >= 1 else size - _mean(means, counts) ** 2
    if pooled <= 1e-12 * size or size == 0:
        return np.zeros(len(free))
    # A resource with larger values is expected to have a wider spread.
    own_size = ((counts * squares).sum(axis=0) + size) / (counts.sum(axis=0) + 1)
    prior = pooled * own_size / size
    return np.sqrt((scatter + _VARIANCE_PRIOR * prior) / (free + _VARIANCE_PRIOR))


def _real_variance(effects: np.ndarray, precision: np.ndarray, free: Any) -> float:
    """The variance of the true effects, or 0 if chance explains them within one standard error."""
    excess = (precision * effects**2).sum() - free
    if free < 1 or excess <= np.sqrt(2 * free):
        return 0.0
    return float(excess / (precision.sum() * free / np.count_nonzero(precision)))


def _kept(real: float, precision: np.ndarray) -> np.ndarray:
    return real * precision / (real * precision + 1)
