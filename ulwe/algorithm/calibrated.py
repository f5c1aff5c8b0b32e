"""ULwE on Θ's fixed candidates, which the clicks rule out: the paper's rules, and the calibrated.

Its fallback is inventory balancing.
"""

import math

import numpy as np

from ulwe._kernels.records import Record
from ulwe.algorithm.confidence import Confidence, observe
from ulwe.algorithm.switch import Audit, Candidates, Pace, SwitchState, overused, switch_at
from ulwe.limits import NEVER, Stock
from ulwe.planning.balancing import Balance, offer_balanced
from ulwe.planning.lp import AllocationLP
from ulwe.planning.plan import Plan, count_arrival, follow, longest_run, next_multiple, outdated
from ulwe.planning.worth import Worth, learn_reward
from ulwe.problem import Problem
from ulwe.runtime.compiled import REPLAN, Lesson, Offer, candidates_of, chooses, learns

# Under the calibrated rules, removals share a solve: at most this many more per horizon.
BATCHES = 50


class State(Record):
    """Beside the parts, the numbers that steer them.

    Attributes:
        due: The step before which ``replan`` must next run.
        earliest: The first step at which a removal may bring ``due`` forward.
        stale: Whether a candidate went since the LP was solved.
    """

    sets: Confidence
    worth: Worth
    plan: Plan
    pace: Pace
    balance: Balance
    switch: SwitchState
    due: np.ndarray
    earliest: np.ndarray
    stale: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    if step >= state.switch.step[0]:
        rates = state.sets.optimistic[type_index]
        return offer_balanced(state.balance, state.worth, type_index, rates, offer)
    if step >= state.due[0] or (outdated(state.plan, offer) and not state.sets.printed):
        return REPLAN
    if count_arrival(state.plan, step, type_index) and state.switch.allowed:
        culprit = overused(state.pace, state.plan, state.sets, offer.stock.limits, step, type_index)
        if culprit >= 0:
            switch_at(state.switch, step + 1, 2, culprit)
    return follow(state.plan, type_index, offer, not state.sets.printed)


@learns(State)
def _learn(state: State, lesson: Lesson) -> None:
    learn_reward(state.worth, lesson)
    if observe(state.sets, lesson.step, lesson.type, lesson.resource, lesson.click):
        state.stale[0] = True
        state.due[0] = min(state.due[0], max(lesson.step + 1, state.earliest[0]))


class Elimination:
    def __init__(
        self, problem: Problem, switch: SwitchState, printed: bool, resolves: int, delta: float
    ):
        self.problem, self.resolves = problem, resolves
        rates = candidates_of(problem)
        _, resources, candidates = rates.shape
        odds = resources * problem.horizon if printed else resources * candidates / delta
        worth = Worth.of(problem, optimism=1.0)
        sets = Confidence.of(
            rates, np.where(worth.per_click < 0, -1.0, 1.0), printed, math.log(odds)
        )
        self._lp = AllocationLP(problem.limit_table, problem.eligible)
        self._audit = Audit(problem, worth, sets.level)
        self._prices = np.zeros(len(problem.all_limits))
        self._solve_due = 0
        self.removed_at = sets.removed_at
        self.state = State(
            sets=sets,
            worth=worth,
            plan=Plan.empty(problem),
            pace=Pace.even(problem),
            balance=Balance.full(problem),
            switch=switch,
            due=np.array([0]),
            earliest=np.array([0]),
            stale=np.array([True]),
        )

    def replan(self, step: int, offer: Offer) -> None:
        self._audit.record(self.state.plan)
        if self.state.switch.allowed and self._condition_1_fails(step):
            switch_at.py_func(self.state.switch, step, 1, -1)
        elif self.state.sets.printed:
            self._replan_as_printed(step, offer.stock)
        else:
            self._replan_on_what_is_left(step, offer.stock)

    def _condition_1_fails(self, step: int) -> bool:
        audit, sets = self._audit, self.state.sets
        if sets.printed:
            return audit.headroom(step) < 0
        if step < audit.due:
            return False
        return audit.fails(step, Candidates(sets.joint(), sets.optimistic), self._prices)

    def _replan_as_printed(self, step: int, stock: Stock) -> None:
        """The LP is on the initial capacity, so only a removal changes it, or the joint
        candidates of condition 1."""
        state = self.state
        if state.stale[0]:
            self._solve(self.problem.arrivals, self.problem.limit_table.total, stock)
            if self.state.switch.allowed:
                self._audit.refresh(state.sets.joint())
        # Testing condition 1 only where it could fail equals testing it at every step.
        state.due[0] = (
            step + 1 + max(self._audit.safe_steps(step), 0) if self.state.switch.allowed else NEVER
        )

    def _replan_on_what_is_left(self, step: int, stock: Stock) -> None:
        state, horizon = self.state, self.problem.horizon
        renewed = state.plan.renewed[0] != stock.renewed[0]
        if renewed or step >= self._solve_due or (state.stale[0] and step >= state.earliest[0]):
            arrivals = state.plan.still_to_come(self.problem, step)
            self._solve(arrivals, stock.allowance(step, horizon), stock)
            shares, mix = state.plan.shares, arrivals / arrivals.sum()
            state.pace.bend(step, stock.limits.use(mix @ shares, mix @ (shares * state.pace.rates)))
            regular = next_multiple(step, horizon / self.resolves)
            self._solve_due = min(regular, step + longest_run(stock))
            state.earliest[0] = step + horizon // BATCHES
        state.due[0] = min(
            self._solve_due,
            self._audit.due if self.state.switch.allowed else NEVER,
            state.earliest[0] if state.stale[0] else NEVER,
        )

    def _solve(self, arrivals: np.ndarray, capacity: np.ndarray, stock: Stock) -> None:
        state, rates = self.state, self.state.sets.optimistic
        gains = state.worth.gains(rates)
        allocation = self._lp.solve(gains, rates, arrivals, capacity)
        state.plan.adopt(allocation, gains, rates, stock)
        state.pace.rates[:] = rates
        state.stale[0], self._prices = False, allocation.prices
