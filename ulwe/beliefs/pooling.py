"""Sharing strength: what one type's outcomes say of the other types' click rates.

Θ's candidates vary together wherever its models share a coefficient. So the log odds of a resource
are taken to be jointly normal, with the candidates' correlation, and are updated as in a dynamic
generalised linear model (West, Harrison and Migon, 1985).
"""

import math

import numpy as np

from ulwe._kernels import Record, kernel, quick_entry
from ulwe.beliefs.tally import Tally
from ulwe.problem import Problem

# Θ's models leave things out, so their correlation is trusted only so far.
_CORRELATION = 0.4
_POOLINGS = 100


class Pooling(Record):
    """
    Attributes:
        covariance: Of the log odds, shape (n, L, L). The tally holds its diagonal.
        clicks, offers: The tally as it stood when it was last pooled, shape (L, n).
        news: Room for one resource's clicks and offers since then, shape (2, L).
        step, every: The step at which that was, and how many may pass until the next time.
        wander: The relative variance that each step adds to a rate.
    """

    covariance: np.ndarray
    clicks: np.ndarray
    offers: np.ndarray
    news: np.ndarray
    step: np.ndarray
    every: int
    wander: float

    @classmethod
    def of(cls, problem: Problem, tally: Tally, sharing: float, drift: float) -> "Pooling":
        """``sharing`` scales the correlation. With 0, or without Θ, each type stands alone.
        ``drift`` is the share by which a rate may wander over the horizon."""
        covariance = np.zeros((len(problem.resources), 0, 0))
        if sharing and problem.candidates is not None:
            rates = problem.candidates.clip(1e-9, 1 - 1e-9).transpose(1, 0, 2)
            odds = np.log(rates / (1 - rates))
            spread = odds.std(axis=2)
            scores = (odds - odds.mean(axis=2, keepdims=True)) / np.maximum(spread, 1e-6)[..., None]
            # A few candidates give a rough correlation, but all resources have much the same.
            products = np.einsum("ijk,ilk->jl", scores, scores)
            sizes = np.sqrt(np.maximum(products.diagonal(), 1e-12))
            variance = 1 / tally.clicks + 1 / (tally.offers - tally.clicks)
            scale = np.minimum(spread, np.sqrt(variance.T)) / sizes
            covariance = _CORRELATION * sharing * products * scale[:, :, None] * scale[:, None, :]
        return cls(
            covariance=np.ascontiguousarray(covariance),
            clicks=tally.clicks.copy(),
            offers=tally.offers.copy(),
            news=np.zeros((2, len(problem.arrivals))),
            step=np.array([0]),
            every=max(problem.horizon // _POOLINGS, 1),
            wander=drift**2 / problem.horizon,
        )


@kernel
def due_to_pool(pooling: Pooling, step: int) -> bool:
    return step >= pooling.step[0] + pooling.every


@quick_entry
def pool(tally: Tally, pooling: Pooling, step: int) -> None:
    """Pass on what each type has shown since the last call, and forget as much as the rates may
    move until ``step``."""
    wander, pooling.step[0] = pooling.wander * max(step - pooling.step[0], 0), step
    types, resources = tally.rates.shape
    for resource in range(resources):
        if pooling.covariance.shape[1]:
            _pass_on(tally, pooling, resource)
        for kind in range(types):
            # A rate's squared relative error is 1 / clicks, and a random walk adds to it.
            kept = 1 / (1 + tally.clicks[kind, resource] * wander)
            clicks, offers = (
                kept * tally.clicks[kind, resource],
                kept * tally.offers[kind, resource],
            )
            tally.clicks[kind, resource] = pooling.clicks[kind, resource] = clicks
            tally.offers[kind, resource] = pooling.offers[kind, resource] = offers


@kernel
def _pass_on(tally: Tally, pooling: Pooling, resource: int) -> None:
    news, covariance = pooling.news, pooling.covariance[resource]
    for kind in range(len(covariance)):
        news[0, kind] = tally.clicks[kind, resource] - pooling.clicks[kind, resource]
        news[1, kind] = tally.offers[kind, resource] - pooling.offers[kind, resource]
        tally.clicks[kind, resource] = pooling.clicks[kind, resource]
        tally.offers[kind, resource] = pooling.offers[kind, resource]
    for kind in range(len(covariance)):
        if news[1, kind] < 0.5:
            continue
        odds, variance = _as_normal(tally, kind, resource)
        tally.clicks[kind, resource] += news[0, kind]
        tally.offers[kind, resource] += news[1, kind]
        tally.rates[kind, resource] = tally.clicks[kind, resource] / tally.offers[kind, resource]
        later, left = _as_normal(tally, kind, resource)
        move, gone = (later - odds) / variance, (variance - left) / (variance * variance)
        for other in range(len(covariance)):
            if other != kind:
                link = covariance[kind, other]
                _shift(tally, other, resource, link * move, link * link * gone)
                for third in range(len(covariance)):
                    if third != kind:
                        covariance[other, third] -= link * covariance[kind, third] * gone
        for other in range(len(covariance)):
            link = covariance[kind, other] * left / variance
            covariance[kind, other] = covariance[other, kind] = link


@kernel
def _as_normal(tally: Tally, kind: int, resource: int) -> tuple[float, float]:
    """The mean and variance of the log odds."""
    clicks = tally.clicks[kind, resource]
    misses = tally.offers[kind, resource] - clicks
    return math.log(clicks / misses), 1 / clicks + 1 / misses


@kernel
def _shift(tally: Tally, kind: int, resource: int, move: float, narrowing: float) -> None:
    odds, variance = _as_normal(tally, kind, resource)
    rate = min(max(1 / (1 + math.exp(-odds - move)), 1e-9), 1 - 1e-9)
    offers = 1 / (max(variance - narrowing, 0.01 * variance) * rate * (1 - rate))
    tally.clicks[kind, resource], tally.offers[kind, resource] = rate * offers, offers
    tally.rates[kind, resource] = rate
