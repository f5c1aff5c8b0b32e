"""Regret against the optimum, on statistics with known errors."""

import numpy as np
import pytest
from scipy import stats

from replay.estimate.inference.regret import Optimum
from replay.estimate.inference.statistic import Spread, Statistic


def alone(value, error, source):
    """With an error that no other source shares."""
    return Statistic(value, Spread(np.eye(12)[source] * error))


def test_the_lower_end_is_the_found_allocations_lead_and_the_upper_adds_what_is_unlearnt():
    found, policy = alone(100, 3, 0), alone(70, 4, 1)
    regret = Optimum(alone(110, 3, 0), 20.0, [found]).regret(policy)
    reach = stats.norm.ppf(0.975) * 5
    assert (regret.value, regret.low) == pytest.approx((40, 30 - reach))
    assert regret.high == pytest.approx(40 + np.hypot(reach, 20))


def test_a_policy_above_the_guess_raises_the_benchmark_for_all():
    lucky, poor = alone(104, 3, 1), alone(50, 3, 2)
    optimum = Optimum(alone(100, 3, 0), 0.0, [alone(95, 3, 0)]).among([lucky, poor])
    assert not optimum.is_floor
    assert (optimum.regret(lucky).value, optimum.ratio(lucky).value) == (0, 1)
    assert optimum.regret(lucky).high > 0
    assert optimum.regret(poor).value == 54


@pytest.mark.parametrize("profit", [-40, -1, 0, 1, 60, 99, 130])
@pytest.mark.parametrize("is_floor", [False, True])
def test_no_regret_is_below_0_and_no_ratio_above_1(profit, is_floor):
    optimum = Optimum(alone(100, 20, 0), 10.0, [alone(90, 20, 0)], is_floor)
    regret, ratio = optimum.regret(alone(profit, 9, 1)), optimum.ratio(alone(profit, 9, 1))
    assert 0 <= regret.low <= regret.value <= regret.high
    assert ratio.low <= ratio.value <= ratio.high <= 1
    assert ratio.value == pytest.approx(min(profit / 100, 1))


@pytest.mark.slow
def test_the_best_of_ten_equal_policies_does_not_give_the_others_a_sure_regret():
    rng, sure, held = np.random.default_rng(0), [], []
    for _ in range(200):
        profits = [alone(rng.normal(100, 5), 5, k) for k in range(11)]
        optimum = Optimum(profits[10], 0.0, profits[10:]).among(profits[:10])
        sure.append(optimum.regret(profits[0]).low > 0)
        held.append(optimum.estimate().low <= 100 <= optimum.estimate().high)
    assert np.mean(sure) < 0.05
    assert np.mean(held) > 0.94
