"""The outcome model q as a table: the replay window's click rate and rewards by type and resource,
pooled with inverse propensities.

q never comes from Θ, or a policy would be marked by its own beliefs. An item of a large catalogue
has too few rows for a cell of its own, so there the table goes by the tape's groups, and n counts
those.
"""

from collections.abc import Sequence

import numpy as np

from replay.engine.buckets import BUCKETS
from replay.engine.tape import Chunk, Tape, cell_of, logged_place, scored_of, share_of
from replay.utils.shrinkage import Means, shrink_means
from ulwe._kernels import Record, entry

# The totals of a cell, over its rows with weight v, propensity p, click y and reward r:
#   EXPOSURE, CLICKED_EXPOSURE   Σ v/p and Σ v y/p
#   SQUARES                      Σ v v̄/p², where v̄ is the weight of a typical clicked row, since
#                                a rate's error comes from the clicks
#   SCATTER                      Σ v²/p²
#   REWARDS, REWARD_SQUARES      Σ v r/p and Σ v r²/p, each without and then with a click
EXPOSURE, CLICKED_EXPOSURE, SQUARES, SCATTER = range(4)
REWARDS, REWARD_SQUARES = 4, 6
# A cell is thin below this many expected clicks. Thicker cells are not shrunk at all.
THIN = 5.0
#: Each bucket's weight in the log as it is.
ONCE = np.ones(BUCKETS)


class _Sorting(Record):
    """Each bucket's bootstrap weight and group, and each pattern's first row in the ``totals`` if
    those have strata."""

    copies: np.ndarray
    groups: np.ndarray
    offsets: np.ndarray
    totals: np.ndarray


@entry
def _add_up(chunk: Chunk, sorting: _Sorting) -> None:
    for index in range(len(chunk.type)):
        inverse = scored_of(chunk, index) / chunk.propensity[index]
        bucket = chunk.bucket[index]
        exposure = sorting.copies[bucket] * inverse * share_of(chunk, index)
        offset = sorting.offsets[chunk.pattern[index]] if len(sorting.offsets) else 0
        row = chunk.type[index] + offset
        cell = sorting.totals[sorting.groups[bucket], row, chunk.resource[index]]
        cell[EXPOSURE] += exposure
        cell[CLICKED_EXPOSURE] += exposure * chunk.click[index]
        cell[SQUARES] += exposure * inverse
        cell[SCATTER] += exposure * inverse * (chunk.weight[index] if len(chunk.weight) else 1.0)
        if len(chunk.reward):
            cell[REWARDS + chunk.click[index]] += exposure * chunk.reward[index]
            cell[REWARD_SQUARES + chunk.click[index]] += exposure * chunk.reward[index] ** 2


def stratum_of(eligible: np.ndarray, keys: list[int]) -> np.ndarray:
    """A number for each row of ``eligible``, from which of the resources ``keys`` it allows."""
    return eligible[:, keys].astype(np.int64) @ 2 ** np.arange(len(keys), dtype=np.int64)


def add_up(
    tape: Tape,
    blocks: int = 1,
    copies: np.ndarray = ONCE,
    design_effect: float = 1.0,
    strata: Sequence[int] = (),
    groups: int = 1,
) -> np.ndarray:
    """The totals, shape (blocks, groups, L, n, 4 or 8), with each bucket counted ``copies`` times.
    The buckets are dealt into the ``groups`` in turn.

    With ``strata``, a list of resources, each type has a row for each stratum of them.
    """
    tape, offsets = tape.grouped, np.zeros(0, np.int64)
    if strata:
        offsets = tape.types * stratum_of(tape.lists.table(), list(strata))
    cells = tape.types << len(strata), tape.resources
    totals = np.zeros((blocks, groups, *cells, 8 if tape.has_rewards else 4))
    for block, chunk in tape.blocks(blocks):
        _add_up(chunk, _Sorting(copies, np.arange(BUCKETS) % groups, offsets, totals[block]))
    totals[..., SQUARES] *= tape.click_weight * design_effect
    return totals


def effective(totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unweighted rows and clicks that would hold as much information as ``totals``."""
    scale = totals[..., EXPOSURE] / np.maximum(totals[..., SQUARES], 1e-300)
    return totals[..., EXPOSURE] * scale, totals[..., CLICKED_EXPOSURE] * scale


def expected_rates(rows: np.ndarray, clicks: np.ndarray) -> np.ndarray:
    """What a cell's type and resource, each taken alone, say about its rate."""
    overall = (clicks.sum() + 0.5) / (rows.sum() + 1)
    by_type = (clicks.sum(axis=1) + THIN) / (rows.sum(axis=1) + THIN / overall)
    by_resource = (clicks.sum(axis=0) + THIN) / (by_type @ rows + THIN)
    return np.minimum(np.outer(by_type, by_resource), 1.0)


def pool(totals: np.ndarray) -> np.ndarray:
    """q from ``totals`` (L, n, ...). Only thin cells are shrunk: shrinking all of them flattens
    the differences that a good policy lives on."""
    rows, clicks = effective(totals)
    prior, prior_rows = _prior(rows, clicks)
    return (clicks + prior * prior_rows) / (rows + prior_rows)


def own_share(totals: np.ndarray) -> np.ndarray:
    """The share of each cell's q that its own rows decide."""
    rows, clicks = effective(totals)
    return rows / (rows + _prior(rows, clicks)[1])


def _prior(rows: np.ndarray, clicks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rate that a cell is pulled toward, and how many rows that counts for."""
    prior = expected_rates(rows, clicks)
    return prior, np.maximum(1 - rows * prior / THIN, 0.0) / prior


def denoised(totals: np.ndarray, power: float) -> np.ndarray:
    """Rates from ``totals`` (L, n, ...) with their noise taken out: first from what each resource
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
    noise, weight = expected * (1 - rate), np.where(free > 1e-9, (1 + expected / THIN) ** -2, 0.0)
    excess = (weight * ((clicks - expected) ** 2 - free * noise)).sum()
    # The square root would magnify an excess that is only chance, so one standard error is asked.
    if excess <= np.sqrt((weight**2 * free * (2 * noise**2 + noise)).sum()):
        return np.ones(clicks.shape)
    real = excess / (weight * free * expected**2).sum() * expected**2
    kept = (real / np.maximum(real + noise, 1e-300)) ** power
    return 1 + kept * (clicks / np.maximum(expected, 1e-300) - 1)


def reward_moments(totals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The effective count, mean and mean square of rewards without and with a click, each of
    shape (..., 2)."""
    rows, clicks = effective(totals)
    exposure = np.stack(
        [totals[..., EXPOSURE] - totals[..., CLICKED_EXPOSURE], totals[..., CLICKED_EXPOSURE]], -1
    )
    seen = exposure > 1e-9 * totals[..., [EXPOSURE]]
    means, squares = (
        np.divide(totals[..., first : first + 2], exposure, out=np.zeros(seen.shape), where=seen)
        for first in (REWARDS, REWARD_SQUARES)
    )
    return np.where(seen, np.stack([rows - clicks, clicks], -1), 0.0), means, squares


def denoised_rewards(totals: np.ndarray, power: float) -> Means:
    """Mean rewards without and with a click, shape (L, n, 2), as ``denoised`` gives rates."""
    if totals.shape[-1] <= REWARDS:
        means = np.tile([0.0, 1.0], (*totals.shape[:-1], 1))
        return Means(means, np.zeros(means.shape), np.zeros(means.shape[1:]))
    return shrink_means(*reward_moments(totals), power)


def pool_rewards(totals: np.ndarray) -> np.ndarray:
    """Mean rewards without and with a click, shape (L, n, 2). Only thin cells are shrunk."""
    prior = denoised_rewards(totals, 1.0).means
    if totals.shape[-1] <= REWARDS:
        return prior
    counts, means, _ = reward_moments(totals)
    pull = np.maximum(1 - counts / THIN, 0.0)
    return (counts * means + pull * prior) / (counts + pull)


def mean_reward(rates: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    """An offer's expected reward."""
    return rewards[..., 0] + rates * (rewards[..., 1] - rewards[..., 0])


class _Predicted(Record):
    """Σ v/p times a per-row model's predictions, by cell. The ``rewards`` are without and with a
    click, shape (L, n, 2), each over the rows that had that outcome."""

    copies: np.ndarray
    clicks: np.ndarray
    rewards: np.ndarray


@entry
def _add_up_predictions(chunk: Chunk, sums: _Predicted) -> None:
    for index in range(len(chunk.type)):
        kind, resource, click = chunk.type[index], chunk.resource[index], chunk.click[index]
        exposure = sums.copies[chunk.bucket[index]] * share_of(chunk, index)
        exposure *= scored_of(chunk, index) / chunk.propensity[index]
        cell = cell_of(chunk, index, logged_place(chunk, index))
        if len(chunk.rate):
            sums.clicks[kind, resource] += exposure * chunk.rate[cell]
        rewards = chunk.clicked if click else chunk.missed
        if len(rewards):
            sums.rewards[kind, resource, click] += exposure * rewards[cell]


def levels(tape: Tape, copies: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What a per-row model's rates must be multiplied by, (L, n), and what must be added to its
    rewards, (L, n, 2), to agree with each cell's ``totals`` under the same ``copies``."""
    rows, clicks = effective(totals)
    sums = _Predicted(copies, np.zeros(rows.shape), np.zeros((*rows.shape, 2)))
    for chunk in tape.grouped.chunks():
        _add_up_predictions(chunk, sums)
    scale = rows / np.maximum(totals[..., EXPOSURE], 1e-300)
    pull = np.maximum(THIN - scale * sums.clicks, 1.0)
    factors = (clicks + pull) / (scale * sums.clicks + pull)
    if totals.shape[-1] <= REWARDS:
        return factors, np.zeros(sums.rewards.shape)
    counts, means, _ = reward_moments(totals)
    return factors, (counts * means - scale[..., None] * sums.rewards) / np.maximum(counts, THIN)
