"""The priced allocator on scores or click rates that are given: ULwE's plan, without learning."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ulwe._kernels import Record
from ulwe.planning.allocator import Allocator, allocate, expect, stop_planning
from ulwe.planning.candidates import foresee, gather, take_off_no_offer
from ulwe.planning.plan import next_multiple
from ulwe.planning.prices import Duals
from ulwe.planning.row_plan import RowPlan
from ulwe.planning.worth import Worth
from ulwe.problem import Problem
from ulwe.runtime.compiled import CompiledPolicy, chooses
from ulwe.runtime.offer import REPLAN, Offer, offer_one

# The plan is made so often, and with this overbooking, as in ``Stock.allowance``.
_SOLVES, _OVERBOOK = 10, 0.0
# Without Θ nothing says how often an offer is clicked. The prices find that out.
_UNKNOWN_RATE = 1e-3


class State(Record):
    """
    Attributes:
        by_type: The click rates that go with scores, shape (L, n).
        due: The step before which ``replan`` must next run.
    """

    given: np.ndarray
    are_rates: bool
    worth: Worth
    allocator: Allocator
    by_type: np.ndarray
    due: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    allocator, candidates = state.allocator, state.allocator.candidates
    if step >= state.due[0] and allocator.planning[0]:
        return REPLAN
    for place in range(gather(candidates, offer.stock)):
        number = state.given[offer.pair[0] + place]
        if state.are_rates:
            expect(candidates, place, state.worth, type_index, number)
        else:
            rate = state.by_type[type_index, candidates.resource[place]]
            expect(candidates, place, state.worth, type_index, rate)
            candidates.gain[place] = number
    foresee(candidates, state.worth, type_index, offer, state.are_rates)
    if state.are_rates:
        take_off_no_offer(candidates, state.worth, offer.stock)
    return offer_one(offer, allocate(allocator, type_index, offer.stock, step))


class Sample(NamedTuple):
    """Earlier arrivals' ``numbers``, shape (rows, n), and their ``types``."""

    numbers: np.ndarray
    types: np.ndarray


@dataclass(eq=False)
class Ranking(CompiledPolicy):
    """The ``given`` numbers, one for each pair, are click rates, or else what the offer adds to
    making none. The first prices come from the ``history``. Without one they are 0."""

    given: np.ndarray
    are_rates: bool
    history: Sample | None = None
    is_steady = True
    takes_catalogues, foresees_by_context = True, True

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        worth, rates = Worth.of(problem, by_context=True), _rates_by_type(problem)
        self._has_history = self.history is not None and len(self.history.types) > 0
        plans = (self._has_history or len(rates) > 1) and not problem.is_catalogue
        plan = self._first_plan(problem, worth, rates) if plans else None
        allocator = Allocator.of(problem, Duals.of(problem, worth, rates), plan, by_leads=True)
        return State(self.given, self.are_rates, worth, allocator, rates, due=np.array([0]))

    def _first_plan(self, problem: Problem, worth: Worth, rates: np.ndarray) -> RowPlan:
        plan = RowPlan.of(problem, np.zeros(rates.shape), rates, _OVERBOOK, watches=True)
        if self.history is not None and self._has_history:
            numbers = _of_each_type(self.history, len(rates), plan.gains.shape[1]).astype(float)
            plan.gains[:] = numbers
            if self.are_rates:
                plan.rates[:] = numbers
                plan.gains[:] = worth.gains(numbers.swapaxes(0, 1)).swapaxes(0, 1)
        return plan

    def replan(self, step: int, offer: Offer) -> None:
        """After the first, a plan only says which types are to use the limits."""
        state, plan, problem = self.state, self.state.allocator.plan, self.problem
        state.due[0] = next_multiple(step, problem.horizon / _SOLVES)
        if not self._has_history:
            plan.fill_from_arrivals()
            if not plan.seen.any():
                plan.use_left[:] = problem.horizon - step
                state.due[0] = min(state.due[0], step + plan.sample_size)
                return
        prices = plan.solve(problem, offer.stock, step).prices
        if not plan.seen.any():
            state.allocator.open_at(prices, offer.stock, step)
        if len(problem.arrivals) == 1:
            stop_planning(state.allocator)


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
