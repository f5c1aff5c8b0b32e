"""Inventory balancing: a resource's gain is discounted as its limits run down."""

import math

import numpy as np

from ulwe._kernels import Record, kernel
from ulwe.planning.worth import Worth, best_available
from ulwe.problem import Problem
from ulwe.runtime.offer import Offer, offer_one
from ulwe.stock import capacity_of


class Balance(Record):
    """``by_limit`` is 1 − Ψ(N / c) as of ``remaining``, both of shape (m,), and ``discount`` is
    the least of those for each resource."""

    remaining: np.ndarray
    by_limit: np.ndarray
    discount: np.ndarray

    @classmethod
    def full(cls, problem: Problem) -> "Balance":
        capacity = problem.limit_table.capacity
        return cls(capacity.copy(), np.ones(len(capacity)), np.ones(len(problem.resources)))


@kernel
def offer_balanced(
    balance: Balance, worth: Worth, type_index: int, rates: np.ndarray, offer: Offer
) -> int:
    """Offer argmax r_i f_i (1 − Ψ(N_i / c_i)), where Ψ(x) = (eˣ − 1) / (e − 1)."""
    rebalance(balance, offer)
    return offer_one(offer, best_available(worth, type_index, rates, offer, balance.discount))


@kernel
def rebalance(balance: Balance, offer: Offer) -> None:
    limits, remaining, changed = offer.stock.limits, offer.stock.remaining, False
    for limit in range(len(remaining)):
        # A step changes few limits, and the exponential is the costly part.
        if remaining[limit] != balance.remaining[limit]:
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
