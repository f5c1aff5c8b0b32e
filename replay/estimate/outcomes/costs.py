"""Logged costs. What other offers would have cost is estimated as their rewards are."""

import numpy as np

from replay.engine.tape import COST_PARTS, Tape
from replay.estimate.outcomes.table import ONCE, add_up, levels, pool_rewards


def cost_totals(
    tape: Tape, copies: np.ndarray = ONCE, design_effect: float = 1.0
) -> np.ndarray | None:
    """As from ``add_up``, shape (L, n, 8). None if no cost is logged."""
    return add_up(tape.of_costs(), 1, copies, design_effect)[0, 0] if tape.has_costs else None


def mean_costs(totals: np.ndarray) -> np.ndarray:
    """Without and with a click, shape (L, n, 2)."""
    return pool_rewards(totals).clip(0)


def costs_to_credit(tape: Tape, copies: np.ndarray, design_effect: float) -> np.ndarray:
    """``Outcomes.paid``: the means, or else what must be added to a per-row model's predictions."""
    if (totals := cost_totals(tape, copies, design_effect)) is None:
        return np.zeros((0, 0, 2))
    by_row = np.array([part in tape.matrices for part in COST_PARTS])
    if not by_row.any():
        return mean_costs(totals)
    return np.where(by_row, levels(tape.of_costs(), copies, totals)[1], mean_costs(totals))
