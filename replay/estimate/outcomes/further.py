"""Further outcomes. What other offers would have brought is estimated as their rewards are."""

from collections.abc import Callable, Sequence

import numpy as np

from replay.engine.tape import Tape
from replay.estimate.outcomes.table import (
    EXPOSURE,
    ONCE,
    REWARD_SQUARES,
    REWARDS,
    add_up,
    levels,
    pool_rewards,
)


def further_totals(
    tape: Tape, copies: np.ndarray = ONCE, design_effect: float = 1.0
) -> list[np.ndarray]:
    """Each outcome's, as from ``add_up``, shape (L, n, 8)."""
    each = map(tape.of_outcome, range(len(tape.outcomes)))
    return [add_up(own, 1, copies, design_effect)[0, 0] for own in each]


def further_means(
    totals: Sequence[np.ndarray],
    cells: tuple[int, ...],
    estimate: Callable[[np.ndarray], np.ndarray] = pool_rewards,
) -> np.ndarray:
    """Without and with a click, shape (L, n, 2, K). ``cells`` is (L, n)."""
    means = np.zeros((*cells, 2, len(totals)))
    for index, own in enumerate(totals):
        means[..., index] = estimate(own).clip(0)
    return means


def further_to_credit(tape: Tape, copies: np.ndarray, design_effect: float) -> np.ndarray:
    """``Outcomes.further``: the means, or what must be added to a per-row model's predictions."""
    totals = further_totals(tape, copies, design_effect)
    means = further_means(totals, (tape.types, tape.grouped.resources))
    for index, by_row in enumerate(tape.is_predicted.T):
        if by_row.any():
            shifts = levels(tape.of_outcome(index), copies, totals[index])[1]
            means[..., index] = np.where(by_row, shifts, means[..., index])
    return means


def dispersion_of(totals: np.ndarray) -> float:
    """The variance of an outcome's amounts within a cell, over their mean."""
    sums, squares = (totals[..., at : at + 2].sum(axis=-1) for at in (REWARDS, REWARD_SQUARES))
    within = squares - sums**2 / np.maximum(totals[..., EXPOSURE], 1e-300)
    return max(float(within.sum() / max(sums.sum(), 1e-300)), 0.0)
