"""Giving each limit to the arrivals that gain most, by scores or click rates that are given.

This is ULwE's plan on numbers that it does not learn. An arrival gets the offer with the best
margin over the limits' prices, and the prices move to keep the pace that the plan sets for its
type. Once the forecast of types is refuted, the pace is even.

A score can be in any unit, so the size of a price's moves is measured as the run goes: it follows
the lead that the limit's offers have over the next best ones.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ulwe._kernels import Record, kernel
from ulwe.algorithm.tracking import forecast_bounds, refutes_forecast
from ulwe.limits import NEVER, rent_of, use_of
from ulwe.planning.plan import next_multiple
from ulwe.planning.prices import Duals, best_margin, take_off_no_offer
from ulwe.planning.row_plan import RowPlan, note_arrival
from ulwe.planning.worth import Worth, paid_now, worth_of
from ulwe.problem import Problem
from ulwe.runtime.compiled import CompiledPolicy, chooses
from ulwe.runtime.given import Given, given_at
from ulwe.runtime.offer import REPLAN, Offer, offer_one

# The plan is made so often, and with this overbooking, as in ``Stock.allowance``.
_SOLVES, _OVERBOOK = 10, 0.0
# Running √units ahead of pace raises a price by this share of the mean lead.
_GAIN = 0.5
# The mean lead is over about this many offers.
_MEMORY = 200
# Where scores tie there is no lead, so it counts as at least this share of the price.
_LEAST_LEAD = 0.02
# Without Θ nothing says how often an offer is clicked. The prices find that out.
_UNKNOWN_RATE = 1e-3


class Leads(Record):
    """Shapes use m limits and n resources.

    Attributes:
        lead, use: Fading sums over the offers that drew on each limit, shape (m,).
        units: How many units of each limit its price has been set by, shape (m,).
        draws: Whether each resource draws on each limit, shape (m, n).
        margins: Room for one arrival's margins, shape (n,).
    """

    lead: np.ndarray
    use: np.ndarray
    units: np.ndarray
    draws: np.ndarray
    margins: np.ndarray


class State(Record):
    """
    Attributes:
        by_type: The click rates that go with scores, shape (L, n).
        rates: Room for one arrival's, shape (n,).
        most: How often each type may come before the forecast is refuted, shape (L,).
        due: The step before which ``replan`` must next run. NEVER once there is no plan to keep.
    """

    given: Given
    are_rates: bool
    worth: Worth
    plan: RowPlan
    leads: Leads
    by_type: np.ndarray
    rates: np.ndarray
    most: np.ndarray
    due: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    if step >= state.due[0]:
        return REPLAN
    plan, rates, gains = state.plan, state.rates, state.worth.scratch
    numbers = given_at(state.given, offer.position[0])
    for resource in range(len(rates)):
        if state.are_rates:
            rates[resource] = numbers[resource]
            gains[resource] = worth_of(state.worth, type_index, resource, rates[resource])
        else:
            rates[resource] = state.by_type[type_index, resource]
            gains[resource] = numbers[resource]
    if state.are_rates:
        take_off_no_offer(state.worth, gains, rates, offer)
    counted = state.due[0] < NEVER and note_arrival(plan, step, type_index, gains, rates, offer)
    if counted and refutes_forecast(plan.seen, state.most, type_index, step, offer.stock):
        state.due[0] = NEVER
        for limit in range(len(plan.duals.tilt)):
            plan.duals.tilt[limit] = 1.0
    paid = paid_now(state.worth, type_index, rates)
    best = best_margin(plan.duals, gains, rates, paid, offer, step)
    if best >= 0 and len(plan.duals.limited):
        _size_steps(plan.duals, state.leads, gains, rates, paid, best, offer)
    return offer_one(offer, best)


@kernel
def _size_steps(
    duals: Duals,
    leads: Leads,
    gains: np.ndarray,
    rates: np.ndarray,
    paid: np.ndarray,
    best: int,
    offer: Offer,
) -> None:
    """A price moves quickly while it rests on few units, and again when few are left."""
    stock, limits, margins = offer.stock, offer.stock.limits, leads.margins
    for resource in range(len(rates)):
        cost = paid[resource] if len(paid) else 0.0
        margin = gains[resource] - rent_of(limits, duals.prices, resource, rates[resource], cost)
        margins[resource] = margin if stock.available[resource] else 0.0
    cost = paid[best] if len(paid) else 0.0
    for entry in range(limits.first[best], limits.first[best + 1]):
        limit, use = limits.limit[entry], use_of(limits, entry, 1.0, rates[best], cost)
        if limits.capacity[limit] == math.inf or use <= 0:
            continue
        next_best, unit = 0.0, limits.largest_use[limit]
        for resource in range(len(rates)):
            if not leads.draws[limit, resource]:
                next_best = max(next_best, margins[resource])
        leads.lead[limit] += margins[best] - next_best - leads.lead[limit] / _MEMORY
        leads.use[limit] += use - leads.use[limit] / _MEMORY
        leads.units[limit] += use / unit
        size = max(leads.lead[limit] / leads.use[limit], _LEAST_LEAD * duals.prices[limit])
        units = min(leads.units[limit], stock.remaining[limit] / unit)
        duals.step_size[limit] = _GAIN * size / (math.sqrt(units + 1) * unit)


class Sample(NamedTuple):
    """Earlier arrivals' ``numbers``, shape (rows, n), and their ``types``."""

    numbers: np.ndarray
    types: np.ndarray


@dataclass(eq=False)
class Ranking(CompiledPolicy):
    """The ``given`` numbers are click rates, or else what each offer adds to making none. The
    first prices come from the ``history``. Without one they are 0."""

    given: Given
    are_rates: bool
    history: Sample | None = None
    is_steady = True

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        worth, rates, limits = Worth.of(problem), _rates_by_type(problem), problem.limit_table
        duals, (types, resources) = Duals.of(problem, worth, rates), rates.shape
        duals.step_size[:] = 0.0
        plan = RowPlan.of(problem, duals, np.zeros(rates.shape), rates, _OVERBOOK)
        self._has_history = self.history is not None and len(self.history.types) > 0
        if self.history is not None and self._has_history:
            numbers = _of_each_type(self.history, types, plan.gains.shape[1]).astype(float)
            plan.gains[:] = numbers
            if self.are_rates:
                plan.rates[:] = numbers
                plan.gains[:] = worth.gains(numbers.swapaxes(0, 1)).swapaxes(0, 1)
        draws = np.zeros((len(limits.capacity), resources), bool)
        draws[limits.limit, limits.resource] = True
        lead, use, units = (np.zeros(len(draws)) for _ in range(3))
        plans = len(duals.limited) > 0 and (self._has_history or types > 1)
        return State(
            given=self.given,
            are_rates=self.are_rates,
            worth=worth,
            plan=plan,
            leads=Leads(lead, use, units, draws, np.zeros(resources)),
            by_type=rates,
            rates=np.zeros(resources),
            most=forecast_bounds(problem, True),
            due=np.array([0 if plans else NEVER]),
        )

    def replan(self, step: int, offer: Offer) -> None:
        """After the first, a plan only says which types are to use the limits."""
        state, plan, problem = self.state, self.state.plan, self.problem
        state.due[0] = next_multiple(step, problem.horizon / _SOLVES)
        if not self._has_history:
            plan.fill_from_arrivals()
            if not plan.seen.any():
                plan.use_left[:] = problem.horizon - step
                state.due[0] = min(state.due[0], step + plan.sample_size)
                return
        prices = plan.solve(problem, offer.stock, step)[:-1]
        if not plan.seen.any():
            self._open_at(prices, step, offer)
        if len(problem.arrivals) == 1:
            state.due[0] = NEVER

    def _open_at(self, prices: np.ndarray, step: int, offer: Offer) -> None:
        plan, limits, units = self.state.plan, offer.stock.limits, self.state.leads.units
        limited, share = plan.duals.limited, min(plan.sample_size / self.problem.horizon, 1.0)
        units[limited] = share * (limits.total / limits.largest_use)[limited]
        plan.duals.start_from(prices, offer.stock, step)
        # Until a limit's first offer, this is all that could bring too high a price down.
        plan.duals.step_size[:] = _GAIN * prices / (np.sqrt(units + 1) * limits.largest_use)


def _of_each_type(sample: Sample, types: int, size: int) -> np.ndarray:
    """Shape (types, size, n). All the rows stand in for a type that has none."""
    chosen = []
    for kind in range(types):
        own = sample.numbers[sample.types == kind] if kind in sample.types else sample.numbers
        chosen.append(own[np.arange(size) * len(own) // size])
    return np.array(chosen)


def _rates_by_type(problem: Problem) -> np.ndarray:
    if problem.candidates is None:
        return np.full(problem.eligible.shape, _UNKNOWN_RATE)
    return problem.candidates.mean(axis=2)
