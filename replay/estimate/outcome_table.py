"""q: the replay window's click rate per type and resource, pooled with inverse propensities.

q never comes from Θ, or a policy would be marked by its own beliefs.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from replay.engine.random_numbers import copies, scramble
from replay.engine.tape import Chunk, Tape
from replay.engine.traffic import Traffic
from replay.estimate.strata import stratum_of, telling_resources
from ulwe.jit import kernel

FOLDS = 5
BLOCKS = 8
# Totals over a cell's rows of weight v: Σ v/p, Σ v y/p, and Σ v²/p² twice. A rate's error comes
# from the clicks, so SQUARES takes one v to be a clicked row's. SCATTER does not.
EXPOSURE, CLICKS, SQUARES, SCATTER = range(4)
# A cell is thin below this many expected clicks. Thicker cells are not shrunk at all.
_THIN = 5.0
# A time block's rate leans on the whole window's by this many clicks.
_BLOCK_PRIOR = 5.0
_DRIFT_LEVEL = 1e-3
# How many standard errors a cell's exposure must miss its arrivals by to count as wrong.
SURE = 4.5


@kernel
def _add_up(chunk: Chunk, key: int, fold_key: int, offsets: np.ndarray, totals: np.ndarray) -> None:
    weighted = len(chunk.row) > 0
    for index in range(len(chunk.type)):
        row = chunk.row[index] if weighted else chunk.start + index
        inverse = 1.0 / chunk.propensity[index]
        exposure = copies(key, row) * inverse * (chunk.share[index] if weighted else 1.0)
        fold = ((scramble(fold_key, row) >> np.uint64(32)) * np.uint64(FOLDS)) >> np.uint64(32)
        offset = offsets[chunk.pattern[index]] if len(chunk.pattern) else 0
        cell = totals[fold, offset + chunk.type[index], chunk.resource[index]]
        cell[EXPOSURE] += exposure
        cell[CLICKS] += exposure * chunk.click[index]
        cell[SQUARES] += exposure * inverse
        cell[SCATTER] += exposure * inverse * (chunk.weight[index] if weighted else 1.0)


def add_up(
    tape: Tape, blocks: int, key: int, fold_key: int, strata: list[int] | None = None
) -> np.ndarray:
    """The totals under bootstrap ``key``, shape (blocks, folds, L, n, 4).

    With ``strata``, a list of resources, each type has a row for each stratum of them.
    """
    strata = strata or []
    offsets = tape.types * stratum_of(tape.eligibility, strata)
    totals = np.zeros((blocks, FOLDS, tape.types << len(strata), tape.eligibility.shape[1], 4))
    for block, chunk in tape.blocks(blocks):
        _add_up(chunk, key, fold_key, offsets, totals[block])
    totals[..., SQUARES] *= tape.click_weight
    return totals


def effective(totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unweighted rows and clicks that would hold as much information as ``totals``."""
    scale = totals[..., EXPOSURE] / np.maximum(totals[..., SQUARES], 1e-300)
    return totals[..., EXPOSURE] * scale, totals[..., CLICKS] * scale


def expected_rates(rows: np.ndarray, clicks: np.ndarray) -> np.ndarray:
    """What a cell's type and resource, each taken alone, say about its rate."""
    overall = (clicks.sum() + 0.5) / (rows.sum() + 1)
    by_type = (clicks.sum(axis=1) + _THIN) / (rows.sum(axis=1) + _THIN / overall)
    by_resource = (clicks.sum(axis=0) + _THIN) / (by_type @ rows + _THIN)
    return np.minimum(np.outer(by_type, by_resource), 1.0)


def pool(totals: np.ndarray) -> np.ndarray:
    """q from ``totals`` (L, n, 4). Only thin cells are shrunk: shrinking all of them flattens
    the differences that a good policy lives on."""
    rows, clicks = effective(totals)
    prior = expected_rates(rows, clicks)
    pull = np.maximum(1 - rows * prior / _THIN, 0.0)
    return (clicks + pull) / (rows + pull / prior)


def denoised(totals: np.ndarray, power: float) -> np.ndarray:
    """Rates from ``totals`` (L, n, 4) with their noise taken out: first from what each resource
    adds to a type's mean, then from what each cell adds to that.

    With B the share of an effect's variance that is real, it is multiplied by B ** ``power``.
    Power 1 is the best guess of each rate. Power 1/2 keeps the rates as spread out as the true
    ones (Louis, 1984), which is what the value of a maximum depends on.
    """
    rows, clicks = effective(totals)
    overall = (clicks.sum() + 0.5) / (rows.sum() + 1)
    mean = ((clicks.sum(axis=1) + 1) / (rows.sum(axis=1) + 1 / overall))[:, None]
    expected, found = (rows * mean).sum(axis=0), clicks.sum(axis=0)
    # A fitted mean hides the share of the variance that its own rows have in it.
    by_resource = _lift(found, expected, overall, 1 - _shares(expected, 0), power)
    fitted = rows * mean * found / np.maximum(expected, 1e-300)
    free = (1 - _shares(rows, 0)) * (1 - _shares(rows, 1))
    return mean * by_resource * _lift(clicks, fitted, overall, free, power)


def _shares(amounts: np.ndarray, axis: int) -> np.ndarray:
    return amounts / np.maximum(amounts.sum(axis=axis, keepdims=True), 1e-300)


def _lift(
    clicks: np.ndarray, expected: np.ndarray, rate: float, free: np.ndarray, power: float
) -> np.ndarray:
    """clicks / expected, pulled toward 1 by how little they differ beyond chance."""
    noise, weight = expected * (1 - rate), (free > 1e-9) * (1 + expected / _THIN) ** -2
    excess = (weight * ((clicks - expected) ** 2 - free * noise)).sum()
    # The square root would magnify an excess that is only chance, so one standard error is asked.
    if excess <= np.sqrt((weight**2 * free * (2 * noise**2 + noise)).sum()):
        return np.ones(clicks.shape)
    real = excess / (weight * free * expected**2).sum() * expected**2
    kept = (real / np.maximum(real + noise, 1e-300)) ** power
    return 1 + kept * (clicks / np.maximum(expected, 1e-300) - 1)


def pool_by_block(totals: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """q for each time block, from ``totals`` (blocks, L, n, 4) and the whole window's q."""
    if len(totals) == 1:
        return rates[None]
    rows, clicks = effective(totals)
    expected = rows * rates
    trend = (clicks.sum(axis=1) + _BLOCK_PRIOR) / (expected.sum(axis=1) + _BLOCK_PRIOR)
    trend = trend[:, None, :]
    change = (clicks + _BLOCK_PRIOR) / (expected + _BLOCK_PRIOR / trend)
    return np.minimum(rates * change, 1.0)


def drifts(totals: np.ndarray) -> bool:
    """Whether rates differ between the time blocks of ``totals`` (blocks, L, n, 4): overall, by
    resource, or by cell between the two halves."""
    rows, clicks = effective(totals)
    rates = clicks.sum(axis=0) / np.maximum(rows.sum(axis=0), 1e-300)
    moments = np.stack([clicks - rows * rates, rows * rates * (1 - rates)])
    halves = moments.reshape(2, 2, len(totals) // 2, -1).sum(axis=2)
    for miss, variance in (moments.sum(axis=(2, 3))[..., None], moments.sum(axis=2), halves):
        testable = variance >= _THIN
        freedom = np.maximum(testable.sum(axis=0) - 1, 0).sum()
        testable &= testable.sum(axis=0) > 1
        if (
            freedom
            and chdtrc(freedom, (miss[testable] ** 2 / variance[testable]).sum()) < _DRIFT_LEVEL
        ):
            return True
    return False


@dataclass(frozen=True)
class Evidence:
    """What the log, as it is, says about each cell. Arrays have shape (L, n) unless noted.

    Attributes:
        totals: From ``add_up``, with one block unless rates drift, and one stratum.
        keys: The resources by whose eligibility the benchmark's rates are kept apart.
        unsupported: The share of a cell's arrivals that the log never shows with its resource.
        missed: The clicks that a cell could well have had and did not.
        click_size: How far one click moves the cell's rate.
        guess: The rate that its type and resource suggest.
    """

    totals: np.ndarray
    keys: list[int]
    unsupported: np.ndarray
    missed: np.ndarray
    click_size: np.ndarray
    guess: np.ndarray

    @classmethod
    def gather(cls, tape: Tape, traffic: Traffic, fold_key: int) -> "Evidence":
        totals = add_up(tape, BLOCKS, 0, fold_key)
        if not drifts(totals.sum(axis=1)):
            totals = totals.sum(axis=0, keepdims=True)
        whole = totals.sum(axis=(0, 1))
        rows, clicks = effective(whole)
        guess = expected_rates(rows, clicks)
        exposure, reach = whole[..., EXPOSURE], np.maximum(traffic.reach, 1e-300)
        # Σ 1/p estimates the arrivals at which the resource could have been logged.
        short = exposure_errors(whole, traffic.reach) < -SURE
        expected = rows * guess
        return cls(
            totals=totals,
            keys=telling_resources(tape, pool(whole)),
            unsupported=np.where(short | (rows == 0), 1 - exposure / reach, 0.0),
            missed=np.maximum((clicks + 1) * expected / (expected + 1) - clicks, 0.0),
            click_size=1 / np.maximum(rows, 1.0),
            guess=guess,
        )

    @property
    def blocks(self) -> int:
        return len(self.totals)

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        """A replicate's change to q, with mean zero, for what resampling cannot vary.

        A cell without clicks, or without rows, looks the same in every resample. So each cell
        gets the variance of the clicks it missed, and its unsupported part is drawn from an
        exponential distribution, one draw per resource so that the cells do not cancel out.
        """
        unseen_clicks = (rng.gamma(self.missed) - self.missed) * self.click_size
        surprise = rng.exponential(size=self.guess.shape[1]) - 1
        return unseen_clicks + self.unsupported * self.guess * surprise


def exposure_errors(totals: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """By how many standard errors Σ 1/p misses the arrivals that it estimates."""
    exposure = totals[..., EXPOSURE]
    # The variance is Σ (1 − p)/p², scaled to what it would be if the propensities were right.
    spread = np.maximum(totals[..., SCATTER] / np.maximum(exposure, 1e-300) - 1, 0.0)
    return (exposure - reach) / np.sqrt(spread * np.maximum(reach, exposure) + 1e-6)
