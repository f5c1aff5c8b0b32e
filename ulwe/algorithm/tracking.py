"""The tracking rules, the default: ULwE on candidates that start from Θ and move with the evidence.

The confidence set of a click rate is a band around its posterior mean. The LP hopes for a rate
within that band, and books capacity at the mean. The fallback prices each limit by what is left of
it and of the time.
"""

import math
from typing import Protocol

import numpy as np

from ulwe._kernels import Record, kernel, pick, quick_entry, rare_kernel
from ulwe.algorithm.audit import Audit
from ulwe.algorithm.switch import SwitchState, switch_at, switched
from ulwe.beliefs.pooling import Pooling, due_to_pool, pool
from ulwe.beliefs.tally import Tally, error_of, record
from ulwe.limits import NEVER, rent_of
from ulwe.planning.balancing import Balance, rebalance
from ulwe.planning.lp import AllocationLP
from ulwe.planning.plan import (
    Plan,
    count_arrival,
    follow,
    forecast_bounds,
    longest_run,
    next_multiple,
    outdated,
    refutes_forecast,
    still_to_come,
)
from ulwe.planning.prices import Duals, move_prices
from ulwe.planning.worth import Worth, baseline, baseline_now, further_of, learn_amounts, worth_of
from ulwe.problem import Problem
from ulwe.runtime.compiled import candidates_of, chooses, learns
from ulwe.runtime.offer import REPLAN, Lesson, Offer, offer_one
from ulwe.stock import Stock

# The LP is solved ahead of time once new rates put the plan this share of its worth behind.
_STALE = 0.03
# In the fallback, an offer is among the best uses of a limit if it gains this share of the most
# that a unit can.
_AS_GOOD = 0.95
# Such an offer keeps this share of its gain at any price.
_KEPT = 0.05
# No price passes this multiple of the most that a unit can gain.
_CEILING = 1.5


class Tuning(Protocol):
    """The parameters of ``ulwe.policies.ULwE``."""

    resolves: int
    delta: float
    optimism: float
    sharing: float
    drift: float
    overbook: float


class State(Record):
    """
    Attributes:
        hoped: The optimistic click rates, shape (L, n).
        kept: The share of an offer's gain that no price takes away, shape (L, n).
        most: How often each type may come before the forecast is refuted, shape (L,).
        due: The step before which ``replan`` must next run.
        expected: The arrivals by type that the plan was made for, shape (L,).
        slack: How far the plan may fall behind the best offers for them.
    """

    tally: Tally
    pooling: Pooling
    worth: Worth
    plan: Plan
    duals: Duals
    balance: Balance
    switch: SwitchState
    hoped: np.ndarray
    kept: np.ndarray
    most: np.ndarray
    due: np.ndarray
    expected: np.ndarray
    slack: np.ndarray
    optimism: float


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    plan, stock, planning = state.plan, offer.stock, not switched(state.switch, step)
    replans = step >= state.due[0] or (planning and outdated(plan, offer))
    if replans or due_to_pool(state.pooling, step):
        pool(state.tally, state.pooling, step)
        _hope(state)
        if replans or (planning and _plan_behind_by(state, stock) > state.slack[0]):
            return REPLAN
    if not planning:
        return _fall_back(state, step, type_index, offer)
    count_arrival(plan, step, type_index)
    if refutes_forecast(plan.seen, state.most, type_index, step, stock):
        switch_at(state.switch, step + 1, 2, -1)
        state.due[0] = step + 1
    return follow(plan, type_index, offer, True)


@kernel
def _fall_back(state: State, step: int, type_index: int, offer: Offer) -> int:
    """Offer the best margin over the limits' prices.

    Holding a limit back for later gains nothing where this type uses it as well as any. So such an
    offer keeps a small margin at any price, which inventory balancing discounts.
    """
    move_prices(state.duals, offer.stock, step)
    rebalance(state.balance, offer)
    hoped, rates = state.hoped[type_index], state.tally.rates[type_index]
    nothing, best, highest = baseline_now(state.worth, type_index, hoped, offer), -1, 0.0
    for resource in range(len(rates)):
        gain = worth_of(state.worth, type_index, resource, hoped[resource]) - nothing
        further = further_of(state.worth, type_index, resource, rates[resource])
        margin = max(
            gain
            - rent_of(offer.stock.limits, state.duals.prices, resource, rates[resource], further),
            gain * state.kept[type_index, resource] * state.balance.discount[resource],
        )
        margin = pick(offer.stock.available[resource], margin, 0.0)
        best, highest = pick(margin > highest, resource, best), max(highest, margin)
    return offer_one(offer, best)


@learns(State)
def _learn(state: State, lesson: Lesson) -> None:
    record(state.tally, lesson)
    learn_amounts(state.worth, lesson)


@rare_kernel
def _hope(state: State) -> None:
    """Set the optimistic rates from the evidence."""
    tally = state.tally
    for kind in range(len(state.hoped)):
        for resource in range(state.hoped.shape[1]):
            rate = tally.rates[kind, resource]
            reach = state.optimism * error_of(tally, kind, resource)
            rate += -reach if state.worth.per_click[kind, resource] < 0 else reach
            state.hoped[kind, resource] = min(max(rate, 0.0), 1.0)


@quick_entry
def _plan_behind_by(state: State, stock: Stock) -> float:
    """By how much the plan's offers miss the best ones at the LP's prices, over all arrivals."""
    total, worth = 0.0, state.worth
    for kind in range(len(state.hoped)):
        nothing = baseline(worth, kind, state.hoped[kind], worth.eligible[kind])
        best, planned = 0.0, 0.0
        for resource in range(state.hoped.shape[1]):
            margin = worth_of(worth, kind, resource, state.hoped[kind, resource]) - nothing
            rate = state.tally.rates[kind, resource]
            further = further_of(worth, kind, resource, rate)
            margin -= rent_of(stock.limits, state.duals.prices, resource, rate, further)
            planned += state.plan.shares[kind, resource] * margin
            best = max(best, margin)
        total += state.expected[kind] * (best - planned)
    return total


class _Originals(Record):
    """Θ's own candidates, whose ``rates`` (L, n, K) never move. One is ``removed_at`` the first
    step at which it lies over ``reach`` standard errors from the mean. Only reports read that."""

    rates: np.ndarray
    reach: float
    removed_at: np.ndarray


@quick_entry
def _rule_out(tally: Tally, originals: _Originals, step: int) -> None:
    types, resources, candidates = originals.rates.shape
    for kind in range(types):
        for resource in range(resources):
            rate, removed_at = tally.rates[kind, resource], originals.removed_at[resource]
            width = originals.reach * error_of(tally, kind, resource)
            for each in range(candidates):
                if abs(originals.rates[kind, resource, each] - rate) > width:
                    removed_at[each] = min(removed_at[each], step)


class Tracking:
    """The parts of the tracking rules that need an LP."""

    def __init__(self, problem: Problem, switch: SwitchState, tuning: Tuning):
        candidates, worth = candidates_of(problem), Worth.of(problem, optimism=1.0)
        tally, limits = Tally.from_candidates(problem, worth, tuning.sharing), problem.limit_table
        self._problem, self._resolves, self._overbook = problem, tuning.resolves, tuning.overbook
        level = math.log(candidates[0].size / tuning.delta)
        self._lp = AllocationLP(limits, problem.eligible)
        by_candidate = np.ascontiguousarray(candidates.transpose(2, 0, 1))
        self._scores = (by_candidate - candidates.mean(axis=2)) / candidates.std(axis=2).clip(1e-12)
        watches = switch.allowed and limits.capacity.min() < np.inf
        self.state = State(
            tally=tally,
            pooling=Pooling.of(problem, tally, tuning.sharing, tuning.drift),
            worth=worth,
            plan=Plan.empty(problem),
            duals=Duals.of(problem, worth, tally.rates),
            balance=Balance.full(problem, worth, tally.rates),
            switch=switch,
            hoped=tally.rates.copy(),
            kept=np.zeros(tally.rates.shape),
            most=forecast_bounds(problem, switch.allowed),
            due=np.array([0]),
            expected=problem.arrivals.copy(),
            slack=np.zeros(1),
            optimism=float(tuning.optimism),
        )
        self._audit = Audit(problem, worth, level) if watches else None
        never = np.full(candidates.shape[1:], NEVER)
        self._originals = _Originals(candidates, math.sqrt(2 * level), never)

    @property
    def removed_at(self) -> np.ndarray:
        return self._originals.removed_at

    def replan(self, step: int, offer: Offer) -> None:
        state, stock, audit = self.state, offer.stock, self._audit
        _rule_out(state.tally, self._originals, step)
        if audit and not switched(state.switch, step):
            audit.record(state.plan)
            terms = state.hoped, state.duals.prices, state.tally.errors
            if step >= audit.due and audit.fails(step, self._candidates(), *terms):
                switch_at(state.switch, step, 1, -1)
        regular = next_multiple(step, self._problem.horizon / self._resolves)
        state.due[0] = min(regular, step + longest_run(stock, step))
        if not switched(state.switch, step):
            self._solve(step, stock)
        else:
            self._find_best_uses(stock)

    def _solve(self, step: int, stock: Stock) -> None:
        state, plan, rates = self.state, self.state.plan, self.state.tally.rates
        gains, arrivals = (
            state.worth.gains(state.hoped),
            still_to_come(self._problem, plan.seen, step),
        )
        capacity = stock.allowance(step, self._problem.horizon, self._overbook)
        further = state.worth.further_at(rates)
        allocation = self._lp.solve(gains, rates, further, arrivals, capacity)
        plan.adopt(allocation, gains, rates, further, stock, top_up=True)
        state.duals.start_from(allocation.prices, stock, step)
        state.expected[:] = arrivals
        state.slack[0] = _plan_behind_by(state, stock) + _STALE * allocation.value

    def _find_best_uses(self, stock: Stock) -> None:
        state, rates, limits = self.state, self.state.tally.rates, stock.limits
        resource = limits.resource
        use = np.maximum(limits.expected_use(rates, state.worth.further_at(rates)), 1e-12)
        per_unit, best = state.worth.gains(rates)[:, resource] / use, np.zeros(len(limits.capacity))
        np.maximum.at(best, limits.limit, per_unit.max(axis=0))
        never_runs_out = np.isinf(limits.capacity) | limits.is_floor
        good = (per_unit >= _AS_GOOD * best[limits.limit]) | never_runs_out[limits.limit]
        good &= ~limits.bars_floor[limits.limit]
        good_for_all = np.logical_and.reduceat(good, limits.first[:-1], axis=1)
        state.kept[:] = np.where(good_for_all & (not stock.must_last), _KEPT, 0.0)
        state.duals.ceiling[:] = _CEILING * best

    def _candidates(self) -> np.ndarray:
        """The candidates' click rates, shape (K, L, n). Each stays as many standard errors from the
        mean as it began, while the confidence set moves and narrows."""
        tally = self.state.tally
        return (tally.rates + self._scores * tally.errors).clip(0, 1)
