"""The calibrated rules: the paper's algorithm, with tests that work at real click rates.

A candidate is removed by its likelihood ratio, both conditions have Bernstein's margins, and the LP
is solved again on what is left. The fallback is the paper's inventory balancing.
"""

import math

import numpy as np

from ulwe._kernels import Record, kernel, rare_kernel
from ulwe.algorithm.audit import Audit, bernstein
from ulwe.algorithm.confidence import ConfidenceSets, record_outcome, remove, survives
from ulwe.algorithm.switch import SwitchState, switch_at, switched
from ulwe.limits import NEVER, LimitTable, Stock, use_of
from ulwe.planning.balancing import Balance, offer_balanced
from ulwe.planning.lp import AllocationLP
from ulwe.planning.plan import (
    Plan,
    count_arrival,
    follow,
    longest_run,
    next_multiple,
    outdated,
    still_to_come,
)
from ulwe.planning.worth import Worth, learn_reward
from ulwe.problem import Problem
from ulwe.runtime.compiled import candidates_of, chooses, learns
from ulwe.runtime.offer import REPLAN, Lesson, Offer

# Removals share a solve, so that they add at most this many per horizon.
_BATCHES = 50


class Pace(Record):
    """Condition 2. By step t a limit may have used ``offset + slope * t``, plus a margin. All have
    shape (m,).

    Attributes:
        used: The sum of s̄ f̄, the planned use, over the arrivals so far.
        variance: The summed variance of the use that those arrivals cause, in largest uses.
        offset: Infinite where there is no limit.
        slope: The planned use per step.
    """

    used: np.ndarray
    variance: np.ndarray
    offset: np.ndarray
    slope: np.ndarray

    @classmethod
    def start(cls, limits: LimitTable) -> "Pace":
        offset = np.where(np.isfinite(limits.capacity), 0.0, np.inf)
        return cls(np.zeros(len(offset)), np.zeros(len(offset)), offset, np.zeros(len(offset)))

    def bend(self, step: int, slope: np.ndarray) -> None:
        """Allow ``slope`` per step from ``step`` on, keeping what was allowed before."""
        self.offset[:] += (self.slope - slope) * step
        self.slope[:] = slope


class State(Record):
    """Shapes use L types and n resources.

    Attributes:
        level: log(K n / δ), the log likelihood ratio past which a candidate is removed.
        swing: The most that an outcome can move one candidate against another, shape (L, n, 2).
        slack: How much more swing it would take before a candidate could go, shape (n,).
        due: The step before which ``replan`` must next run.
        earliest: The first step at which a removal may bring ``due`` forward.
        stale: Whether a candidate was removed since the LP was solved.
    """

    sets: ConfidenceSets
    worth: Worth
    plan: Plan
    pace: Pace
    balance: Balance
    switch: SwitchState
    level: float
    swing: np.ndarray
    slack: np.ndarray
    due: np.ndarray
    earliest: np.ndarray
    stale: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    if switched(state.switch, step):
        rates = state.sets.optimistic[type_index]
        return offer_balanced(state.balance, state.worth, type_index, rates, offer)
    if step >= state.due[0] or outdated(state.plan, offer):
        return REPLAN
    if count_arrival(state.plan, step, type_index) and state.switch.allowed:
        resource = _overused_resource(state, offer.stock.limits, step + 1, type_index)
        if resource >= 0:
            switch_at(state.switch, step + 1, 2, resource)
    return follow(state.plan, type_index, offer, True)


@learns(State)
def _learn(state: State, lesson: Lesson) -> None:
    learn_reward(state.worth, lesson)
    record_outcome(state.sets, lesson)
    resource = lesson.resource
    state.slack[resource] -= state.swing[lesson.type, resource, 1 if lesson.click else 0]
    if state.slack[resource] < 1e-9 and _remove_unlikely(state, lesson.step, resource):
        state.stale[0] = True
        state.due[0] = min(state.due[0], max(lesson.step + 1, state.earliest[0]))


@rare_kernel
def _remove_unlikely(state: State, step: int, resource: int) -> bool:
    """Remove the candidates that are too far behind the likeliest, and say whether any were."""
    sets, best, widest, removed = state.sets, -np.inf, 0.0, False
    for candidate in range(sets.rates.shape[2]):
        best = max(best, sets.log_likelihood[resource, candidate])
    for candidate in range(sets.rates.shape[2]):
        if survives(sets, resource, candidate):
            ratio = best - sets.log_likelihood[resource, candidate]
            if ratio > state.level:
                remove(sets, step, resource, candidate)
                removed = True
            else:
                widest = max(widest, ratio)
    state.slack[resource] = state.level - widest
    return removed


@kernel
def _overused_resource(state: State, limits: LimitTable, t: int, type_index: int) -> int:
    """Add an arrival to condition 2. Return a resource for which it fails, or -1."""
    plan, pace = state.plan, state.pace
    for slot in range(plan.size[type_index]):
        resource = plan.resources[type_index, slot]
        share, rate = plan.shares[type_index, resource], plan.rates[type_index, resource]
        paid = plan.paid[type_index, resource]
        for entry in range(limits.first[resource], limits.first[resource + 1]):
            limit = limits.limit[entry]
            use, unit = share * use_of(limits, entry, 1.0, rate, paid), limits.largest_use[limit]
            pace.used[limit] += use
            # A use near 1, as of an impression, hardly varies, but whether its type comes does.
            pace.variance[limit] += use / unit * max(1.0 - use / unit, use / unit)
            excess = pace.used[limit] - pace.offset[limit] - pace.slope[limit] * t
            if excess > 0 and excess > bernstein(pace.variance[limit], state.level) * unit:
                return resource
    return -1


class Calibrated:
    """The parts of the calibrated rules that need an LP."""

    def __init__(self, problem: Problem, switch: SwitchState, resolves: int, delta: float):
        rates, worth = candidates_of(problem), Worth.of(problem, optimism=1.0)
        sets, level = ConfidenceSets.of(rates, worth), math.log(rates[0].size / delta)
        self._problem, self._resolves = problem, resolves
        self._lp = AllocationLP(problem.limit_table, problem.eligible)
        self._audit = Audit(problem, worth, level)
        self._prices = np.zeros(len(problem.all_limits))
        self._solve_due = 0
        self.state = State(
            sets=sets,
            worth=worth,
            plan=Plan.empty(problem),
            pace=Pace.start(problem.limit_table),
            balance=Balance.full(problem),
            switch=switch,
            level=level,
            swing=np.ptp(sets.log_probability, axis=3),
            slack=np.full(len(problem.resources), level),
            due=np.array([0]),
            earliest=np.array([0]),
            stale=np.array([True]),
        )

    @property
    def removed_at(self) -> np.ndarray:
        return self.state.sets.removed_at

    def replan(self, step: int, offer: Offer) -> None:
        state, audit, sets = self.state, self._audit, self.state.sets
        audit.record(state.plan)
        tested = state.switch.allowed and step >= audit.due
        if tested and audit.fails(step, sets.joint(), sets.optimistic, self._prices):
            switch_at(state.switch, step, 1, -1)
            return
        after_removal = state.stale[0] and step >= state.earliest[0]
        if outdated(state.plan, offer) or step >= self._solve_due or after_removal:
            self._solve(step, offer.stock)
        state.due[0] = min(
            self._solve_due,
            audit.due if state.switch.allowed else NEVER,
            state.earliest[0] if state.stale[0] else NEVER,
        )

    def _solve(self, step: int, stock: Stock) -> None:
        """Plan the rest of the horizon on what is left, and hold condition 2 to that plan."""
        state, rates, horizon = self.state, self.state.sets.optimistic, self._problem.horizon
        gains, arrivals = (
            state.worth.gains(rates),
            still_to_come(self._problem, state.plan.seen, step),
        )
        paid = state.worth.tariff.paid_at(rates)
        allocation = self._lp.solve(gains, rates, paid, arrivals, stock.allowance(step, horizon))
        state.plan.adopt(allocation, gains, rates, stock)
        shares, mix = state.plan.shares, arrivals / arrivals.sum()
        planned = (mix @ (shares * each) for each in (1.0, rates, paid))
        state.pace.bend(step, stock.limits.use(*planned))
        state.stale[0], state.earliest[0] = False, step + horizon // _BATCHES
        regular = next_multiple(step, horizon / self._resolves)
        self._solve_due, self._prices = min(regular, step + longest_run(stock)), allocation.prices
