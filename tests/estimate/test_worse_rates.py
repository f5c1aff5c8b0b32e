"""The low end of the interval of a learner that fills its limit."""

import numpy as np
import pytest

from replay.estimate.inference.worse_rates import worse_rates
from tests.support import budgets_of, evaluate, make_log


def test_the_total_falls_by_two_standard_errors_and_unsure_cells_most():
    """The cells' errors are 0.03 and 0.04, and the third gets no offers."""
    rates, rows = np.array([0.1, 0.2, 0.3]), np.array([100.0, 100, 100])
    worse = rates * worse_rates(rates, rows, np.array([1.0, 1, 0]))
    assert rates - worse == pytest.approx(1.96 * np.array([0.018, 0.032, 0]), rel=1e-4)


@pytest.mark.slow
def test_a_limit_that_the_log_only_just_fills_may_be_missed(monkeypatch):
    """A thousand rows of each resource leave its rate unsure by a fifth, and the limits need
    nearly all the rows. Replicates alone show that on some such logs and not on others."""

    def low(seed):
        log = make_log(3_000, seed, rates=np.full((2, 3), 0.03), logging=np.full((2, 3), 1 / 3))
        budgets = budgets_of(**dict.fromkeys("abc", 0.3 * log["click"].sum()))
        return evaluate(log, "pacing", budgets=budgets, replicates=None).policies[0].clicks.low

    with_falls = np.array([low(seed) for seed in range(6)])
    monkeypatch.setattr("replay.estimate.study._FEW_CLICKS", 0)
    lowered = np.array([low(seed) for seed in range(6)]) - with_falls
    assert lowered.min() > -0.1
    assert lowered.max() > 1
