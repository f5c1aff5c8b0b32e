"""What reruns add to the variance that one run's credits give.

A lucky click also uses up a limit, so a source's influence on a total is its influence on the
credits less each limit's price times its influence on the use. A policy's prices are its own: one
that runs out early values a limit otherwise than one that paces it. So they are fitted to the
replicates, by a Bayesian ridge regression. What that leaves is luck, or the formula's misfit.
"""

import math
from typing import NamedTuple

import numpy as np

from replay.estimate.inference.statistic import Misfit, Spread

# Before the replicates show it, the misfit is taken as this share of the credits' variance. That
# belief counts as so many replicates.
_USUAL_MISFIT, _BELIEF = 0.02, 2
_ROUNDS = 4
# One side counts as wider once it is so many deviations beyond what these shuffles give by chance.
_BEYOND_CHANCE, _SHUFFLES = 2.0, 200


class PricePrior(NamedTuple):
    """What one more unit of each limit is believed to add to a total, shape (c,).
    ``average`` is what its units add on average, where the limit simply cuts a policy off."""

    mean: np.ndarray
    error: np.ndarray
    average: np.ndarray | float = -math.inf


class Reruns(NamedTuple):
    """A total in each of the ``plain`` runs and the ``resampled`` ones, and those replicates'
    weights less 1, shape (replicates, sources). Runs with the same index have the same luck."""

    plain: np.ndarray
    resampled: np.ndarray
    changes: np.ndarray


class Errors(NamedTuple):
    """The spreads of a ``Statistic``, and the limits' ``prices`` behind them."""

    sampling: Spread
    misfit: Misfit
    luck: Spread
    prices: np.ndarray


def errors_of(
    credits: np.ndarray, use: np.ndarray, prior: PricePrior, reruns: Reruns, corrected: bool
) -> Errors:
    """From the sources' influence on the ``credits`` and on each limit's ``use`` (sources, c).
    The estimate is the plain runs' mean, or if ``corrected`` twice that less the replicates'."""
    plain = reruns.plain
    if len(reruns.resampled) < 2:
        return Errors(Spread(credits), Misfit(), Spread.of_mean(plain), 0 * prior.mean)
    luck = float(plain.var(ddof=1)) if len(plain) > 1 else 0.0
    prices, covariance, fitted = _fit_prices(credits, use, prior, reruns, luck)
    influence = credits - use @ prices
    predicted = reruns.changes @ influence
    residuals = reruns.resampled - predicted
    freedom = max(len(residuals) - 1 - fitted, 1.0)
    residuals = (residuals - residuals.mean()) * math.sqrt((len(residuals) - 1) / freedom)

    misfit = _misfit(
        predicted, Spread(residuals, freedom), Spread.of_mean(plain).with_variance(luck)
    )

    of_runs = Spread.of_mean(2 * plain - residuals if corrected else plain)
    # What is unknown of the prices shrinks with more runs too. It has the residuals' direction,
    # since like policies are fitted alike, and their errors then cancel in a difference.
    variance = of_runs.variance + float(np.sum(covariance * (use.T @ use)))
    of_runs = (of_runs if of_runs.variance else Spread(-residuals, freedom)).with_variance(variance)
    return Errors(
        Spread(_steepened(influence, use, prior.average - prices)), misfit, of_runs, prices
    )


def _steepened(influence: np.ndarray, use: np.ndarray, higher: np.ndarray) -> np.ndarray:
    """Replicates show a cut-off's price from the few events around the row at which it came, and
    from none if that was the log's end. Between this log and the truth, the price may be
    ``higher`` by so much. Half of that is taken, where it widens the interval."""
    return influence - use @ np.where(influence @ use < 0, higher.clip(0) / 2, 0.0)


def errors_in_proportion(
    influence: np.ndarray, changes: np.ndarray, resampled: np.ndarray
) -> tuple[Spread, Misfit]:
    """The sampling error and the misfit of a total without luck, on which the sources have about
    this ``influence``, up to a factor."""
    predicted, resampled = changes @ influence, resampled - resampled.mean()
    factor = predicted @ resampled / max(predicted @ predicted, 1e-300)
    residuals = resampled - factor * predicted
    misfit = _misfit(factor * predicted, Spread(residuals, len(residuals) - 2), Spread())
    return Spread(factor * influence), misfit


def _misfit(predicted: np.ndarray, residuals: Spread, plain: Spread) -> Misfit:
    """What ``residuals`` add to draws of a formula. A limit cuts the draws off on one side, and the
    truth may lie on the other, so the side that they widen most counts."""
    scatter = float(residuals.parts.var(ddof=1))
    misfit = Misfit(residuals.with_variance(scatter), plain)
    if not misfit.variance:
        return misfit
    added = residuals.parts * math.sqrt(misfit.variance / scatter)
    beyond = float(_widening(predicted, added)) - misfit.variance
    if beyond <= 0:
        return misfit
    shuffled = np.random.default_rng(0).permuted(np.tile(added, (_SHUFFLES, 1)), axis=1)
    by_chance = _BEYOND_CHANCE * _widening(predicted, shuffled).std()
    if beyond <= by_chance:
        return misfit
    further = beyond - by_chance**2 / beyond
    return misfit._replace(residuals=residuals.with_variance(scatter + further))


def _widening(predicted: np.ndarray, added: np.ndarray) -> np.ndarray:
    """The variance that is gained on the side that gains more. Draws are along the last axis."""
    draws = predicted + added
    return np.maximum(
        *(_one_sided(side * draws) - _one_sided(side * predicted) for side in (-1, 1))
    )


def _one_sided(draws: np.ndarray) -> np.ndarray:
    return 2 * np.mean((draws - np.median(draws, axis=-1, keepdims=True)).clip(0) ** 2, axis=-1)


def _fit_prices(
    credits: np.ndarray, use: np.ndarray, prior: PricePrior, reruns: Reruns, luck: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The prices, their covariance, and how many of them the replicates rather than the prior
    decide. The noise is estimated in turn with them (MacKay, 1992)."""
    noise = believed = luck + _USUAL_MISFIT * (credits @ credits)
    if not (believed and prior.error.any()):
        return prior.mean, np.zeros((len(prior.mean),) * 2), 0.0
    design = -(reruns.changes @ use) * prior.error
    design -= design.mean(axis=0)
    target = reruns.resampled - reruns.changes @ (credits - use @ prior.mean)
    target = target - target.mean()
    for _ in range(_ROUNDS):
        covariance = np.linalg.inv(np.eye(design.shape[1]) + design.T @ design / noise)
        shifts = covariance @ design.T @ target / noise
        fitted = len(shifts) - float(np.trace(covariance))
        misses = target - design @ shifts
        noise = (misses @ misses + _BELIEF * believed) / (len(target) - 1 - fitted + _BELIEF)
    prices = prior.mean + prior.error * shifts
    return prices, covariance * np.outer(prior.error, prior.error), fitted
