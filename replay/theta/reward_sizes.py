"""How large rewards and further outcomes are, estimated beside the click models."""

import numpy as np

from replay.features.regression import Regression, width_of
from replay.theta.history import History
from replay.utils.shrinkage import Means, shrink_means
from ulwe.beliefs.model import Model

_FEWEST = 5
_FEWEST_FOR_SLOPES = 50
_SLOPE_CELLS = 4_000_000


def rewards_by_type(history: History, membership: np.ndarray, resources: int) -> Means | None:
    """Mean rewards without and with a click, shape (L, n, 2), if the history has enough."""
    if history.reward is None or np.count_nonzero(history.reward) < _FEWEST:
        return None
    return shrink_means(*moments_of(history, history.reward, membership, resources), 1.0)


def moments_of(
    history: History, amounts: np.ndarray, membership: np.ndarray, resources: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's effective count, mean and mean square, without and with a click."""
    sums = np.zeros((4, membership.max() + 1, resources, 2))
    terms = [history.weight * amounts**power for power in range(3)]
    for total, values in zip(sums, [*terms, history.weight**2], strict=True):
        np.add.at(total, (membership, history.resource, history.click), values)
    weight, first, second, squares = sums
    safe = np.maximum(weight, 1e-300)
    return weight**2 / np.maximum(squares, 1e-300), first / safe, second / safe


def profit_slopes(
    history: History, contexts: np.ndarray, blank: Model, cost: np.ndarray | None
) -> np.ndarray:
    """How each term moves a clicked offer's reward, less how it moves any offer's cost, (n, terms).

    Each is a share of its usual size. That is the scale of log odds, so customers can be grouped by
    all three.
    """

    def slopes(amounts: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
        if amounts is None or len(rows) < _FEWEST_FOR_SLOPES or not amounts[rows].std():
            return np.zeros(blank.weights.shape)
        rows = rows[:: -(-len(rows) * width_of(blank) // _SLOPE_CELLS)]
        own, spread = amounts[rows], amounts[rows].std() or 1.0
        target = (own - own.mean()) / spread
        offers = blank.traits.of_offers(history.resource[rows], history.pairs[rows])
        regression = Regression(blank, contexts[rows], offers, target, binary=False)
        return (
            regression.tuned(np.ones(len(rows)), 3).model.weights
            * spread
            / (np.abs(own).mean() or 1.0)
        )

    clicked, every = np.flatnonzero(history.click == 1), np.arange(len(history))
    return slopes(history.reward, clicked) - slopes(cost, every)
