"""The χ² test."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc


class ChiSquare(NamedTuple):
    statistic: float
    freedom: int

    @classmethod
    def of(cls, misses: np.ndarray, variances: np.ndarray, fitted: int = 0) -> "ChiSquare":
        """That independent ``misses`` have mean 0, once so many numbers were ``fitted`` to them."""
        return cls(float(np.sum(misses**2 / variances)), int(np.size(misses) - fitted))

    @classmethod
    def of_table(cls, counts: np.ndarray) -> "ChiSquare":
        """Pearson's test that the rows of a table of counts are alike."""
        counts = counts[counts.any(axis=1)][:, counts.any(axis=0)]
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / max(counts.sum(), 1e-300)
        return cls.of(counts - expected, expected, sum(counts.shape) - 1 if counts.size else 0)

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.freedom, self.statistic)) if self.freedom > 0 else 1.0
