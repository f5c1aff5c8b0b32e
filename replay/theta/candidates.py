"""Θ's candidates: each type's click rates under variations of the model that fit about as well."""

import numpy as np
from scipy.special import expit, logit

from replay.features.regression import terms_of
from ulwe.beliefs.model import Model

# A type's rates are averaged over a sample of its rows: as many as the cells allow, within bounds.
_SAMPLE_CELLS = 2_000_000
_FEWEST_ROWS, _MOST_ROWS = 300, 2_000
# Before any click, a weight is so unsure that the odds would round to 0 or 1.
_MOST_VARIANCE = 4.0


def candidates_by_type(
    model: Model,
    contexts: np.ndarray,
    weight: np.ndarray,
    membership: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Shape (L, n, K). They are draws from the posterior, in mirrored pairs, and their mean is the
    model's own rate for the type."""
    polynomial, types = model.polynomial, int(membership.max()) + 1
    affordable = _SAMPLE_CELLS // (types * len(polynomial.families))
    size = min(max(affordable, _FEWEST_ROWS), _MOST_ROWS)
    rates, terms = np.zeros((types, model.resources)), np.zeros((types, polynomial.size))
    for kind in range(types):
        rows = np.flatnonzero(membership == kind)
        if len(rows) > size:
            rows = rng.choice(rows, size, p=weight[rows] / weight[rows].sum())
            shares = np.ones(size)
        else:
            shares = weight[rows]
        design = terms_of(polynomial, contexts[rows])
        rates[kind] = np.average(expit(design @ model.weights.T), axis=0, weights=shares)
        terms[kind] = design.T @ shares / shares.sum()

    pairs, joint = max(count // 2, 1), model.covariance.shape[-1]
    shared = terms @ _independent_draws(model.variances[-1], pairs, rng)
    moves = np.zeros((types, model.resources, pairs))
    for resource, covariance in enumerate(model.covariance):
        draws = _independent_draws(model.variances[resource], pairs, rng)
        draws[:joint] = np.linalg.cholesky(covariance) @ rng.normal(size=(joint, pairs))
        moves[:, resource] = shared + terms @ draws
    unpaired = np.zeros((types, model.resources, count % 2))
    return _with_mean(rates, np.concatenate([unpaired, moves, -moves], axis=2)[..., :count])


def _independent_draws(variances: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    deviations = np.sqrt(variances.clip(max=_MOST_VARIANCE))
    return deviations[:, None] * rng.normal(size=(len(variances), count))


def _with_mean(rates: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Rates that differ by ``moves`` in log odds, and average to ``rates``. A spread in log odds
    would otherwise raise a small rate's mean."""
    wanted = logit(rates.clip(1e-9, 1 - 1e-9))[..., None]
    odds = wanted + moves
    for _ in range(20):
        odds += wanted - logit(expit(odds).mean(axis=2, keepdims=True).clip(1e-12, 1 - 1e-12))
    return expit(odds).clip(1e-9, 1 - 1e-9)
