"""Following an LP's solution, one arrival at a time."""

import math

import numpy as np

from ulwe._kernels import (
    OftenEmpty,
    Record,
    kernel,
    pick,
    quick_entry,
    rare_kernel,
)
from ulwe.limits import NEVER, rent_of
from ulwe.planning.lp import Allocation
from ulwe.problem import Problem
from ulwe.runtime.offer import Offer
from ulwe.stock import Stock, has_room, steps_left

# A plan is made afresh at least this often in each period of a renewed limit.
_PLANS_PER_PERIOD = 4
_SHORTEST_RUN = 8
# A forecast that fails in this last share of the horizon was nearly right.
_LAST_SHARE = 0.1


class Plan(Record):
    """An allocation, stored for a quick look-up by type.

    Attributes:
        size: How many resources are planned for each type, shape (L,).
        resources: Those resources, in the first ``size`` columns, shape (L, n).
        chances: How often each of those is offered when it is eligible, shape (L, n).
        shares: s, shape (L, n).
        eligible: As in ``Problem``, shape (L, n).
        rates, further: The outcomes that it was made for, shapes (L, n) and (L, n, K).
        margin: An offer's gain less the price of the capacity it uses, shape (L, n).
        seen: Arrivals so far by type, shape (L,).
        counted: The last step that is in ``seen``.
        renewed: How many renewals there had been when the plan was made.
    """

    size: np.ndarray
    resources: np.ndarray
    chances: np.ndarray
    shares: np.ndarray
    eligible: np.ndarray
    rates: np.ndarray
    further: OftenEmpty
    margin: np.ndarray
    seen: np.ndarray
    counted: np.ndarray
    renewed: np.ndarray

    @classmethod
    def empty(cls, problem: Problem) -> "Plan":
        shape = problem.eligible.shape
        return cls(
            size=np.zeros(shape[0], np.int64),
            resources=np.zeros(shape, np.int64),
            chances=np.zeros(shape),
            shares=np.zeros(shape),
            eligible=problem.eligible.copy(),
            rates=np.zeros(shape),
            further=np.zeros((*shape, len(problem.outcomes))),
            margin=np.zeros(shape),
            seen=np.zeros(shape[0]),
            counted=np.array([-1]),
            renewed=np.array([0]),
        )

    def adopt(
        self,
        allocation: Allocation,
        gains: np.ndarray,
        rates: np.ndarray,
        further: np.ndarray,
        stock: Stock,
        top_up: bool = False,
    ) -> None:
        """The LP spends a capacity exactly on average, and so leaves some over about half the time.
        With ``top_up``, the arrivals that it turns away get the resource with the best margin,
        unless that could use up what a floor needs."""
        self.shares[:], self.rates[:], self.margin[:] = allocation.shares, rates, gains
        self.further[:] = further
        top_up = top_up and not stock.must_last and not stock.limits.bars_floor.any()
        # The prices are shaded so that an offer which breaks even still beats no offer.
        _adopt(self, stock, 0.999 * allocation.prices, top_up)


def still_to_come(problem: Problem, seen: np.ndarray, step: int) -> np.ndarray:
    """Expected arrivals by type from ``step`` on: λ less those ``seen``, scaled to fit T."""
    left = max(problem.horizon - step, 1)
    # λ can be wrong, so a type that has used up its λ is not ruled out.
    floor = 0.02 * problem.arrivals * left / problem.horizon + 1e-9
    expected = np.maximum(problem.arrivals - seen, floor)
    return expected * (left / expected.sum())


def forecast_bounds(problem: Problem, may_switch: bool) -> np.ndarray:
    """How often each type may come under condition 2. Without a limit no forecast is needed."""
    watches = may_switch and problem.limit_table.capacity.min() < np.inf
    return problem.arrivals + (3 * np.sqrt(problem.arrivals + 1) if watches else np.inf)


@kernel
def refutes_forecast(
    seen: np.ndarray, most: np.ndarray, type_index: int, step: int, stock: Stock
) -> bool:
    """Whether condition 2 fails."""
    return seen[type_index] > most[type_index] and step < (1 - _LAST_SHARE) * stock.limits.horizon


def longest_run(stock: Stock, step: int) -> int:
    """The most steps that one plan may serve, by the periods of the limits. While a floor is owed,
    that is half the time that is left for it, or until its resources can be offered."""
    shortest = stock.length.min(initial=NEVER, where=stock.ends < NEVER)
    runs = [-(-int(shortest) // _PLANS_PER_PERIOD)]
    for limit in np.flatnonzero(stock.limits.is_floor & (stock.remaining > 0)).tolist():
        if step < stock.span[limit, 0]:
            runs.append(stock.span[limit, 0] - step)
        elif (left := steps_left(stock, limit, step)) > 0:
            runs.append(max(left // 2, _SHORTEST_RUN))
    return int(min(runs))


def next_multiple(step: int, period: float) -> int:
    """The first step after ``step`` that starts a new period."""
    return max(math.ceil((math.floor(step / period + 1e-9) + 1) * period - 1e-6), step + 1)


@quick_entry
def _adopt(plan: Plan, stock: Stock, prices: np.ndarray, top_up: bool) -> None:
    limits, plan.renewed[0] = stock.limits, stock.renewed[0]
    for type_index in range(len(plan.size)):
        margin, best, highest, spare = plan.margin[type_index], -1, 0.0, 1.0
        for resource in range(len(margin)):
            usable = plan.eligible[type_index, resource] > 0
            for entry in range(limits.first[resource], limits.first[resource + 1]):
                usable &= has_room(stock, limits.limit[entry])
            rate, further = plan.rates[type_index, resource], plan.further[type_index, resource]
            margin[resource] -= rent_of(limits, prices, resource, rate, further)
            spare -= plan.shares[type_index, resource]
            if usable and margin[resource] > highest:
                best, highest = resource, margin[resource]
        if top_up and best >= 0 and spare > 1e-9:
            plan.shares[type_index, best] += spare
        _list_planned(plan, type_index)


@kernel
def _list_planned(plan: Plan, type_index: int) -> None:
    """List a type's planned resources, the least often eligible first. Where the chances add up to
    more than 1, those that are cut can make it up on other arrivals."""
    listed, eligible, size = plan.resources[type_index], plan.eligible[type_index], 0
    for resource in range(len(listed)):
        if plan.shares[type_index, resource] > 0:
            slot, size = size, size + 1
            while slot > 0 and eligible[listed[slot - 1]] > eligible[resource]:
                listed[slot] = listed[slot - 1]
                slot -= 1
            listed[slot] = resource
    plan.size[type_index] = size
    for slot in range(size):
        # A resource that is eligible half the time must then be offered twice as often.
        share = plan.shares[type_index, listed[slot]]
        plan.chances[type_index, slot] = share / eligible[listed[slot]]


@kernel
def outdated(plan: Plan, offer: Offer) -> bool:
    """Whether a limit has been renewed since the plan was made."""
    return plan.renewed[0] != offer.stock.renewed[0]


@kernel
def count_arrival(plan: Plan, step: int, type_index: int) -> bool:
    """Count the arrival and say so, unless this step was asked about before."""
    if step == plan.counted[0]:
        return False
    plan.counted[0] = step
    plan.seen[type_index] += 1
    return True


@kernel
def follow(plan: Plan, type_index: int, offer: Offer, substitute: bool) -> int:
    """Offer the type's planned resources. A share that cannot be offered goes to the available
    resource with the best margin if ``substitute`` is set, and otherwise offers nothing."""
    count, planned, offered = 0, 0.0, 0.0
    for slot in range(plan.size[type_index]):
        resource = plan.resources[type_index, slot]
        share = plan.shares[type_index, resource]
        planned += share
        if offer.stock.available[resource] and offered < 1.0:
            share = min(plan.chances[type_index, slot], 1.0 - offered)
            offer.resources[count] = resource
            offer.probabilities[count] = share
            offered += share
            count += 1
    if substitute and planned - offered > 1e-9:
        return _add_substitute(plan.margin[type_index], offer, count, planned - offered)
    return count


@rare_kernel
def _add_substitute(margin: np.ndarray, offer: Offer, count: int, share: float) -> int:
    best, highest = -1, 0.0
    for resource in range(len(margin)):
        value = pick(offer.stock.available[resource], margin[resource], 0.0)
        best, highest = pick(value > highest, resource, best), max(highest, value)
    if best < 0:
        return count
    for slot in range(count):
        if offer.resources[slot] == best:
            offer.probabilities[slot] += share
            return count
    offer.resources[count] = best
    offer.probabilities[count] = share
    return count + 1
