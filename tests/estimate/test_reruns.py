"""What reruns add to a variance, on totals whose form is known."""

import numpy as np
import pytest

from replay.estimate.inference.reruns import PricePrior, Reruns, errors_of
from replay.estimate.inference.statistic import Statistic
from replay.estimate.resampling import all_copies

SOURCES = 400
RNG = np.random.default_rng(0)
USE = RNG.normal(size=(SOURCES, 3)) / np.sqrt(SOURCES)
CREDITS = USE.sum(axis=1)
UNSURE = PricePrior(np.full(3, 0.5), np.full(3, 0.4))


def statistic_of(total, count, luck=0.0, prior=UNSURE, seed=0):
    """``total`` takes what a resample adds to the demand for each limit."""
    changes, rng = all_copies(count, SOURCES) - 1, np.random.default_rng(seed)
    plain = total(np.zeros((1, 3))) + luck * rng.normal(size=count if luck else 1)
    resampled = total(changes @ USE) + luck * rng.normal(size=count)
    errors = errors_of(CREDITS, USE, prior, Reruns(plain, resampled, changes), corrected=True)
    return Statistic(0.0, errors.sampling, errors.misfit, errors.luck), errors.prices


def test_the_replicates_give_a_policys_own_prices_and_the_variance_that_they_leave():
    kept = np.array([1.0, 0.3, 0.0])
    statistic, prices = statistic_of(lambda demand: demand @ kept, 18)
    assert prices == pytest.approx(1 - kept, abs=0.01)
    assert statistic.error == pytest.approx(np.linalg.norm(USE @ kept), rel=0.02)


def test_too_few_replicates_widen_the_interval():
    def half_width(count):
        return statistic_of(lambda demand: demand @ [1.0, 0.3, 0.0], count)[0].estimate().high

    assert half_width(2) > half_width(48)


def test_a_limit_that_is_just_met_is_as_unsure_as_its_free_side():
    statistic, _ = statistic_of(lambda demand: demand[:, 0].clip(max=0), 1_200)
    assert statistic.error == pytest.approx(np.linalg.norm(USE[:, 0]), rel=0.1)


@pytest.mark.parametrize(("kept", "expected"), [(-0.2, 0.5), (0.3, 0.3), (-1.0, 1.0)])
def test_a_cut_off_may_cost_as_much_as_its_units_earned_on_average(kept, expected):
    """That is 1.8 here, and the replicates show 1 - kept. It never narrows the interval."""
    prior = PricePrior(np.array([1.0, 1, 1]), np.array([2.0, 0, 0]), np.array([1.8, 0, 0]))
    statistic, _ = statistic_of(lambda demand: demand[:, 0] * kept, 48, prior=prior)
    assert statistic.error == pytest.approx(expected * np.linalg.norm(USE[:, 0]), rel=0.03)


def test_luck_counts_as_in_twice_one_mean_less_another_and_is_no_misfit():
    known = PricePrior(np.zeros(3), np.zeros(3))
    found = [statistic_of(lambda x: x.sum(axis=1), 12, 2.0, known, seed)[0] for seed in range(200)]
    assert np.mean([each.luck.variance for each in found]) == pytest.approx(5 * 4 / 12, rel=0.1)
    assert np.mean([each.misfit.variance > 0 for each in found]) < 0.1


def test_a_misfit_without_a_side_counts_for_little_more_than_its_variance():
    """Few replicates always look wider on one side. That must not be taken for a limit's edge."""
    known, changes = PricePrior(np.zeros(3), np.zeros(3)), all_copies(12, SOURCES) - 1
    found = []
    for noise in np.random.default_rng(0).normal(size=(200, 12)):
        reruns = Reruns(np.zeros(1), changes @ CREDITS + noise, changes)
        found.append(errors_of(CREDITS, USE, known, reruns, corrected=True).misfit.variance)
    assert 1.0 < np.mean(found) < 1.5
