"""The rates at the low end of a total's interval.

A learner that filled its limits on a lucky log earns the same on every log near it, so neither the
credits nor most replicates show an error. It is found by running the learner under the rates that
are worst for its offers among those that the log cannot rule out: Efron's least favourable
direction (1981).
"""

import math

import numpy as np

from replay.estimate.inference.statistic import LEVEL, critical


def worse_rates(rates: np.ndarray, rows: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """What to multiply each cell's rate by, so that the sum of rates times ``worth`` falls to the
    end of its interval. Each rate rests on so many ``rows``."""
    per_rate = (1 - rates) / np.maximum(rows, 1.0)
    error = math.sqrt((worth**2 * rates * per_rate).sum())
    if not error:
        return np.ones(rates.shape)
    return (1 - critical(math.inf, LEVEL) * worth * per_rate / error).clip(0, 1)


def variance_of_a_fall(fall: float) -> float:
    """The variance of a total that loses so much under those rates."""
    return (fall / critical(math.inf, LEVEL)) ** 2
