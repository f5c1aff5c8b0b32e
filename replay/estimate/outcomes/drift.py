"""Outcomes that change over the replay window: finding that, and pooling q by time block."""

import numpy as np

from replay.estimate.outcomes.table import (
    REWARDS,
    THIN,
    denoised_rewards,
    effective,
    reward_moments,
)
from replay.utils.chi_square import ChiSquare

BLOCKS = 8
LEVEL = 1e-3
# A time block leans on the whole window by this many clicks, and by this many rewards.
_PRIOR_CLICKS, _PRIOR_REWARDS = 5.0, 30.0
# Rewards can be skewed, so a sum of fewer than this is too far from normal to test.
_TESTABLE_REWARDS = 100.0


def drifts(totals: np.ndarray) -> bool:
    """Whether rates or rewards differ between the time blocks of ``totals`` (blocks, L, n, ...)."""
    rows, clicks = effective(totals)
    rates = clicks.sum(axis=0) / np.maximum(rows.sum(axis=0), 1e-300)
    variance = rows * rates * (1 - rates)
    if _differ(np.stack([clicks - rows * rates, variance, variance / THIN])):
        return True
    if totals.shape[-1] <= REWARDS:
        return False
    (counts, means, _), whole = reward_moments(totals), totals.sum(axis=0)
    variance = counts * denoised_rewards(whole, 1.0).spread ** 2
    miss = counts * (means - reward_moments(whole)[1])
    size = np.where(variance > 0, counts / _TESTABLE_REWARDS, 0.0)
    return _differ(np.stack([miss, variance, size]).sum(-1))


def moves_apart(totals: np.ndarray) -> bool:
    """Whether the resources' click rates change over the blocks in different ways, so that the best
    offer may change too."""
    if len(totals) == 1:
        return False
    rows, clicks = effective(totals)
    expected = rows * clicks.sum(axis=0) / np.maximum(rows.sum(axis=0), 1e-300)
    level = clicks.sum(axis=2) / np.maximum(expected.sum(axis=2), 1e-300)
    expected *= level[..., None]
    variance = expected * (1 - expected / np.maximum(rows, 1e-300))
    return _differ(np.stack([clicks - expected, variance, variance / THIN]))


def _differ(moments: np.ndarray) -> bool:
    """Test overall, by resource, and by cell between the two halves. ``moments`` (3, blocks, L, n)
    holds the residuals, their variance, and a size that is at least 1 where they can be tested."""
    halves = moments.reshape(3, 2, moments.shape[1] // 2, -1).sum(axis=2)
    for miss, variance, size in (moments.sum(axis=(2, 3))[..., None], moments.sum(axis=2), halves):
        testable = size >= 1
        testable &= testable.sum(axis=0) > 1
        fitted = np.count_nonzero(testable.any(axis=0))
        if ChiSquare.of(miss[testable], variance[testable], int(fitted)).p_value < LEVEL:
            return True
    return False


def rates_by_block(totals: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Click rates for each time block, from ``totals`` (blocks, L, n, ...) and the window's."""
    if len(totals) == 1:
        return rates[None]
    rows, clicks = effective(totals)
    expected = rows * rates
    trend = (clicks.sum(axis=1) + _PRIOR_CLICKS) / (expected.sum(axis=1) + _PRIOR_CLICKS)
    change = (clicks + _PRIOR_CLICKS) / (expected + _PRIOR_CLICKS / trend[:, None, :])
    return np.minimum(rates * change, 1.0)


def rewards_by_block(totals: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    """The same for mean rewards (L, n, 2)."""
    if len(totals) == 1 or totals.shape[-1] <= REWARDS:
        return np.repeat(rewards[None], len(totals), axis=0)
    counts, means, _ = reward_moments(totals)
    miss = counts * (means - rewards)
    trend = (miss.sum(axis=1) / (counts.sum(axis=1) + _PRIOR_REWARDS))[:, None]
    return rewards + (miss + _PRIOR_REWARDS * trend) / (counts + _PRIOR_REWARDS)
