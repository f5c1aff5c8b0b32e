"""What the best of several estimates owes to having been picked.

Add a draw of noise to the estimates and pick the highest. Take a matching draw off, and the result
is independent of that pick, so it is unbiased for it (Rasines and Young, 2023). The mean over many
draws is the estimate. With one clear winner that is its own, and among equals it is their mean.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from replay.estimate.inference.statistic import Statistic

# The noise is this share of the estimates' own. More would often pick a policy that is clearly not
# the best, and less would make the correction erratic.
_NOISE, _DRAWS = 0.5, 2_000


def best_of(profits: Sequence[Statistic]) -> Statistic:
    """The highest, less what its luck is expected to have added."""
    values = np.array([each.value for each in profits])
    best, rng = profits[int(values.argmax())], np.random.default_rng(0)
    if len(profits) == 1:
        return best
    sizes, directions = np.linalg.eigh(_covariance(profits))
    noise = rng.normal(size=(_DRAWS, len(values))) @ (directions * np.sqrt(sizes.clip(0))).T
    # What all share changes no pick, and would only blur the mean.
    noise -= noise.mean(axis=1, keepdims=True)
    noise = np.vstack([noise, -noise])
    picks = np.arange(len(noise)), (values + _NOISE * noise).argmax(axis=1)
    luck = max(best.value - float((values - noise / _NOISE)[picks].mean()), 0.0)
    # The correction is itself uncertain, by about half of its size.
    floor = best.variance_floor + (luck / 2) ** 2
    return replace(best, value=best.value - luck, variance_floor=floor)


def _covariance(profits: Sequence[Statistic]) -> np.ndarray:
    """From the errors that could have come out otherwise, and not the allowances for bias."""
    parts = np.zeros((len(profits), max(len(each.sampling.parts) for each in profits)))
    for row, each in zip(parts, profits, strict=True):
        row[: len(each.sampling.parts)] = each.sampling.parts
    return parts @ parts.T + np.diag([x.luck.variance + x.misfit.variance for x in profits])
