"""ULwE on candidates that start from Θ and move with the evidence.

The confidence set of a click rate is a band around its posterior mean. The LP hopes for a rate
within that band, and books capacity at the mean. The fallback prices each limit by what is left of
it and of the time.
"""

import math
from typing import Protocol

import numpy as np

from ulwe._kernels.compiling import brief_kernel, kernel, rare_kernel
from ulwe._kernels.intrinsics import pick
from ulwe._kernels.records import Record
from ulwe.algorithm.switch import Audit, Candidates, SwitchState, switch_at
from ulwe.beliefs.pooling import Pooling, due_to_pool, pool
from ulwe.beliefs.tally import Tally, error_of, record
from ulwe.limits import NEVER, LimitTable, Stock
from ulwe.planning.balancing import Balance, rebalance
from ulwe.planning.lp import AllocationLP
from ulwe.planning.plan import Plan, count_arrival, follow, longest_run, next_multiple, outdated
from ulwe.planning.prices import Duals, move_prices, rent_of
from ulwe.planning.worth import Worth, baseline, baseline_now, learn_reward, worth_of
from ulwe.problem import Problem
from ulwe.runtime.compiled import REPLAN, Lesson, Offer, candidates_of, chooses, learns, offer_one

# The LP is solved ahead of time once new rates put the plan this share of its worth behind.
_STALE = 0.03
# A forecast that fails in this last share of the horizon was nearly right.
_LAST_SHARE = 0.1
# In the fallback, an offer that makes this share of the best use of its limits keeps that much of
# its gain, and no price passes this multiple of the best use.
_AS_GOOD, _KEPT, _CEILING = 0.95, 0.05, 1.5


class Tuning(Protocol):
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
    plan, stock, planning = state.plan, offer.stock, step < state.switch.step[0]
    if due_to_pool(state.pooling, step):
        _track(state, step)
        if planning and _shortfall(state, stock) > state.slack[0]:
            state.due[0] = step
    if step >= state.due[0] or (planning and outdated(plan, offer)):
        return REPLAN
    if not planning:
        return _fall_back(state, step, type_index, offer)
    count_arrival(plan, step, type_index)
    early = step < (1 - _LAST_SHARE) * stock.limits.horizon
    if plan.seen[type_index] > state.most[type_index] and early:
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
        margin = max(
            gain - rent_of(state.duals, offer.stock, resource, rates[resource]),
            gain * state.kept[type_index, resource] * state.balance.discount[resource],
        )
        margin = pick(offer.available[resource], margin, 0.0)
        best, highest = pick(margin > highest, resource, best), max(highest, margin)
    return offer_one(offer, best)


@learns(State)
def _learn(state: State, lesson: Lesson) -> None:
    record(state.tally, lesson)
    learn_reward(state.worth, lesson)


@rare_kernel
def _track(state: State, step: int) -> None:
    tally = state.tally
    pool(tally, state.pooling, step)
    for kind in range(len(state.hoped)):
        for resource in range(state.hoped.shape[1]):
            rate = tally.rates[kind, resource]
            reach = state.optimism * error_of(tally, kind, resource)
            rate += -reach if state.worth.per_click[kind, resource] < 0 else reach
            state.hoped[kind, resource] = min(max(rate, 0.0), 1.0)


@brief_kernel
def _track_and_rule_out(
    state: State, step: int, first: np.ndarray, reach: float, removed_at: np.ndarray
) -> None:
    """Note which of the ``first`` candidates now lie over ``reach`` standard errors out."""
    _track(state, step)
    for kind in range(first.shape[0]):
        for resource in range(first.shape[1]):
            rate, width = (
                state.tally.rates[kind, resource],
                reach * error_of(state.tally, kind, resource),
            )
            for each in range(first.shape[2]):
                if abs(first[kind, resource, each] - rate) > width:
                    removed_at[resource, each] = min(removed_at[resource, each], step)


@brief_kernel
def _shortfall(state: State, stock: Stock) -> float:
    """By how much the plan's offers miss the best ones at the LP's prices, over all arrivals."""
    total, worth = 0.0, state.worth
    for kind in range(len(state.hoped)):
        nothing = baseline(worth, kind, state.hoped[kind], worth.eligible[kind])
        best, planned = 0.0, 0.0
        for resource in range(state.hoped.shape[1]):
            margin = worth_of(worth, kind, resource, state.hoped[kind, resource]) - nothing
            margin -= rent_of(state.duals, stock, resource, state.tally.rates[kind, resource])
            planned += state.plan.shares[kind, resource] * margin
            best = max(best, margin)
        total += state.expected[kind] * (best - planned)
    return total


class Tracking:
    def __init__(self, problem: Problem, switch: SwitchState, tuning: Tuning):
        candidates, worth = candidates_of(problem), Worth.of(problem, optimism=1.0)
        tally, limits = Tally.from_candidates(problem, worth, tuning.sharing), problem.limit_table
        self._problem, self._resolves, self._overbook = problem, tuning.resolves, tuning.overbook
        self._level = math.log(candidates[0].size / tuning.delta)
        self._lp = AllocationLP(limits, problem.eligible)
        self._first, self._reach = candidates.copy(), math.sqrt(2 * self._level)
        by_candidate = np.ascontiguousarray(candidates.transpose(2, 0, 1))
        self._scores = (by_candidate - candidates.mean(axis=2)) / candidates.std(axis=2).clip(1e-12)
        self.removed_at = np.full(candidates.shape[1:], NEVER)
        watches = switch.allowed and limits.capacity.min() < np.inf
        self.state = State(
            tally=tally,
            pooling=Pooling.of(problem, tally, tuning.sharing, tuning.drift),
            worth=worth,
            plan=Plan.empty(problem),
            duals=Duals.of(problem, worth, tally.rates),
            balance=Balance.full(problem),
            switch=switch,
            hoped=tally.rates.copy(),
            kept=np.zeros(tally.rates.shape),
            most=problem.arrivals + (3 * np.sqrt(problem.arrivals + 1) if watches else np.inf),
            due=np.array([0]),
            expected=problem.arrivals.copy(),
            slack=np.zeros(1),
            optimism=float(tuning.optimism),
        )
        self._audit = Audit(problem, worth, self._level) if watches else None

    def replan(self, step: int, offer: Offer) -> None:
        state, stock, audit = self.state, offer.stock, self._audit
        _track_and_rule_out(state, step, self._first, self._reach, self.removed_at)
        if audit and step < state.switch.step[0]:
            audit.record(state.plan)
            if step >= audit.due and audit.fails(step, self._candidates(), state.duals.prices):
                switch_at.py_func(state.switch, step, 1, -1)
        regular = next_multiple(step, self._problem.horizon / self._resolves)
        state.due[0] = min(regular, step + longest_run(stock))
        if step < state.switch.step[0]:
            self._solve(step, stock)
        else:
            self._find_best_uses(stock.limits)

    def _solve(self, step: int, stock: Stock) -> None:
        state, plan, rates = self.state, self.state.plan, self.state.tally.rates
        gains, arrivals = state.worth.gains(state.hoped), plan.still_to_come(self._problem, step)
        capacity = stock.allowance(step, self._problem.horizon, self._overbook)
        allocation = self._lp.solve(gains, rates, arrivals, capacity)
        plan.adopt(allocation, gains, rates, stock, top_up=True)
        state.duals.start_from(allocation.prices, stock, step)
        state.expected[:] = arrivals
        state.slack[0] = _shortfall(state, stock) + _STALE * allocation.value

    def _find_best_uses(self, limits: LimitTable) -> None:
        state, rates, resource = self.state, self.state.tally.rates, limits.resource
        use = np.maximum(limits.per_offer + limits.per_click * rates[:, resource], 1e-12)
        per_unit, best = state.worth.gains(rates)[:, resource] / use, np.zeros(len(limits.capacity))
        np.maximum.at(best, limits.limit, per_unit.max(axis=0))
        good = (per_unit >= _AS_GOOD * best[limits.limit]) | np.isinf(limits.capacity[limits.limit])
        state.kept[:] = _KEPT * np.logical_and.reduceat(good, limits.first[:-1], axis=1)
        state.duals.ceiling[:] = _CEILING * best

    def _candidates(self) -> Candidates:
        """Each keeps its place among the others, as the confidence set moves and narrows."""
        tally = self.state.tally
        errors = np.sqrt(tally.rates * (1 - tally.rates) / tally.offers)
        return Candidates((tally.rates + self._scores * errors).clip(0, 1), self.state.hoped)
