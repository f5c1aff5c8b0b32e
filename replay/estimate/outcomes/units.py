"""How much less a log says because its rows come from the same units."""

from typing import NamedTuple

import numpy as np

from replay.engine.tape import Tape
from replay.estimate.outcomes.table import mean_reward

# Past this many pairs of unit and resource, a sample of the units is measured.
_MOST_CELLS = 3_000_000


class DesignEffects(NamedTuple):
    """The variance of a sum over units, over what it would be if rows were independent.

    ``outcomes`` is for clicks and rewards, and ``offers`` for how often each resource is logged.
    """

    outcomes: float = 1.0
    offers: float = 1.0


def design_effects(tape: Tape, rates: np.ndarray, rewards: np.ndarray) -> DesignEffects:
    if not tape.units:
        return DesignEffects()
    longest, tape = int(tape.lists.lengths.max()), tape.grouped
    resources, expected = tape.resources, mean_reward(rates, rewards)
    every = -(-tape.units * resources // _MOST_CELLS)
    by_unit, by_row = np.zeros((3, -(-tape.units // every), resources)), np.zeros(3)
    for chunk in tape.chunks(most=_MOST_CELLS // max(resources, longest)):
        kept = chunk.unit % every == 0
        if len(chunk.row):
            kept &= np.diff(chunk.row, prepend=-1) != 0
        unit, resource = chunk.unit[kept] // every, chunk.resource[kept]
        weight = chunk.weight[kept] if len(chunk.weight) else np.ones(len(unit))
        exposure, cell = weight / chunk.propensity[kept], (chunk.type[kept], resource)
        exposure *= chunk.scored[kept] if len(chunk.scored) else 1
        reward = (chunk.reward if tape.has_rewards else chunk.click)[kept]
        for kind, error in enumerate((chunk.click[kept] - rates[cell], reward - expected[cell])):
            np.add.at(by_unit[kind], (unit, resource), exposure * error)
            by_row[kind] += ((exposure * error) ** 2).sum()
        pattern = chunk.pattern[kept] if len(chunk.pattern) else np.zeros(len(unit), int)
        surplus = -weight[:, None] * tape.lists.logged.take(pattern).counts()
        surplus[np.arange(len(unit)), resource] += exposure
        np.add.at(by_unit[2], unit, surplus)
        by_row[2] += (surplus**2).sum()
    clicks, earned, offers = ((by_unit**2).sum(axis=(1, 2)) / np.maximum(by_row, 1e-300)).tolist()
    if tape.clicks in (0, tape.rows):
        clicks = 0.0  # their residuals are only rounding
    return DesignEffects(max(clicks, earned, 1.0), max(offers, 1.0))
