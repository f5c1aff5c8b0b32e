"""Bootstrap weights and folds."""

import numpy as np
import pytest

from replay.estimate.resampling import FOLDS, Units, copies_of, folds_of

ROWS = Units(np.zeros(0, np.int64), 0, 50_000)


def test_bootstrap_weights_are_poisson():
    weights = copies_of(ROWS, 12345)
    shares = np.bincount(weights.astype(int))[:4] / len(weights)
    assert shares == pytest.approx(np.exp(-1) / np.array([1, 1, 2, 6]), abs=0.008)
    assert abs(np.corrcoef(weights[1:], weights[:-1])[0, 1]) < 0.02


def test_folds_are_even_and_unrelated_to_the_weights():
    folds, weights = folds_of(ROWS, 7), copies_of(ROWS, 8)
    assert np.bincount(folds) / len(folds) == pytest.approx([1 / FOLDS] * FOLDS, abs=0.008)
    assert abs(np.corrcoef(folds, weights)[0, 1]) < 0.02
