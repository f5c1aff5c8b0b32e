from dataclasses import dataclass

import numpy as np

from ulwe._kernels import Record
from ulwe.beliefs.pooling import Pooling, pool
from ulwe.beliefs.tally import Tally, record
from ulwe.planning.lp import AllocationLP
from ulwe.planning.plan import Plan, count_arrival, follow, longest_run, outdated, still_to_come
from ulwe.planning.worth import Worth, learn_amounts
from ulwe.problem import Problem
from ulwe.runtime.compiled import CompiledPolicy, chooses, learns, require
from ulwe.runtime.offer import REPLAN, Lesson, Offer


class State(Record):
    tally: Tally
    worth: Worth
    plan: Plan
    due: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    if step >= state.due[0] or outdated(state.plan, offer):
        return REPLAN
    count_arrival(state.plan, step, type_index)
    return follow(state.plan, type_index, offer, True)


@learns(State)
def _learn(state: State, lesson: Lesson) -> None:
    record(state.tally, lesson)
    learn_amounts(state.worth, lesson)


@dataclass
class Thompson(CompiledPolicy):
    """Posterior sampling: draw click rates, solve the LP on what is left, follow it, repeat.

    The prior comes from Θ where there is one. After Ferreira, Simchi-Levi and Wang (2018), with
    one draw for a batch of arrivals.

    Args:
        resolves: How many draws and solves there are per horizon.
        spread: Scales the posterior's standard deviation; lower explores less.
        drift: By what share a click rate may wander over the horizon; 0 forgets nothing.
        sharing: How far types and resources learn from each other, from 0 to 1.
        overbook: How many standard deviations of its use are added to a limit when planning.
    """

    resolves: int = 100
    spread: float = 0.25
    drift: float = 0.3
    sharing: float = 1.0
    overbook: float = 1.0

    def __post_init__(self) -> None:
        require("resolves", self.resolves, 1)
        require("spread", self.spread, 0.01, 10)
        require("drift", self.drift, 0, 10)
        require("sharing", self.sharing, 0, 1)
        require("overbook", self.overbook, 0, 10)

    def prepare(self, problem: Problem, rng: np.random.Generator) -> State:
        self._rng = rng
        self._lp = AllocationLP(problem.limit_table, problem.eligible)
        worth = Worth.of(problem, optimism=1.0)
        tally = Tally.from_candidates(problem, worth, self.sharing)
        self._pooling = Pooling.of(problem, tally, self.sharing, self.drift)
        return State(tally, worth, Plan.empty(problem), np.array([0]))

    def replan(self, step: int, offer: Offer) -> None:
        tally, worth, plan, stock = self.state.tally, self.state.worth, self.state.plan, offer.stock
        batch = min(max(self.problem.horizon // self.resolves, 1), longest_run(stock, step))
        pool(tally, self._pooling, self._pooling.step[0] + batch)
        certainty = self.spread**-2
        rates = self._rng.beta(tally.clicks * certainty, (tally.offers - tally.clicks) * certainty)
        if (errors := worth.errors).any():
            worth.assume(self._rng.normal(worth.hoped, self.spread * errors))
        gains, arrivals = worth.gains(rates), still_to_come(self.problem, plan.seen, step)
        capacity = stock.allowance(step, self.problem.horizon, self.overbook)
        further = worth.further_at(rates)
        allocation = self._lp.solve(gains, rates, further, arrivals, capacity)
        plan.adopt(allocation, gains, rates, further, stock, top_up=True)
        self.state.due[0] = step + batch
