"""Θ's candidates: each type's click rates under variations of the model that fit about as well."""

import numpy as np
from scipy.special import expit, logit

from replay.features.regression import terms_of
from replay.logs.lists import Lists
from ulwe.beliefs.logistic import scores_of
from ulwe.beliefs.model import Model

# A type's rates are averaged over a sample of its rows: as many as the cells allow, within bounds.
_SAMPLE_CELLS = 2_000_000
_FEWEST_ROWS, _MOST_ROWS, _MOST_PAIRS = 300, 2_000, 2_000_000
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
    size = min(max(affordable, _FEWEST_ROWS), _MOST_ROWS, _MOST_PAIRS // model.resources + 1)
    rates, terms = np.zeros((types, model.resources)), np.zeros((types, polynomial.size))
    for kind in range(types):
        rows = np.flatnonzero(membership == kind)
        if len(rows) > size:
            rows = rng.choice(rows, size, p=weight[rows] / weight[rows].sum())
            shares = np.ones(size)
        else:
            shares = weight[rows]
        rates[kind] = np.average(_rates_of_all(model, contexts[rows]), axis=0, weights=shares)
        terms[kind] = terms_of(polynomial, contexts[rows]).T @ shares / shares.sum()
    moves = _moves(model, terms, max(count // 2, 1), rng)
    unpaired = np.zeros((types, model.resources, count % 2))
    return _with_mean(rates, np.concatenate([unpaired, moves, -moves], axis=2)[..., :count])


def _rates_of_all(model: Model, contexts: np.ndarray) -> np.ndarray:
    """Shape (rows, n). What describes a pair counts as unknown."""
    every, traits = Lists.of_all(model.resources, len(contexts)), model.traits
    unknown = traits.of_offers(np.zeros(1, int))[:, traits.values.shape[1] :]
    pairs = unknown.repeat(len(every.resource), axis=0)
    scores = scores_of(model, contexts, every.first, every.resource, pairs)
    return expit(scores).reshape(len(contexts), -1)


def _moves(model: Model, terms: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """So many draws of the log odds, less their mean, at each type's mean ``terms``."""
    traits, joint = model.traits, model.covariance.shape[-1]
    shared = terms @ _independent_draws(model.variances[-1], count, rng)
    by_row = np.zeros((len(terms), len(model.covariance), count))
    for row, covariance in enumerate(model.covariance):
        draws = _independent_draws(model.variances[row], count, rng)
        draws[:joint] = np.linalg.cholesky(covariance) @ rng.normal(size=(joint, count))
        by_row[:, row] = terms @ draws
    by_offset = _independent_draws(model.offsets.variances, count, rng)[None]
    index, scale = traits.departures(traits.of_offers(np.arange(model.resources)))
    moves = shared[:, None].repeat(model.resources, axis=1)
    for slot, crossed in enumerate(traits.crossed):
        moves += scale[:, [slot]] * (by_row if crossed else by_offset)[:, index[:, slot]]
    return moves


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
