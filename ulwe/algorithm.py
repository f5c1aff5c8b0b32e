"""Unified Learning-while-Earning (Zhang, Qin and Chou, ICML 2024), and its two protocols."""

import math

import numpy as np

from ulwe.allocation import AllocationLP
from ulwe.balance import Balance, offer_balanced
from ulwe.compiled import REPLAN, CompiledPolicy, Lesson, Offer, candidates_of, chooses, learns
from ulwe.confidence import Confidence, observe
from ulwe.limits import NEVER, Stock
from ulwe.plan import Plan, count_arrival, follow, longest_run, outdated
from ulwe.problem import Problem
from ulwe.records import Record
from ulwe.switch import Audit, Pace, Switch, overused
from ulwe.worth import Worth, learn_reward

# Under the calibrated rules, removals share a solve: at most this many more per horizon.
BATCHES = 50
# Condition 1 costs an LP per candidate, so the calibrated rules test it between this many parts.
AUDITS = 5


class State(Record):
    """Beside the parts, the numbers that steer them.

    Attributes:
        balancing_from: The first step under inventory balancing, or NEVER.
        culprit: The resource for which condition 2 failed, or -1.
        due: The step before which ``replan`` must next run.
        earliest: The first step at which a removal may bring ``due`` forward.
        stale: Whether a candidate went since the LP was solved.
        may_switch: False for the LP protocol alone.
    """

    sets: Confidence
    worth: Worth
    plan: Plan
    pace: Pace
    balance: Balance
    balancing_from: np.ndarray
    culprit: np.ndarray
    due: np.ndarray
    earliest: np.ndarray
    stale: np.ndarray
    may_switch: bool


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    if step >= state.balancing_from[0]:
        rates = state.sets.optimistic[type_index]
        return offer_balanced(state.balance, state.worth, type_index, rates, offer)
    if step >= state.due[0] or (outdated(state.plan, offer) and not state.sets.printed):
        return REPLAN
    if count_arrival(state.plan, step, type_index) and state.may_switch:
        culprit = overused(state.pace, state.plan, state.sets, offer.stock.limits, step, type_index)
        if culprit >= 0:
            state.culprit[0] = culprit
            state.balancing_from[0] = step + 1
    return follow(state.plan, type_index, offer, not state.sets.printed)


@learns(State)
def _learn(state: State, lesson: Lesson) -> None:
    learn_reward(state.worth, lesson)
    if observe(state.sets, lesson.step, lesson.type, lesson.resource, lesson.click):
        state.stale[0] = True
        state.due[0] = min(state.due[0], max(lesson.step + 1, state.earliest[0]))


class Unified(CompiledPolicy):
    """The one implementation behind ``ulwe``, ``ulwe-paper``, ``lp`` and ``adv``."""

    state: State
    #: The protocols that this policy may use.
    plans, balances = True, True
    rules, resolves, delta = "calibrated", 20, 0.05

    @property
    def switch(self) -> Switch | None:
        """When and why this run switched, if it has."""
        step, culprit = int(self.state.balancing_from[0]), int(self.state.culprit[0])
        if step == NEVER or not self.plans:
            return None
        return Switch(step, 1) if culprit < 0 else Switch(step, 2, culprit)

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        if self.rules not in ("calibrated", "paper"):
            raise ValueError(f"rules is {self.rules}. It must be calibrated or paper")
        rates, printed = candidates_of(problem), self.rules == "paper"
        _, resources, candidates = rates.shape
        odds = resources * problem.horizon if printed else resources * candidates / self.delta
        worth = Worth.of(problem, optimism=1.0)
        sets = Confidence.of(
            rates, np.where(worth.per_click < 0, -1.0, 1.0), printed, math.log(odds)
        )
        self._lp = AllocationLP(problem.limit_table, problem.eligible)
        self._audit = Audit(problem, sets, worth)
        self._prices = np.zeros(len(problem.all_limits))
        self._solve_due, self._audit_due = 0, _next_multiple(0, problem.horizon / AUDITS)
        return State(
            sets=sets,
            worth=worth,
            plan=Plan.empty(problem),
            pace=Pace.even(problem),
            balance=Balance.full(problem),
            balancing_from=np.array([NEVER if self.plans else 0]),
            culprit=np.array([-1]),
            due=np.array([0]),
            earliest=np.array([0]),
            stale=np.array([True]),
            may_switch=self.balances,
        )

    def replan(self, step: int, offer: Offer) -> None:
        self._audit.record(self.state.plan)
        if self.balances and self._condition_1_fails(step):
            self.state.balancing_from[0] = step
        elif self.state.sets.printed:
            self._replan_as_printed(step, offer.stock)
        else:
            self._replan_on_what_is_left(step, offer.stock)

    def _condition_1_fails(self, step: int) -> bool:
        if not self.state.sets.printed:
            if step < self._audit_due:
                return False
            self._audit_due = _next_multiple(step, self.problem.horizon / AUDITS)
            if self._audit.surely_holds(step, self._prices):
                return False
            self._audit.refresh()
        return self._audit.headroom(step) < 0

    def _replan_as_printed(self, step: int, stock: Stock) -> None:
        """The LP is on the initial capacity, so only a removal changes it, or the joint
        candidates of condition 1."""
        state = self.state
        if state.stale[0]:
            self._solve(self.problem.arrivals, self.problem.limit_table.total, stock)
            if self.balances:
                self._audit.refresh()
        # Testing condition 1 only where it could fail equals testing it at every step.
        state.due[0] = step + 1 + max(self._audit.safe_steps(step), 0) if self.balances else NEVER

    def _replan_on_what_is_left(self, step: int, stock: Stock) -> None:
        state, horizon = self.state, self.problem.horizon
        renewed = state.plan.renewed[0] != stock.renewed[0]
        if renewed or step >= self._solve_due or (state.stale[0] and step >= state.earliest[0]):
            arrivals = state.plan.still_to_come(self.problem, step)
            self._solve(arrivals, stock.allowance(step, horizon), stock)
            shares, mix = state.plan.shares, arrivals / arrivals.sum()
            state.pace.bend(step, stock.limits.use(mix @ shares, mix @ (shares * state.pace.rates)))
            regular = _next_multiple(step, horizon / self.resolves)
            self._solve_due = min(regular, step + longest_run(stock))
            state.earliest[0] = step + horizon // BATCHES
        state.due[0] = min(
            self._solve_due,
            self._audit_due if self.balances else NEVER,
            state.earliest[0] if state.stale[0] else NEVER,
        )

    def _solve(self, arrivals: np.ndarray, capacity: np.ndarray, stock: Stock) -> None:
        state, rates = self.state, self.state.sets.optimistic
        gains = state.worth.gains(rates)
        allocation = self._lp.solve(gains, rates, arrivals, capacity)
        state.plan.adopt(allocation, gains, rates, stock)
        state.pace.rates[:] = rates
        state.stale[0], self._prices = False, allocation.prices


def _next_multiple(step: int, period: float) -> int:
    """The first step after ``step`` that starts a new period."""
    return max(math.ceil((math.floor(step / period + 1e-9) + 1) * period - 1e-6), step + 1)
