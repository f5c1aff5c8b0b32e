"""Estimated propensities, against the logging policies that made the logs."""

import numpy as np
import polars as pl
import pytest

from tests.logs.support import load, uniform_log

ROWS = 12_000
RNG = np.random.default_rng(0)
SEGMENT, SCORE = RNG.integers(0, 4, ROWS), RNG.normal(size=ROWS)
LATE = np.arange(ROWS) > 0.6 * ROWS
APPEAL = {
    "uniform": np.ones((ROWS, 4)),
    "greedy by segment": 0.1 + 0.6 * np.eye(4)[SEGMENT],
    "changing in time": 0.1 + 0.6 * np.eye(4)[(SEGMENT + LATE) % 4],
    "softmax": np.exp(np.outer(SCORE, [0.7, -0.7, 0, 0.3])),
}


def logged_by(appeal):
    chances = appeal / appeal.sum(axis=1, keepdims=True)
    action = (np.random.default_rng(1).random((ROWS, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    columns = {"action": action, "click": 0, "segment": SEGMENT.astype(str), "score": SCORE}
    frame = pl.DataFrame(columns).with_columns(segment="s" + pl.col("segment"))
    return frame, chances[np.arange(ROWS), action]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("policy", APPEAL)
def test_recovers_the_logging_policy(policy):
    frame, truth = logged_by(APPEAL[policy])
    loaded = load(frame, propensity="estimate")
    assert np.abs(np.log(loaded.batch.propensity / truth)).mean() < 0.1
    coverage = np.bincount(loaded.batch.resource, 1 / loaded.batch.propensity) / ROWS
    assert coverage == pytest.approx(1, abs=0.06)
    assert "assume" in loaded.warnings["estimated_propensities"]


@pytest.mark.slow
def test_respects_eligibility():
    allowed = np.arange(4) <= np.random.default_rng(2).integers(0, 4, (ROWS, 1))
    frame, truth = logged_by(allowed.astype(float))
    lists = pl.Series([np.flatnonzero(row).tolist() for row in allowed])
    loaded = load(frame.with_columns(eligible=lists), propensity="estimate")
    assert loaded.batch.propensity == pytest.approx(truth, rel=0.15)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("rows", [1, 9, 300])
def test_small_logs_give_valid_and_repeatable_estimates(rows):
    frame = uniform_log(rows).drop("propensity")
    first, second = (load(frame, propensity="estimate").batch.propensity for _ in range(2))
    assert np.array_equal(first, second)
    assert ((first > 0) & (first <= 1)).all()
