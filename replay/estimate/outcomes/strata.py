"""Finding the resources whose eligibility says something about a customer's click rates.

If an offer is open to members only, and members click more on everything, then its rate among
members must not be compared with another offer's rate among everyone.
"""

import numpy as np

from replay.engine.tape import Tape
from replay.estimate.outcomes.table import mean_reward, stratum_of
from replay.utils.chi_square import ChiSquare

_LEVEL = 0.01
_MOST_KEYS = 3
_MOST_CELLS = 5_000_000
_LEAST_VARIANCE = 5.0


def telling_resources(
    tape: Tape, rates: np.ndarray, rewards: np.ndarray, design_effect: float
) -> list[int]:
    """Up to three resources, by how far outcomes stray from the pooled ``rates`` and ``rewards``
    where each is eligible."""
    if "pattern" not in tape.columns or tape.groups is not None:
        return []
    eligibility = tape.lists.table()
    patterns, resources = eligibility.shape
    width = resources if patterns * resources <= _MOST_CELLS else 1
    moments, expected, unit = np.zeros((2, patterns, width)), mean_reward(rates, rewards), 0.0
    for chunk in tape.chunks():
        mean, cell = expected[chunk.type, chunk.resource], (chunk.pattern, chunk.resource % width)
        share = chunk.share if len(chunk.share) else 1.0
        miss = (chunk.reward if tape.has_rewards else chunk.click) - mean
        variance = miss**2 if tape.has_rewards else mean * (1 - mean)
        unit = max(unit, np.abs(miss).max() if tape.has_rewards else 1.0)
        np.add.at(moments[0], cell, share * miss)
        np.add.at(moments[1], cell, share * tape.click_weight * design_effect * variance)
    # In units of the largest residual, a variance says whether a sum is near normal.
    moments /= np.maximum([unit, unit**2], 1e-300)[:, None, None]
    keys: list[int] = []
    for _ in range(_MOST_KEYS):
        p_values = [_p_value(moments, eligible) for eligible in eligibility.T]
        if min(p_values) > _LEVEL / resources:
            break
        keys.append(int(np.argmin(p_values)))
        # What the chosen resources explain must not count for another.
        stratum = stratum_of(eligibility, keys)
        for each in np.unique(stratum):
            miss, variance = moments[:, stratum == each]
            shift = miss.sum(axis=0) / np.maximum(variance.sum(axis=0), 1e-300)
            moments[0, stratum == each] -= variance * shift
    return keys


def _p_value(moments: np.ndarray, eligible: np.ndarray) -> float:
    """The p-value of a difference between eligible rows and the rest: overall, or by resource."""
    sides = np.stack([moments[:, eligible].sum(axis=1), moments[:, ~eligible].sum(axis=1)], axis=1)
    sides = sides[..., (sides[1] > 0).all(axis=0)]
    p_values = [1.0]
    for miss, variance in (sides, sides.sum(axis=2, keepdims=True)):
        testable = (variance >= _LEAST_VARIANCE).all(axis=0)
        miss, variance = miss[:, testable], variance[:, testable]
        difference = np.diff(miss / variance, axis=0)[0]
        p_values.append(2 * ChiSquare.of(difference, (1 / variance).sum(axis=0)).p_value)
    return min(p_values)
