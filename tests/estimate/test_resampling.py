"""Bootstrap weights and folds."""

import numpy as np
import pytest

from replay.estimate.resampling import FOLDS, copies, fold_of


def test_bootstrap_weights_are_poisson():
    weights = np.array([copies(12345, row) for row in range(50_000)])
    shares = np.bincount(weights.astype(int))[:4] / len(weights)
    assert shares == pytest.approx(np.exp(-1) / np.array([1, 1, 2, 6]), abs=0.008)
    assert abs(np.corrcoef(weights[1:], weights[:-1])[0, 1]) < 0.02


def test_folds_are_even_and_unrelated_to_the_weights():
    folds, weights = np.array([(fold_of(7, row), copies(8, row)) for row in range(50_000)], int).T
    assert np.bincount(folds) / len(folds) == pytest.approx([1 / FOLDS] * FOLDS, abs=0.008)
    assert abs(np.corrcoef(folds, weights)[0, 1]) < 0.02
