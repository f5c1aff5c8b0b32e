"""The best of several estimates, by simulation."""

import numpy as np
import pytest

from replay.estimate.inference.picking import best_of
from replay.estimate.inference.statistic import Spread, Statistic


def estimates(values, errors):
    return [Statistic(value, Spread(own)) for value, own in zip(values, errors, strict=True)]


@pytest.mark.slow
@pytest.mark.parametrize("lead", [0, 6])
def test_it_is_unbiased_and_its_interval_holds(lead):
    rng, truths, misses, held = np.random.default_rng(0), np.eye(10)[0] * lead, [], []
    for _ in range(400):
        values = truths + rng.normal(size=10)
        found, truth = best_of(estimates(values, np.eye(10))).estimate(), truths[values.argmax()]
        misses.append(found.value - truth)
        held.append(found.low <= truth <= found.high)
    assert np.mean(misses) == pytest.approx(0, abs=0.2)  # the plain maximum of ten is 1.54 high
    assert np.mean(held) > 0.9


def test_copies_of_one_policy_were_not_picked_by_luck():
    assert best_of(estimates([5.0] * 4, np.ones((4, 3)))).value == pytest.approx(5)
