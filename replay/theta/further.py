"""What the history says of each further outcome: its means by type, and a model of each row."""

from dataclasses import dataclass

import numpy as np

from replay.features.regression import Regression, revised, width_of
from replay.theta.history import History
from replay.theta.reward_sizes import moments_of
from replay.theta.row_model import Weights
from replay.utils.shrinkage import shrink_means
from ulwe.beliefs.model import Model
from ulwe.beliefs.outlook import LEAST_FACTOR, LEAST_SPREAD

_FITS, _MOST_ENTRIES = 3, 8_000_000
# A model of each row needs so many amounts that are not 0.
_FEWEST = 20
# No mean counts as more offers than these beyond its own, however alike the cells seem.
_MOST_BORROWED = 1_000


@dataclass(frozen=True, eq=False)
class Further:
    """An ``Outcome`` as a Θ holds it. ``counts`` is None where nothing is to be learnt."""

    name: str
    means: np.ndarray
    counts: np.ndarray | None
    dispersion: float
    weights: Weights | None


def fit_further(
    name: str, amounts: np.ndarray, history: History, membership: np.ndarray, resources: int
) -> Further:
    counts, own, squares = moments_of(history, amounts, membership, resources)
    means, errors, spread = shrink_means(counts, own, squares, 1.0)
    means = means.clip(0)
    worth = np.divide(spread**2, errors**2, out=np.zeros(errors.shape), where=errors > 0)
    expected = means[membership, history.resource, history.click]
    dispersion = _dispersion(amounts, expected, history.weight)
    return Further(name, means, worth.clip(counts, counts + _MOST_BORROWED), dispersion, None)


def fit_by_context(
    known: Further, amounts: np.ndarray, history: History, contexts: np.ndarray, like: Model
) -> Weights | None:
    """Weighted least squares on each amount's share above its resource's usual mean. The model has
    the terms of one that it is ``like``."""
    blank = Model.blank(like.polynomial, like.traits, correlated=False)
    base = known.means.mean(axis=0)[history.resource, history.click]
    rows = np.flatnonzero(base > 0)
    rows = rows[:: max(-(-len(rows) * width_of(blank) // _MOST_ENTRIES), 1)]
    amounts, base, weight = amounts[rows], base[rows], history.weight[rows]
    if np.count_nonzero(amounts) < _FEWEST or np.allclose(amounts, base, atol=0):
        return None
    least = LEAST_SPREAD**2 * float(amounts.mean())
    dispersion = max(_dispersion(amounts, base, weight), least)
    offers = blank.traits.of_offers(history.resource[rows], history.pairs[rows])
    regression = Regression(blank, contexts[rows], offers, amounts / base - 1, binary=False)
    # Weights restore proportions, and add no information.
    weight, model = weight * weight.sum() / (weight @ weight), blank
    for _ in range(_FITS):
        model = revised(regression.fit(weight * base / dispersion, model))
        expected = base * (1 + regression.predict(model)).clip(LEAST_FACTOR)
        dispersion = max(_dispersion(amounts, expected, weight), least)
    return Weights.of(model)


def _dispersion(amounts: np.ndarray, expected: np.ndarray, weight: np.ndarray) -> float:
    return float(weight @ (amounts - expected) ** 2 / max(weight @ amounts, 1e-300))
