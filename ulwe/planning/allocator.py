"""The priced allocator: each limit goes to the arrivals that gain most by it.

An arrival gets the candidate with the best margin over the limits' prices, and the prices move to
keep each limit to its pace. A floor's price is negative, and so pays for what it is owed. The pace
is even, unless a plan holds a limit back for the types that are still to come. Once the forecast of
types is refuted, it is even again.

A policy supplies only its beliefs: it fills in the ``Candidates``, and calls ``allocate``.
"""

import math

import numpy as np

from ulwe._kernels import Record, kernel, pick
from ulwe.limits import draws_on, is_floor, use_of
from ulwe.planning.candidates import Candidates, foresee, margin_of, take_off_no_offer
from ulwe.planning.plan import refutes_forecast
from ulwe.planning.prices import Duals, move_prices
from ulwe.planning.row_plan import RowPlan, note_arrival
from ulwe.planning.worth import Worth, further_of, worth_by_model, worth_of
from ulwe.problem import Problem
from ulwe.profit import paid_for
from ulwe.runtime.offer import Offer
from ulwe.stock import Stock

# Where steps follow the lead, running √units ahead of pace raises a price by this share of it.
_GAIN = 0.5
# The mean lead is over about this many offers.
_MEMORY = 200
# Where gains tie there is no lead, so it counts as at least this share of the price.
_LEAST_LEAD = 0.02
# A floor's offer that ties with the best counts as behind it by this share.
_LEAST_LAG = 1e-3


class Leads(Record):
    """For gains in an unknown unit, as scores are. A price's moves then follow the lead that the
    limit's offers have over the next best ones. Arrays have shape (m,), or are empty.

    Attributes:
        lead, use: Fading sums over the offers that drew on each limit.
        units: How many units of each limit its price has been set by.
    """

    lead: np.ndarray
    use: np.ndarray
    units: np.ndarray


class Allocator(Record):
    """
    Attributes:
        planning: Whether the ``plan`` sets the pace.
        refuted: Whether it was given up because its forecast failed.
        planned, gained: The gains that plans expected of the arrivals so far, and those of the
            offers that they got.
        margins: Room for one arrival's margins.
    """

    candidates: Candidates
    duals: Duals
    plan: RowPlan
    leads: Leads
    planning: np.ndarray
    refuted: np.ndarray
    planned: np.ndarray
    gained: np.ndarray
    margins: np.ndarray

    @classmethod
    def of(
        cls, problem: Problem, duals: Duals, plan: RowPlan | None = None, by_leads: bool = False
    ) -> "Allocator":
        """Without a limit there is nothing to plan."""
        resources, limits = len(problem.resources), len(duals.prices) if by_leads else 0
        if by_leads:
            duals.step_size[:] = 0.0
        return cls(
            candidates=Candidates.every(problem),
            duals=duals,
            plan=plan or RowPlan.none(),
            leads=Leads(np.zeros(limits), np.zeros(limits), np.zeros(limits)),
            planning=np.array([plan is not None and len(duals.limited) > 0]),
            refuted=np.array([False]),
            planned=np.zeros(1),
            gained=np.zeros(1),
            margins=np.zeros(resources),
        )

    def open_at(self, prices: np.ndarray, stock: Stock, step: int) -> None:
        """Start from the prices that an LP found on the plan's sample."""
        duals, limits, units = self.duals, stock.limits, self.leads.units
        duals.start_from(prices, stock, step)
        if len(units):
            share = min(self.plan.sample_size / limits.horizon, 1.0)
            units[duals.limited] = share * (limits.total / limits.largest_use)[duals.limited]
            # Until a limit's first offer, this is all that could bring too high a price down.
            duals.step_size[:] = _GAIN * np.abs(prices) / (np.sqrt(units + 1) * limits.largest_use)


@kernel
def expect(candidates: Candidates, place: int, worth: Worth, type_index: int, rate: float) -> None:
    """Fill in a candidate from its click rate, with the rewards and costs of the arrival's type."""
    resource = candidates.resource[place]
    candidates.rate[place] = rate
    candidates.gain[place] = worth_of(worth, type_index, resource, rate)


@kernel
def expect_reward(
    candidates: Candidates, place: int, worth: Worth, type_index: int, rate: float, reward: float
) -> None:
    """The same from a model's expected reward."""
    resource = candidates.resource[place]
    paid = paid_for(worth.tariff, further_of(worth, type_index, resource, rate))
    candidates.rate[place] = rate
    candidates.gain[place] = worth_by_model(worth, resource, rate, reward, paid)


@kernel
def most_profitable(
    allocator: Allocator, worth: Worth, type_index: int, offer: Offer, step: int
) -> int:
    """``allocate``, where the candidates' gains are as yet their whole profits."""
    foresee(allocator.candidates, worth, type_index, offer, True)
    take_off_no_offer(allocator.candidates, worth, offer.stock)
    return allocate(allocator, type_index, offer.stock, step)


@kernel
def allocate(allocator: Allocator, type_index: int, stock: Stock, step: int) -> int:
    """The available resource whose gain most exceeds the price of its use, or -1."""
    candidates, duals, plan = allocator.candidates, allocator.duals, allocator.plan
    counted = allocator.planning[0] and note_arrival(
        plan, duals, candidates, type_index, stock, step
    )
    move_prices(duals, stock, step)
    best, highest = -1, 0.0
    for place in range(candidates.count[0]):
        margin = margin_of(candidates, place, stock.limits, duals.prices)
        margin = pick(stock.available[candidates.resource[place]], margin, 0.0)
        allocator.margins[place] = margin
        best, highest = pick(margin > highest, place, best), max(highest, margin)
    if counted:
        if plan.sampled[type_index]:
            allocator.planned[0] += plan.gain[type_index]
            allocator.gained[0] += candidates.gain[best] if best >= 0 else 0.0
        if refutes_forecast(plan.seen, plan.most, type_index, step, stock):
            allocator.refuted[0] = True
            stop_planning(allocator)
    if len(allocator.leads.lead) and len(duals.limited):
        _size_steps(allocator, best, stock)
    return candidates.resource[best] if best >= 0 else -1


@kernel
def stop_planning(allocator: Allocator) -> None:
    """From now on, keep every limit to what is left of it over the time left."""
    allocator.planning[0] = False
    for limit in range(len(allocator.duals.tilt)):
        allocator.duals.tilt[limit] = 1.0


@kernel
def _size_steps(allocator: Allocator, best: int, stock: Stock) -> None:
    """By the ``best`` candidate's lead. A floor's offers may never be best until its price has
    moved, so that goes by how far they lag too."""
    candidates, margins, limits = allocator.candidates, allocator.margins, stock.limits
    highest = margins[best] if best >= 0 else 0.0
    first, stop = (0, candidates.count[0]) if limits.has_floors else (max(best, 0), best + 1)
    for place in range(first, stop):
        resource = candidates.resource[place]
        for entry in range(limits.first[resource], limits.first[resource + 1]):
            limit = limits.limit[entry]
            if place == best and limits.capacity[limit] < math.inf:
                lead = highest - _best_without(allocator, stock, limit)
            elif is_floor(limits, limit) and stock.available[resource]:
                lead = max(highest - margins[place], _LEAST_LAG * highest, 1e-12)
            else:
                continue
            use = use_of(limits, entry, 1.0, candidates.rate[place], candidates.further[place])
            if use > 0:
                allocator.leads.units[limit] += (place == best) * use / limits.largest_use[limit]
                _note_lead(allocator, stock, limit, lead, use)


@kernel
def _note_lead(allocator: Allocator, stock: Stock, limit: int, lead: float, use: float) -> None:
    """A price moves quickly while it rests on few units, and again when few are left."""
    duals, leads, unit = allocator.duals, allocator.leads, stock.limits.largest_use[limit]
    leads.lead[limit] += lead - leads.lead[limit] / _MEMORY
    leads.use[limit] += use - leads.use[limit] / _MEMORY
    size = max(leads.lead[limit] / leads.use[limit], _LEAST_LEAD * abs(duals.prices[limit]))
    units = min(leads.units[limit], abs(stock.remaining[limit]) / unit)
    duals.step_size[limit] = _GAIN * size / (math.sqrt(units + 1) * unit)


@kernel
def _best_without(allocator: Allocator, stock: Stock, limit: int) -> float:
    """The highest margin of the candidates that do not draw on the limit, or 0."""
    candidates, highest = allocator.candidates, 0.0
    for place in range(candidates.count[0]):
        margin = allocator.margins[place]
        if margin > highest and not draws_on(stock.limits, candidates.resource[place], limit):
            highest = margin
    return highest
