"""Keeping the units that Θ is fitted on apart from those that it is scored on.

Where a unit always gets the same resource, a keen unit makes it look good in the history, and then
confirms that in the replay. So of the units in both windows, half fit Θ and the other half are
scored, each counting twice. All of them still arrive.
"""

import numpy as np

from replay.logs.store.stream import Rows, stream

# Units keep their resource if they get it again this often, and so much more than by chance.
_KEEP, _BEYOND_CHANCE = 0.5, 1.25


def scoring_weights(log: Rows, start: int) -> np.ndarray | None:
    """How often each unit's rows from ``start`` on count: 0, 1 or 2. Their earlier rows count 2
    less that. None where all count once."""
    last = np.zeros(0, np.int32)
    for batch in stream(log, 0, start):
        if batch.unit is None:
            return None
        last = np.pad(last, (0, max(batch.unit.max() + 1 - len(last), 0)), constant_values=-1)
        last[batch.unit] = batch.resource
    returning = np.zeros(len(last), bool)
    rows, kept, weighted = 0, 0, 0.0
    for batch in stream(log, start, log.rows):
        assert batch.unit is not None
        known = np.flatnonzero(batch.unit < len(last))
        known = known[last[batch.unit[known]] >= 0]
        returning[batch.unit[known]] = True
        same = batch.resource[known] == last[batch.unit[known]]
        rows += len(known)
        kept += int(same.sum())
        weighted += float((same / batch.propensity[known]).sum())
    if returning.sum() < 2 or not keep_their_resource(rows, kept, weighted):
        return None
    weights = np.ones(len(last), np.uint8)
    weights[returning] = np.random.default_rng(0).permutation(returning.sum()) % 2 * 2
    return weights


def keep_their_resource(rows: int, kept: int, weighted: float) -> bool:
    """Of the ``rows`` on which units come again, so many ``kept`` it, and ``weighted`` is the sum
    of those rows' inverse propensities."""
    return rows > 0 and kept >= _KEEP * rows and weighted >= _BEYOND_CHANCE * rows


def weights_of(units: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Users who are new to ``weights`` count once."""
    return np.append(weights, np.uint8(1))[np.minimum(units, len(weights))]
