"""Inventory balancing: a resource's revenue is discounted as its capacity runs down."""

import math
from typing import NamedTuple

import numpy as np

from ulwe.compiled import Offer, best_available, offer_one
from ulwe.jit import kernel
from ulwe.problem import Problem


class Balance(NamedTuple):
    """``worth`` is r_i (1 − Ψ(N_i / c_i)) as of ``remaining``; all have shape (n,)."""

    revenue: np.ndarray
    capacity: np.ndarray
    remaining: np.ndarray
    worth: np.ndarray

    @classmethod
    def full(cls, problem: Problem) -> "Balance":
        revenue, capacity = problem.revenue, problem.capacity
        return cls(revenue.copy(), capacity.copy(), capacity.copy(), revenue.copy())


@kernel
def offer_balanced(balance: Balance, rates: np.ndarray, offer: Offer) -> int:
    """Offer argmax r_i (1 − Ψ(N_i / c_i)) f_i, where Ψ(x) = (eˣ − 1) / (e − 1)."""
    for resource in range(len(rates)):
        # A step changes few resources, and the exponential is the costly part.
        if offer.remaining[resource] != balance.remaining[resource]:
            balance.remaining[resource] = offer.remaining[resource]
            used = 1.0 - offer.remaining[resource] / balance.capacity[resource]
            penalty = (math.exp(used) - 1.0) / (math.e - 1.0)
            balance.worth[resource] = balance.revenue[resource] * (1.0 - penalty)
    return offer_one(offer, best_available(offer, rates, balance.worth))
