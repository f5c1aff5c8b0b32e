"""Dual prices: each limit has a price that rises while it is spent too fast.

A ceiling's stays at or above 0, and a floor's at or below.
"""

import numpy as np

from ulwe._kernels import Record, kernel
from ulwe.limits import draws_on, is_floor
from ulwe.planning.worth import Worth
from ulwe.problem import Problem
from ulwe.stock import Stock, capacity_of, pace_of_floor, steps_left, to_spend

# Where offers gain little over the default, the step size follows this share of their worth.
_LEAST_GAIN = 0.25
# A floor's price moves so many times faster. It may have to outweigh a ceiling's, and in time.
_QUICKER = 3.0


class Duals(Record):
    """The limits' prices, as in dual mirror descent. Arrays have shape (m,) but for ``limited``.

    Attributes:
        limited: The indices of the finite limits.
        prices, step_size: μ and η.
        remaining, ends, step: The stock's, and the step, when each price last moved.
        ceiling: The highest that each price may go.
        tilt: What multiplies the pace at this arrival, where a plan has some use more than others.
        on_demand: Whether a price moves only when a candidate draws on its limit.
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
    on_demand: bool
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
        # An offer under a floor takes the place of the best one, and may be a loss itself.
        stake = size.max() - worth.gains(rates).mean(axis=0).clip(max=0)
        at_stake = np.where(
            limits.is_floor[limits.limit], *(x[limits.resource] for x in (stake, size))
        )
        earned = np.bincount(limits.limit, at_stake, len(limits.capacity))
        usual = rates.mean(axis=0), worth.further_at(rates).mean(axis=0)
        per_unit = earned / np.maximum(limits.use(np.ones(len(size)), *usual), 1e-300)
        units = limits.capacity / limits.largest_use
        return cls(
            limited=limits.finite.copy(),
            prices=np.zeros(len(units)),
            step_size=gain * per_unit / (np.sqrt(units.clip(1)) * limits.largest_use),
            remaining=limits.capacity.copy(),
            ends=np.full(len(units), -1),
            step=np.zeros(len(units), np.int64),
            ceiling=np.full(len(units), np.inf),
            tilt=np.ones(len(units)),
            on_demand=problem.is_catalogue,
            catches_up=catches_up,
        )

    def start_from(self, prices: np.ndarray, stock: Stock, step: int) -> None:
        self.prices[:], self.step[:] = prices, step
        self.remaining[:], self.ends[:] = stock.remaining, stock.ends


@kernel
def move_prices(duals: Duals, stock: Stock, step: int) -> None:
    if not duals.on_demand:
        for place in range(len(duals.limited)):
            _move_price(duals, stock, duals.limited[place], step)
    elif len(duals.limited):
        limits = stock.limits
        for place in range(stock.count[0]):
            resource = stock.candidates[place]
            for entry in range(limits.first[resource], limits.first[resource + 1]):
                if limits.capacity[limits.limit[entry]] < np.inf:
                    _move_price(duals, stock, limits.limit[entry], step)


@kernel
def _move_price(duals: Duals, stock: Stock, limit: int, step: int) -> None:
    """μ ← μ + η (use − pace), up to 0. An even pace is c / T, for a period of T steps."""
    floor = is_floor(stock.limits, limit)
    if floor and not _can_be_served(stock, limit):
        return  # no price would help, and it would be far too low by the next period
    elapsed, duals.step[limit] = step - duals.step[limit], step
    capacity = capacity_of(stock, limit)
    if duals.ends[limit] != stock.ends[limit]:
        duals.ends[limit], duals.remaining[limit] = stock.ends[limit], capacity
        elapsed = min(elapsed, 1) if floor else elapsed
    used = duals.remaining[limit] - stock.remaining[limit]
    duals.remaining[limit] = stock.remaining[limit]
    if floor:
        move = used - duals.tilt[limit] * pace_of_floor(stock, limit, step) * elapsed
        duals.prices[limit] = min(
            duals.prices[limit] + _QUICKER * duals.step_size[limit] * move, 0.0
        )
        return
    pace = capacity / stock.length[limit]
    if duals.catches_up:
        pace = to_spend(stock, limit) / max(steps_left(stock, limit, step), 1)
    move = duals.step_size[limit] * (used - duals.tilt[limit] * pace * elapsed)
    duals.prices[limit] = min(max(duals.prices[limit] + move, 0.0), duals.ceiling[limit])


@kernel
def _can_be_served(stock: Stock, limit: int) -> bool:
    for place in range(stock.count[0]):
        resource = stock.candidates[place]
        if stock.available[resource] and draws_on(stock.limits, resource, limit):
            return True
    return False
