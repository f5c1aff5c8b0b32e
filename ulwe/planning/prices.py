"""Dual prices: each limit has a price that rises while it is spent too fast."""

import numpy as np

from ulwe._kernels import Record, kernel, pick
from ulwe.limits import Stock, capacity_of, rent_of
from ulwe.planning.worth import Worth, paid_now
from ulwe.problem import Problem
from ulwe.profit import no_offer_under_losses
from ulwe.runtime.offer import Offer

# Where offers gain little over the default, the step size follows this share of their worth.
_LEAST_GAIN = 0.25


class Duals(Record):
    """The limits' prices, as in dual mirror descent. Arrays have shape (m,) but for ``limited``.

    Attributes:
        limited: The indices of the finite limits.
        prices, step_size: μ and η.
        remaining, ends, step: The stock's, and the step, when the prices last moved.
        ceiling: The highest that each price may go.
        tilt: What multiplies the pace at this arrival, where a plan has some use more than others.
        catches_up: Whether a limit's pace is what is left over the time left, and not c / T.
    """

    limited: np.ndarray
    prices: np.ndarray
    step_size: np.ndarray
    remaining: np.ndarray
    ends: np.ndarray
    step: np.ndarray
    ceiling: np.ndarray
    tilt: np.ndarray
    catches_up: bool

    @classmethod
    def of(
        cls,
        problem: Problem,
        worth: Worth,
        rates: np.ndarray,
        gain: float = 0.5,
        catches_up: bool = True,
    ) -> "Duals":
        """Running √c units ahead of pace raises a price by ``gain`` times what a unit earns."""
        limits = problem.limit_table
        size = np.maximum(worth.gains(rates), _LEAST_GAIN * np.abs(worth.at(rates))).mean(axis=0)
        earned = np.bincount(limits.limit, size[limits.resource], len(limits.capacity))
        usual = rates.mean(axis=0), problem.tariff.paid_at(rates).mean(axis=0)
        per_unit = earned / np.maximum(limits.use(np.ones(len(size)), *usual), 1e-300)
        units = limits.capacity / limits.largest_use
        return cls(
            limited=np.flatnonzero(np.isfinite(limits.capacity)),
            prices=np.zeros(len(units)),
            step_size=gain * per_unit / (np.sqrt(units.clip(1)) * limits.largest_use),
            remaining=limits.capacity.copy(),
            ends=np.full(len(units), -1),
            step=np.array([0]),
            ceiling=np.full(len(units), np.inf),
            tilt=np.ones(len(units)),
            catches_up=catches_up,
        )

    def start_from(self, prices: np.ndarray, stock: Stock, step: int) -> None:
        self.prices[:], self.step[0] = prices, step
        self.remaining[:], self.ends[:] = stock.remaining, stock.ends


@kernel
def move_prices(duals: Duals, stock: Stock, step: int) -> None:
    """μ ← max(μ + η (use − pace), 0). An even pace is c / T, for a period of T steps."""
    elapsed, duals.step[0] = step - duals.step[0], step
    for place in range(len(duals.limited)):
        limit = duals.limited[place]
        capacity = capacity_of(stock, limit)
        if duals.ends[limit] != stock.ends[limit]:
            duals.ends[limit], duals.remaining[limit] = stock.ends[limit], capacity
        used = duals.remaining[limit] - stock.remaining[limit]
        duals.remaining[limit] = stock.remaining[limit]
        pace = capacity / stock.length[limit]
        if duals.catches_up:
            left = max(min(stock.ends[limit], stock.limits.horizon) - step, 1)
            pace = stock.remaining[limit] / left
        move = duals.step_size[limit] * (used - duals.tilt[limit] * pace * elapsed)
        duals.prices[limit] = min(max(duals.prices[limit] + move, 0.0), duals.ceiling[limit])


@kernel
def take_off_no_offer(worth: Worth, profits: np.ndarray, rates: np.ndarray, offer: Offer) -> None:
    """Turn one arrival's expected ``profits`` into what each offer gains over making none."""
    if worth.default >= 0:
        nothing = profits[worth.default] if offer.stock.available[worth.default] else 0.0
    elif worth.losses[0]:
        nothing = no_offer_under_losses(worth.tariff, profits, rates)
    else:
        return
    for resource in range(len(profits)):
        profits[resource] -= nothing


@kernel
def best_margin(
    duals: Duals, gains: np.ndarray, rates: np.ndarray, paid: np.ndarray, offer: Offer, step: int
) -> int:
    """Move the prices, and return the available resource whose gain most exceeds the price of its
    use, or -1. ``paid`` is as from ``paid_now``."""
    move_prices(duals, offer.stock, step)
    best, highest = -1, 0.0
    for resource in range(len(rates)):
        cost = paid[resource] if len(paid) else 0.0
        rent = rent_of(offer.stock.limits, duals.prices, resource, rates[resource], cost)
        margin = pick(offer.stock.available[resource], gains[resource] - rent, 0.0)
        best, highest = pick(margin > highest, resource, best), max(highest, margin)
    return best


@kernel
def most_profitable(
    duals: Duals, worth: Worth, type_index: int, rates: np.ndarray, offer: Offer, step: int
) -> int:
    """``best_margin`` from the expected profits in ``worth.scratch``, which it overwrites."""
    take_off_no_offer(worth, worth.scratch, rates, offer)
    return best_margin(duals, worth.scratch, rates, paid_now(worth, type_index, rates), offer, step)
