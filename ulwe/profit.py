"""Profit: what offers earn, what they cost, and what making no offer is taken to earn.

The kernels take one resource's numbers. From Python they also take ``EVERY`` resource, and arrays
whose last axis is the resource.
"""

from typing import Any

import numpy as np

from ulwe._kernels import OftenEmpty, Record, kernel

EVERY = slice(None)


class Tariff(Record):
    """What a unit of reward earns, and what an offer and a click cost; all have shape (n,).

    ``charges`` has what a unit of each further outcome costs, shape (K,). What an offer's outcomes
    cost in all is called what is *paid*.
    """

    revenue: np.ndarray
    offer_cost: np.ndarray
    click_cost: np.ndarray
    charges: OftenEmpty

    def has_losses(self, rewards: np.ndarray) -> bool:
        """Whether any of these ``rewards``, shape (..., n) or (..., 1), brings negative revenue."""
        return bool((self.revenue * rewards).min() < 0)


@kernel
def paid_for(tariff: Tariff, further: np.ndarray) -> float:
    """For one offer's outcomes."""
    paid = 0.0
    for outcome in range(len(further)):
        paid += tariff.charges[outcome] * further[outcome]
    return paid


@kernel
def cost_of(tariff: Tariff, resource: Any, clicks: Any, offers: Any, paid: Any) -> Any:
    return tariff.click_cost[resource] * clicks + tariff.offer_cost[resource] * offers + paid


@kernel
def profit_of(
    tariff: Tariff, resource: Any, reward: Any, clicks: Any, offers: Any, paid: Any
) -> Any:
    return tariff.revenue[resource] * reward - cost_of(tariff, resource, clicks, offers, paid)


@kernel
def no_offer_under_losses(
    tariff: Tariff, count: int, resources: np.ndarray, profits: np.ndarray, rates: np.ndarray
) -> float:
    """What no offer is taken to earn where there is no default and outcomes can be losses, beside
    ``count`` offers of these ``resources``, with these expected ``profits`` and click ``rates``.

    A customer who is turned away may still leave or complain. So if any offer brings no revenue,
    no offer counts as a little worse than the worst of them. Otherwise it earns 0.
    """
    lowest, size, losing = 0.0, 1e-12, False
    for place in range(count):
        losing |= profits[place] + cost_of(tariff, resources[place], rates[place], 1.0, 0.0) <= 0
        lowest, size = min(lowest, profits[place]), max(size, abs(profits[place]))
    return lowest - 0.01 * size if losing else 0.0
