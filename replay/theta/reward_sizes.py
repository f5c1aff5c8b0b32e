"""How large rewards are, estimated beside the click models."""

import numpy as np
from sklearn.linear_model import RidgeCV

from replay.theta.encoder import Encoder
from replay.theta.history import History
from replay.utils.shrinkage import Means, shrink_means

_FEWEST = 5
_FEWEST_FOR_SLOPES = 50
_SLOPE_CELLS = 2_000_000


def rewards_by_type(history: History, membership: np.ndarray, resources: int) -> Means | None:
    """Mean rewards without and with a click, shape (L, n, 2), if the history has enough."""
    if history.reward is None or np.count_nonzero(history.reward) < _FEWEST:
        return None
    sums = np.zeros((4, membership.max() + 1, resources, 2))
    terms = [history.weight * history.reward**power for power in range(3)]
    for total, values in zip(sums, [*terms, history.weight**2], strict=True):
        np.add.at(total, (membership, history.resource, history.click), values)
    weight, first, second, squares = sums
    safe = np.maximum(weight, 1e-300)
    return shrink_means(weight**2 / np.maximum(squares, 1e-300), first / safe, second / safe, 1.0)


def reward_slopes(history: History, encoder: Encoder, resources: int) -> np.ndarray:
    """How each term moves a clicked offer's reward, as a share of its usual size, (terms, n).

    That is the scale of log odds, so customers can be grouped by both.
    """
    slopes = np.zeros((len(encoder.terms), resources))
    if history.reward is None or not encoder.terms or not history.reward[history.click == 1].any():
        return slopes
    size = np.abs(history.reward[history.click == 1]).mean()
    for resource in range(resources):
        rows = np.flatnonzero((history.resource == resource) & (history.click == 1))
        if len(rows) >= _FEWEST_FOR_SLOPES:
            rows = rows[:: -(-len(rows) * len(encoder.terms) // _SLOPE_CELLS)]
            model = RidgeCV(np.geomspace(0.1, 1e6, 15))
            model.fit(encoder.design(history.features[rows]), history.reward[rows] / size)
            slopes[:, resource] = model.coef_
    return slopes
