"""Logged costs. What other offers would have cost is estimated as their rewards are."""

import numpy as np

from replay.engine.tape import COST_PARTS, Tape
from replay.estimate.outcomes.table import add_up, levels, pool_rewards


def cost_totals(
    tape: Tape,
    key: int = 0,
    fold_key: int = 1,
    design_effect: float = 1.0,
    strata: list[int] | None = None,
) -> np.ndarray | None:
    """As from ``add_up``, for one time block. None if no cost is logged."""
    if not tape.has_costs:
        return None
    return add_up(tape.of_costs(), 1, key, fold_key, design_effect, strata)[0]


def mean_costs(totals: np.ndarray) -> np.ndarray:
    """Without and with a click, shape (L, n, 2)."""
    return pool_rewards(totals.sum(axis=0)).clip(0)


def costs_to_credit(tape: Tape, key: int, totals: np.ndarray | None) -> np.ndarray:
    """``Outcomes.paid`` under the bootstrap ``key``: the means, or else what must be added to a
    per-row model's predictions."""
    if totals is None:
        return np.zeros((0, 0, 2))
    by_row = np.array([part in tape.matrices for part in COST_PARTS])
    if not by_row.any():
        return mean_costs(totals)
    return np.where(by_row, levels(tape.of_costs(), key, totals.sum(axis=0))[1], mean_costs(totals))
