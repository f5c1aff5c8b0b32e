"""Dual prices: each limit has a price that rises while it is spent too fast.

A ceiling's stays at or above 0, and a floor's at or below. A ceiling that could bar a floor's
offers is paced with a standard deviation of its use kept back. If it still runs ahead, so does the
floor.
"""

import math

import numpy as np

from ulwe._kernels import OftenEmpty, Record, kernel, optional_kernel
from ulwe.limits import draws_on
from ulwe.planning.worth import Worth
from ulwe.problem import Problem
from ulwe.stock import Stock, capacity_of, pace_of_floor, steps_left

# Where offers gain little over the default, the step size follows this share of their worth.
_LEAST_GAIN = 0.25
# A floor's price moves so many times faster. It may have to outweigh a ceiling's, and in time.
_QUICKER = 3.0


class Duals(Record):
    """The limits' prices, as in dual mirror descent. Arrays have shape (m,) but for the first two.

    Attributes:
        limited, floors: The indices of the finite limits, and of the floors among them.
        prices, step_size: μ and η.
        remaining, ends, step: The stock's, and the step, when each price last moved.
        ceiling: The highest that each price may go.
        tilt: What multiplies the pace at this arrival, where a plan has some use more than others.
        on_demand: Whether a price moves only when a candidate draws on its limit.
        catches_up: Whether a limit's pace is what is left over the time left, and not c / T.
    """

    limited: np.ndarray
    floors: OftenEmpty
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
            floors=np.flatnonzero(limits.is_floor),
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
    """μ ← max(μ + η (use − pace), 0). An even pace is c / T, for a period of T steps."""
    if len(duals.floors) and stock.limits.is_floor[limit]:
        _move_floors_price(duals.floors, duals, stock, limit, step)
        return
    used, elapsed = _since_the_last_move(duals, stock, limit, step)
    pace = capacity_of(stock, limit) / stock.length[limit]
    if duals.catches_up:
        remaining = stock.remaining[limit]
        if len(duals.floors) and stock.limits.bars_floor[limit]:
            remaining = _less_a_deviation(stock, limit)
        pace = remaining / max(steps_left(stock, limit, step), 1)
    move = duals.step_size[limit] * (used - duals.tilt[limit] * pace * elapsed)
    duals.prices[limit] = min(max(duals.prices[limit] + move, 0.0), duals.ceiling[limit])


@kernel
def _since_the_last_move(duals: Duals, stock: Stock, limit: int, step: int) -> tuple[float, int]:
    """The limit's use in its current period, and the steps that have passed."""
    elapsed, duals.step[limit] = step - duals.step[limit], step
    if duals.ends[limit] != stock.ends[limit]:
        duals.ends[limit], duals.remaining[limit] = stock.ends[limit], capacity_of(stock, limit)
    used = duals.remaining[limit] - stock.remaining[limit]
    duals.remaining[limit] = stock.remaining[limit]
    return used, elapsed


@optional_kernel
def _move_floors_price(
    floors: np.ndarray, duals: Duals, stock: Stock, limit: int, step: int
) -> None:
    steps = _steps_to_serve(stock, limit)
    if steps < 0:
        return  # no price would help, and it would be far too low by the next period
    is_new = duals.ends[limit] != stock.ends[limit]
    used, elapsed = _since_the_last_move(duals, stock, limit, step)
    pace = duals.tilt[limit] * pace_of_floor(stock, limit, step, steps)
    owed = pace * (1 if is_new else elapsed)
    move = _QUICKER * duals.step_size[limit] * (used - owed)
    duals.prices[limit] = min(duals.prices[limit] + move, 0.0)


@kernel
def _steps_to_serve(stock: Stock, floor: int) -> float:
    """For how long ceilings will let some candidate serve the floor. It is -1 if none can now."""
    longest = -1.0
    for place in range(stock.count[0]):
        resource = stock.candidates[place]
        if stock.available[resource] and draws_on(stock.limits, resource, floor):
            longest = max(longest, _steps_until_barred(stock, resource, floor))
    return longest


@kernel
def _steps_until_barred(stock: Stock, resource: int, floor: int) -> float:
    """At an even pace, by a ceiling that is not renewed in time for the floor."""
    limits, steps = stock.limits, math.inf
    for entry in range(limits.first[resource], limits.first[resource + 1]):
        limit = limits.limit[entry]
        if limits.bars_floor[limit] and stock.ends[limit] >= stock.ends[floor]:
            remaining = _less_a_deviation(stock, limit)
            steps = min(steps, stock.length[limit] * remaining / capacity_of(stock, limit))
    return max(steps, 0.0)


@kernel
def _less_a_deviation(stock: Stock, limit: int) -> float:
    remaining = stock.remaining[limit]
    return remaining - math.sqrt(max(remaining, 0.0) * stock.limits.largest_use[limit])
