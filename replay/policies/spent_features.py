"""Whether a model has used up what the features explain of these very outcomes by chance."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy.special import chdtr

_MOST_COLUMNS, _MOST_VALUES = 128, 64
# The features must explain under this share of what chance gives, and chance do so this rarely.
_SPENT, _LEVEL = 0.5, 1e-4
# The model's numbers must explain between these multiples of that. With more, fitting to chance
# is a small part of its gain, and an honest model that learns as it goes can look the same.
_LEAST_GAIN, _MOST_GAIN = 0.3, 5.0


def columns_of(features: Sequence[pl.Series], rows: int) -> np.ndarray:
    """The numbers, and an indicator for each common value of a category."""
    columns = [np.zeros((rows, 0), np.float32)]
    for values in features:
        if values.dtype == pl.String:
            codes = values.rank("dense").fill_null(0).to_numpy().astype(np.int64)
            counts = np.bincount(codes)
            common = np.argsort(-counts, kind="stable")[: min((counts > 0).sum(), _MOST_VALUES)]
            columns.append(codes[:, None] == common[1:])
        else:
            scaled = (values - values.mean()) / (values.std() or 1.0)
            columns.append(scaled.fill_null(0).fill_nan(0).to_numpy()[:, None])
        if sum(each.shape[1] for each in columns) >= _MOST_COLUMNS:
            break
    return np.hstack(columns, dtype=np.float32)[:, :_MOST_COLUMNS]


def are_spent(
    columns: np.ndarray, arm: np.ndarray, outcome: np.ndarray, numbers: np.ndarray
) -> bool:
    """A score test of each ``arm``'s misses on the columns, read at its lower tail. The misses are
    from a curve in the logged offers' ``numbers``, so that any scale of those will do."""
    arms, gain = [], 0.0
    for each in np.unique(arm):
        own = np.flatnonzero(arm == each)
        spread, seen = numbers[own].std(), outcome[own] - outcome[own].mean()
        if spread and np.count_nonzero(outcome[own]) > columns.shape[1]:
            curves = np.linalg.qr(np.vander((numbers[own] - numbers[own].mean()) / spread, 3))[0]
            misses = seen - curves @ (curves.T @ seen)
            gain += len(own) * (seen @ seen / max(misses @ misses, 1e-300) - 1)
            arms.append((own, curves, misses))
    if not _LEAST_GAIN < gain / max(len(arms) * columns.shape[1], 1e-9) < _MOST_GAIN:
        return False
    explained, freedom = 0.0, 0
    for own, curves, misses in arms:
        scores = (columns[own] - curves @ (curves.T @ columns[own])) * misses[:, None]
        sizes, axes = np.linalg.eigh(scores.T @ scores)
        kept = sizes > 1e-6 * (misses @ misses)
        explained += (scores.sum(axis=0) @ axes[:, kept]) ** 2 @ (1 / sizes[kept])
        freedom += kept.sum()
    return bool(explained < _SPENT * freedom and chdtr(freedom, explained) < _LEVEL)
