"""The LP that gives each leaf of a tree its offers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from replay.trees.scores import Scores
from ulwe import Problem
from ulwe.limits import LimitTable

# A leaf may get only a resource that it was shown so many times.
_SHOWN = 5
# What it costs to miss all of a floor, and to risk that a ceiling bars all of it, as multiples of
# the most that a leaf can gain.
_PENALTY, _PENALTY_OF_LATENESS = 100.0, 10.0
_EVENTS = 4.0
# Margins are so many standard errors, since the LP picks the cells that were lucky.
_TO_BE_SURE = 3.0
_MARGIN_ROUNDS = 2


class Allocation(NamedTuple):
    """The ``shares`` (leaves, n), their gain for each arrival, and the limits' prices."""

    shares: np.ndarray
    value: float
    prices: np.ndarray


class _Cells(NamedTuple):
    """For each leaf and resource: what offering it there gains for each arrival, how often the
    history showed it, the leaf's arrivals that may get it, its ``uses`` (leaves, n, m), and whether
    it is ``allowed``."""

    gains: np.ndarray
    shown: np.ndarray
    offers: np.ndarray
    uses: np.ndarray
    allowed: np.ndarray


class _Conditions(NamedTuple):
    """Sums of the limits' use, by ``weights`` (rows, m), and the ``most`` that each may be. One
    with a penalty may be passed, at so much for each unit."""

    weights: np.ndarray
    most: np.ndarray
    penalties: np.ndarray


def allocate(
    problem: Problem, scores: Scores, gains: np.ndarray, leaves: Sequence[np.ndarray]
) -> Allocation:
    """The shares that use each limit evenly over the window. ``leaves`` has each one's rows.

    A rule cannot catch up, so it keeps a margin on each floor: for what the history leaves open,
    and for a period's luck.
    """
    limits, cells = problem.limit_table, _cells(problem, scores, gains, leaves)
    luck = 1 / np.maximum(limits.capacity / limits.largest_use, 1.0)
    doubt = np.zeros(len(luck))
    found = _solve(cells, _conditions(limits, cells, 1 + doubt))
    for _ in range(_MARGIN_ROUNDS if limits.has_floors else 0):
        doubt = np.maximum(doubt, _doubt(limits, cells, found.shares))
        margins = 1 + _TO_BE_SURE * np.sqrt(luck + doubt)
        found = _solve(cells, _conditions(limits, cells, margins))
    return found


def _cells(
    problem: Problem, scores: Scores, gains: np.ndarray, leaves: Sequence[np.ndarray]
) -> _Cells:
    weight, count = scores.history.weight, len(problem.resources)
    gains, offers, clicks, further = (
        np.array([np.tensordot(weight[own], part[own], 1) for own in leaves])
        / sum(weight[own].sum() for own in leaves)
        for part in (gains, scores.eligible, scores.clicks, scores.further)
    )
    shown = np.array([np.bincount(scores.history.resource[own], None, count) for own in leaves])
    # A leaf without clicks would still use some.
    clicks = np.maximum(clicks, offers / (2 * shown + 2))
    further, alone = _steadied(problem, scores, further, offers, shown), np.eye(count)
    uses = problem.limit_table.use(
        offers[..., None] * alone, clicks[..., None] * alone, further[:, :, None] * alone[..., None]
    )
    allowed = (shown >= _SHOWN) & ((gains > 0) | problem.limit_table.is_owed)
    return _Cells(gains, shown, offers, uses, allowed)


def _steadied(
    problem: Problem, scores: Scores, further: np.ndarray, offers: np.ndarray, shown: np.ndarray
) -> np.ndarray:
    """The leaves' further outcomes, pulled toward the whole history's by a few events. Else the
    LP would pick the leaves that had none by luck."""
    history = scores.history
    assert history.further is not None
    usual = history.weight @ history.further / history.weight.sum()
    dispersion = np.array([each.dispersion for each in problem.outcomes])
    pull = _EVENTS * dispersion / np.maximum(usual, 1e-300)
    own = shown[..., None] / np.maximum(shown[..., None] + pull, 1e-300)
    return own * further.clip(0) + (1 - own) * offers[..., None] * usual


def _doubt(limits: LimitTable, cells: _Cells, shares: np.ndarray) -> np.ndarray:
    """The variance of each limit's expected use, over its square. An outcome's rate in a cell rests
    on the events that the history had there, and a count of offers on the leaves' sizes."""
    rows = cells.shown.sum(axis=1, keepdims=True)
    behind = np.where(limits.by_outcomes, cells.shown[..., None], rows[..., None])
    per_offer = cells.uses / np.maximum(cells.offers, 1e-300)[..., None]
    events = np.maximum(behind * per_offer / limits.largest_use, 1.0)
    used = shares[..., None] * cells.uses
    return (used**2 / events).sum(axis=(0, 1)) / np.maximum(used.sum(axis=(0, 1)) ** 2, 1e-300)


def _conditions(limits: LimitTable, cells: _Cells, margins: np.ndarray) -> _Conditions:
    """Ceilings are kept, and floors passed by their margins. A floor is also to be met before a
    ceiling that could bar its offers runs out, should that come early by its own margin."""
    pace, own = limits.total / limits.horizon, np.eye(len(margins))
    sign, limited = np.where(limits.is_floor, -1.0, 1.0), limits.finite
    aims = pace * np.where(limits.is_floor, margins, 1.0)
    penalties = np.divide(
        _PENALTY, aims, out=np.zeros(len(aims)), where=limits.is_floor & (aims > 0)
    )
    rows = [(sign[k] * own[k], sign[k] * aims[k], penalties[k]) for k in limited]
    draws = cells.uses.sum(axis=0) > 0
    for floor in np.flatnonzero(penalties):
        barring = limits.bars_floor & (pace > 0) & draws[draws[:, floor]].any(axis=0)
        for k in np.flatnonzero(barring):
            lead = own[k] * margins[k] / pace[k] - own[floor] / aims[floor]
            rows.append((lead, 0.0, _PENALTY_OF_LATENESS))
    weights, most, penalties = (np.array([row[k] for row in rows]) for k in range(3))
    return _Conditions(weights.reshape(-1, len(own)), most, penalties)


def _solve(cells: _Cells, conditions: _Conditions) -> Allocation:
    from scipy.optimize import linprog

    gains, (weights, most, penalties) = cells.gains, conditions
    (leaves, count), soft = gains.shape, penalties > 0
    scale = np.abs(gains).max() or 1.0
    by_row, missed = weights @ cells.uses.reshape(gains.size, -1).T, -np.eye(len(most))[:, soft]
    by_leaf = np.eye(leaves).repeat(count, 1)
    solved = linprog(
        np.append(-gains.ravel() / scale, penalties[soft]),
        np.block([[by_row, missed], [by_leaf, np.zeros((leaves, soft.sum()))]]),
        np.append(most, np.ones(leaves)),
        bounds=[(0, int(each)) for each in cells.allowed.ravel()] + [(0, None)] * soft.sum(),
    )
    prices = -scale * solved.ineqlin.marginals[: len(most)] @ weights
    shares = _rounded(solved.x[: gains.size].reshape(gains.shape))
    return Allocation(shares, -scale * solved.fun, prices)


def _rounded(shares: np.ndarray) -> np.ndarray:
    """To three figures, so that the words and the SQL are the policy itself. Where a leaf's shares
    fill it, the largest takes up the difference."""
    rounded = np.array([[float(f"{x:.3g}") * (x > 1e-9) for x in row] for row in shares])
    full = np.maximum(shares.sum(axis=1), rounded.sum(axis=1)) > 1 - 1e-7
    rounded[full, rounded[full].argmax(axis=1)] += 1 - rounded[full].sum(axis=1)
    return rounded
