"""Inventory balancing: a resource's gain is discounted as its limits run down.

That cannot keep a floor, so floors have prices, as in the priced allocator. So do the ceilings that
could bar their offers.
"""

import math
from dataclasses import replace

import numpy as np

from ulwe._kernels import Record, kernel
from ulwe.limits import is_floor, rent_of
from ulwe.planning.prices import Duals, move_prices
from ulwe.planning.worth import Worth, baseline_now, best_available, further_of, worth_of
from ulwe.problem import Problem
from ulwe.runtime.offer import Offer, offer_one
from ulwe.stock import capacity_of


class Balance(Record):
    """``by_limit`` is 1 − Ψ(N / c) as of ``remaining``, both of shape (m,), and ``discount`` is
    the least of those for each resource."""

    remaining: np.ndarray
    by_limit: np.ndarray
    discount: np.ndarray
    floors: Duals

    @classmethod
    def full(cls, problem: Problem, worth: Worth, rates: np.ndarray) -> "Balance":
        limits, duals = problem.limit_table, Duals.of(problem, worth, rates)
        priced = np.flatnonzero(
            np.isfinite(limits.capacity) & (limits.is_floor | limits.bars_floor)
        )
        return cls(
            remaining=limits.capacity.copy(),
            by_limit=np.ones(len(limits.capacity)),
            discount=np.ones(len(problem.resources)),
            floors=replace(duals, limited=priced, on_demand=False),
        )


@kernel
def offer_balanced(
    balance: Balance, worth: Worth, step: int, type_index: int, rates: np.ndarray, offer: Offer
) -> int:
    """Offer argmax r_i f_i (1 − Ψ(N_i / c_i)), where Ψ(x) = (eˣ − 1) / (e − 1)."""
    rebalance(balance, offer)
    if not offer.stock.limits.has_floors:
        return offer_one(offer, best_available(worth, type_index, rates, offer, balance.discount))
    move_prices(balance.floors, offer.stock, step)
    nothing, best, highest = baseline_now(worth, type_index, rates, offer), -1, 0.0
    for resource in range(len(rates)):
        rate = rates[resource]
        gain = worth_of(worth, type_index, resource, rate) - nothing
        further = further_of(worth, type_index, resource, rate)
        score = min(gain, gain * balance.discount[resource])
        score -= rent_of(offer.stock.limits, balance.floors.prices, resource, rate, further)
        if offer.stock.available[resource] and score > highest:
            best, highest = resource, score
    return offer_one(offer, best)


@kernel
def rebalance(balance: Balance, offer: Offer) -> None:
    limits, remaining, changed = offer.stock.limits, offer.stock.remaining, False
    for limit in range(len(remaining)):
        # A step changes few limits, and the exponential is the costly part.
        if remaining[limit] != balance.remaining[limit] and not is_floor(limits, limit):
            balance.remaining[limit], changed = remaining[limit], True
            used = 1.0 - remaining[limit] / capacity_of(offer.stock, limit)
            balance.by_limit[limit] = 1.0 - (math.exp(used) - 1.0) / (math.e - 1.0)
    if not changed:
        return
    for resource in range(len(balance.discount)):
        discount = balance.by_limit[resource]
        for entry in range(limits.first[resource] + 1, limits.first[resource + 1]):
            discount = min(discount, balance.by_limit[limits.limit[entry]])
        balance.discount[resource] = discount
