"""The variance of what a model lacks, against worlds in which it is known."""

import numpy as np
import polars as pl
import pytest

from replay.estimate.outcomes.misfit import misfit_of
from replay.estimate.outcomes.regressors import Examples, Setting
from replay.features.encoder import Encoder
from ulwe.beliefs.traits import Traits

ROWS = 20_000


def misfit(x, target, bucket):
    frame = pl.DataFrame(x, ["u", "v", "w"], orient="row")
    encoder, zeros = Encoder.learn(frame, 1), np.zeros(ROWS, np.uint8)
    rows = Examples(
        encoder.encode(frame), zeros, zeros, np.zeros((ROWS, 0)), target, np.ones(ROWS), bucket
    )
    (found,) = misfit_of(rows, Setting(encoder, 1, Traits.names(1), False), np.zeros(ROWS))
    return found


@pytest.mark.parametrize(
    ("shape", "variance"),
    [
        (lambda u, v: 0 * u, 0.0),
        (lambda u, v: 0.3 * np.sign(np.abs(u) - 0.5) * np.sign(v), 0.09),
        (lambda u, v: 0.3 * np.sign(np.abs(u) - 0.5), 0.0),  # the polynomial has squares
    ],
)
def test_it_finds_the_variance_of_steps_in_two_features(shape, variance):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (ROWS, 3))
    found = misfit(x, shape(x[:, 0], x[:, 1]) + rng.normal(size=ROWS), np.arange(ROWS))
    assert found.value == pytest.approx(variance, abs=0.015)


def test_one_users_own_taste_is_no_pattern():
    rng, user = np.random.default_rng(0), np.arange(ROWS) // 100
    x, taste = rng.uniform(-1, 1, (200, 3))[user], rng.normal(size=200)[user]
    assert not misfit(x, taste, user).is_shown(2.5)
    assert misfit(x, taste, np.arange(ROWS)).is_shown(2.5)
