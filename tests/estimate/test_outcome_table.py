"""Denoised rates and rewards against the truth behind them, and the noise added for thin cells."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats

from replay.estimate.outcomes.evidence import Evidence
from replay.estimate.outcomes.table import denoised, pool
from replay.utils.shrinkage import shrink_means
from tests.support import evaluate

ROWS = 1_000


def tables(spread, count=100):
    """True rates for 8 types and resources, with the totals of 1,000 rows a cell."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        truth = 0.03 * rng.lognormal(0, spread, (8, 8))
        rows = np.full(truth.shape, ROWS)
        yield truth, np.stack([rows, rng.binomial(ROWS, truth), rows, rows], -1).astype(float)


def test_power_one_is_nearer_the_truth_than_the_observed_rates():
    errors = [[((r - t) ** 2).sum() for r in (denoised(x, 1), pool(x))] for t, x in tables(0.15)]
    shrunk, observed = np.mean(errors, axis=0)
    assert shrunk < 0.7 * observed


@pytest.mark.parametrize(("spread", "overstated"), [(0, 1.2), (0.15, 1.05), (0.5, 1.01)])
def test_power_one_half_gives_the_true_value_of_the_best_choices(spread, overstated):
    best = [
        [r.max(axis=1).sum() for r in (t, denoised(x, 0.5), pool(x))] for t, x in tables(spread)
    ]
    truth, shrunk, observed = np.mean(best, axis=0)
    assert shrunk == pytest.approx(truth, rel=0.04)
    assert observed > overstated * truth


def test_shrunk_means_beat_the_observed_ones_and_keep_a_small_resource_small():
    rng, errors = np.random.default_rng(0), []
    for _ in range(50):
        truth = np.array([10, 20, 20, 1_000]) * rng.lognormal(0, 0.1, (6, 4))
        values = truth * rng.exponential(size=(20, 6, 4))
        moments = np.full((6, 4), 20.0), values.mean(axis=0), (values**2).mean(axis=0)
        means = shrink_means(*(each[..., None] for each in moments), 1).means[..., 0]
        errors.append([((each / truth - 1) ** 2).mean(axis=0) for each in (means, moments[1])])
    shrunk, observed = np.mean(errors, axis=0)
    assert (shrunk < 0.7 * observed).all()


@pytest.mark.slow
def test_a_resource_without_clicks_could_have_had_some(monkeypatch):
    """Resampling 50 rows without a click gives no click every time. Their exact bound is 7%."""
    log = pl.DataFrame(
        {
            "resource": ["a"] * 4_950 + ["b"] * 50,
            "click": [1, 0, 0, 0, 0, 0, 0, 0, 0, 0] * 495 + [0] * 50,
            "propensity": [0.99] * 4_950 + [0.01] * 50,
        }
    ).sample(fraction=1, shuffle=True, seed=0)
    # One weighted click would hide the added noise.
    monkeypatch.setattr(
        "replay.estimate.results.replay_summary._clicks_in", lambda *_: (np.zeros(2), 0, 0)
    )

    def high():
        return evaluate(log, "fixed:resource=b", replicates=200).policies[0].clicks.high / 5_000

    exact = stats.beta.ppf(0.975, 1, 50)
    assert 0.4 * exact < high() < exact
    unseen = Evidence.unseen.func
    monkeypatch.setattr(
        Evidence, "unseen", property(lambda self: unseen(replace(self, missed=0 * self.missed)))
    )
    assert high() < 0.05 * exact
