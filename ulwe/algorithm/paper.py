"""ULwE as it is printed, to be read beside the paper.

Zhang, Qin and Chou, "Online Resource Allocation with Non-Stationary Customers", ICML 2024,
section 3. The paper's t counts arrivals from 1, and ``step`` from 0. β = 1 / (n T). Under costs
and a default, the paper's r f stands for what an offer adds to making none.

| the paper | here |
|---|---|
| Algorithm 1, ULwE | ``choose``, then ``learn`` |
| Algorithm 2, ALG_LP, and its LP (2) | ``lp_protocol`` and ``Paper.solve_lp`` |
| Algorithm 3, ALG_ADV | ``adversarial_protocol`` |
| Ω, f̄ and θ̄ | ``ConfidenceSets``, its ``optimistic`` and its ``optimist`` |
| (3) and (4), which remove θ̄ | ``contradicts_clicks`` and ``contradicts_survivor`` |
| (5), condition 1 | ``Paper.headroom``, with its left side in ``Shortfall`` |
| (6), condition 2 | ``overused_resource`` |
"""

import math

import numpy as np

from ulwe._kernels import Record, kernel
from ulwe.algorithm.confidence import ConfidenceSets, record_outcome, remove, survives
from ulwe.algorithm.shortfall import Shortfall
from ulwe.algorithm.switch import SwitchState, switch_at, switched
from ulwe.limits import NEVER, LimitTable, is_floor, use_of
from ulwe.planning.balancing import Balance, offer_balanced
from ulwe.planning.lp import AllocationLP
from ulwe.planning.plan import Plan, count_arrival, follow
from ulwe.planning.worth import Worth, learn_amounts
from ulwe.problem import Problem
from ulwe.runtime.compiled import candidates_of, chooses, learns
from ulwe.runtime.offer import REPLAN, Lesson, Offer
from ulwe.stock import Stock


class State(Record):
    """Shapes use n resources, K candidates and m limits.

    Attributes:
        plan: s̄, the solution of (2).
        residuals: The sum in (3), for each candidate over the steps when it was θ̄, shape (n, K).
        disagreements: The sum in (4), for each such θ̄ and each other θ, shape (n, K, K).
        planned_use: The sum in (6), shape (m,).
        even_pace: c / T, shape (m,).
        log_odds: log(1 / β).
        stale: Whether a candidate was removed since the LP was solved.
        due: The step before which ``Paper.replan`` must next run.
    """

    sets: ConfidenceSets
    worth: Worth
    plan: Plan
    balance: Balance
    switch: SwitchState
    residuals: np.ndarray
    disagreements: np.ndarray
    planned_use: np.ndarray
    even_pace: np.ndarray
    log_odds: float
    stale: np.ndarray
    due: np.ndarray


@chooses(State)
def choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    """Algorithm 1, up to the offer. The LP and (5) need a solver, so ``replan`` has them."""
    if switched(state.switch, step):
        return adversarial_protocol(state, step, type_index, offer)
    if step >= state.due[0]:
        return REPLAN
    if count_arrival(state.plan, step, type_index) and state.switch.allowed:
        resource = overused_resource(state, offer.stock.limits, step + 1, type_index)
        if resource >= 0:
            switch_at(state.switch, step + 1, 2, resource)
    return lp_protocol(state, type_index, offer)


@learns(State)
def learn(state: State, lesson: Lesson) -> None:
    """Algorithm 1, after the outcome: remove θ̄ if (3) or (4) fails. A resource keeps its last."""
    learn_amounts(state.worth, lesson)
    record_outcome(state.sets, lesson)
    t, sets, resource = lesson.step + 1, state.sets, lesson.resource
    threshold = math.sqrt(t * (math.log(2 * t) + state.log_odds))
    by_clicks = contradicts_clicks(state, lesson, threshold)
    by_survivor = contradicts_survivor(state, lesson, threshold)
    if (by_clicks or by_survivor) and sets.survivors[resource] > 1:
        remove(sets, lesson.step, resource, sets.optimist[lesson.type, resource])
        state.stale[0] = True
        state.due[0] = min(state.due[0], t)


@kernel
def lp_protocol(state: State, type_index: int, offer: Offer) -> int:
    """Algorithm 2: offer resource i to type j with probability s̄_ij."""
    return follow(state.plan, type_index, offer, False)


@kernel
def adversarial_protocol(state: State, step: int, type_index: int, offer: Offer) -> int:
    """Algorithm 3: offer argmax r_i (1 − Ψ(N_i / c_i)) f̄_i."""
    rates = state.sets.optimistic[type_index]
    return offer_balanced(state.balance, state.worth, step, type_index, rates, offer)


@kernel
def contradicts_clicks(state: State, lesson: Lesson, threshold: float) -> bool:
    """Add the lesson to (3), |Σ (f(x, θ̄) − a)| ≤ √(t log(2t / β)), and say whether that fails."""
    cell = lesson.type, lesson.resource
    place = lesson.resource, state.sets.optimist[cell]
    state.residuals[place] += state.sets.optimistic[cell] - (1.0 if lesson.click else 0.0)
    return abs(state.residuals[place]) > threshold


@kernel
def contradicts_survivor(state: State, lesson: Lesson, threshold: float) -> bool:
    """Add the lesson to (4), |Σ (f(x, θ̄) − f(x, θ))| ≤ √(t log(2t / β)), and say whether that
    fails for any θ in Ω."""
    sets, cell, fails = state.sets, (lesson.type, lesson.resource), False
    sums, rates = state.disagreements[lesson.resource, sets.optimist[cell]], sets.rates[cell]
    for other in range(len(rates)):
        if survives(sets, lesson.resource, other):
            sums[other] += sets.optimistic[cell] - rates[other]
            fails |= abs(sums[other]) > threshold
    return fails


@kernel
def overused_resource(state: State, limits: LimitTable, t: int, type_index: int) -> int:
    """Add the arrival to (6), Σ s̄ f̄ ≤ t c / T + √(2t log(2t / β)). Return a resource for which
    that fails, or -1."""
    plan = state.plan
    for slot in range(plan.size[type_index]):
        resource = plan.resources[type_index, slot]
        share, rate = plan.shares[type_index, resource], plan.rates[type_index, resource]
        further = plan.further[type_index, resource]
        for entry in range(limits.first[resource], limits.first[resource + 1]):
            limit = limits.limit[entry]
            state.planned_use[limit] += share * use_of(limits, entry, 1.0, rate, further)
            excess = state.planned_use[limit] - t * state.even_pace[limit]
            if excess > 0 and not is_floor(limits, limit):
                margin = math.sqrt(2 * t * (math.log(2 * t) + state.log_odds))
                if excess > margin * limits.largest_use[limit]:
                    return resource
    return -1


class Paper:
    """The parts of Algorithm 1 that need an LP."""

    def __init__(self, problem: Problem, switch: SwitchState):
        worth, limits = Worth.of(problem, optimism=1.0), problem.limit_table
        _, resources, candidates = candidates_of(problem).shape
        self._problem, self._shortfall = problem, Shortfall(problem, worth)
        self._lp = AllocationLP(limits, problem.eligible)
        self.state = State(
            sets=ConfidenceSets.of(candidates_of(problem), worth),
            worth=worth,
            plan=Plan.empty(problem),
            balance=Balance.full(problem, worth, candidates_of(problem).mean(axis=2)),
            switch=switch,
            residuals=np.zeros((resources, candidates)),
            disagreements=np.zeros((resources, candidates, candidates)),
            planned_use=np.zeros(len(limits.capacity)),
            even_pace=limits.total / problem.horizon,
            log_odds=math.log(resources * problem.horizon),
            stale=np.array([True]),
            due=np.array([0]),
        )

    @property
    def removed_at(self) -> np.ndarray:
        return self.state.sets.removed_at

    def replan(self, step: int, offer: Offer) -> None:
        """The paper solves (2) and tests (5) at every step. Only a removal changes (2), and (5)
        needs a test only where it could have failed, so this does the same with less work."""
        state, may_switch = self.state, self.state.switch.allowed
        self._shortfall.record(state.plan)
        if may_switch and self.headroom(step) < 0:
            switch_at(state.switch, step, 1, -1)
            return
        if state.stale[0]:
            self.solve_lp(offer.stock)
            if may_switch:
                self._shortfall.compare_with(state.sets.joint())
        state.due[0] = NEVER
        if may_switch:
            safe_steps = int(self.headroom(step) / self._shortfall.largest_step)
            state.due[0] = step + 1 + max(safe_steps, 0)

    def solve_lp(self, stock: Stock) -> None:
        """(2): max Σ r_i λ_j s_ij f̄_ij subject to Σ_j λ_j s_ij f̄_ij ≤ c_i and Σ_i s_ij ≤ 1."""
        problem, state, rates = self._problem, self.state, self.state.sets.optimistic
        gains, further = state.worth.gains(rates), state.worth.further_at(rates)
        allocation = self._lp.solve(
            gains, rates, further, problem.arrivals, problem.limit_table.total
        )
        state.plan.adopt(allocation, gains, rates, further, stock)
        state.stale[0] = False

    def headroom(self, t: int) -> float:
        """(5) holds while this is not negative: max r √(32 t log(4 |Θ| t / β)) less the largest
        |Σ r (s(θ) − s̄) f(θ)| over Ω."""
        t, candidates = max(t, 1), self.state.residuals.shape[1]
        revenue = np.abs(self.state.worth.per_click).max()
        threshold = revenue * math.sqrt(
            32 * t * (math.log(4 * candidates * t) + self.state.log_odds)
        )
        return threshold - self._shortfall.largest()
