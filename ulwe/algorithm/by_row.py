"""The tracking rules on contexts: each arrival has its own click rates.

The candidates are all the polynomial logistic models near Θ's, and the confidence set is a band
around the posterior, which goes on learning. The plan is a price for each limit. Types remain for
the forecast, and for the two conditions:

1. The offers gain about what the plans said that they would.
2. No type has come much more often than forecast.

Given another model's rates, it starts from those in place of Θ's, and learns corrections to them.

The fallback keeps the prices, and moves them by what is left of each limit and of the time alone.
In a large catalogue no sample could hold the items to come, so it is in use from the start.
"""

import math

import numpy as np

from ulwe._kernels import Record, kernel
from ulwe.algorithm.audit import bernstein
from ulwe.algorithm.switch import SwitchState, switch_at, switched
from ulwe.algorithm.tracking import Tuning
from ulwe.beliefs.logistic import Logistic, learn_click, meet, odds_of, sigmoid
from ulwe.beliefs.model import OWN, SHARED, Model
from ulwe.beliefs.polynomial import Polynomial
from ulwe.beliefs.traits import Traits
from ulwe.planning.allocator import Allocator, most_profitable, stop_planning
from ulwe.planning.candidates import gather
from ulwe.planning.plan import next_multiple
from ulwe.planning.prices import Duals
from ulwe.planning.row_plan import RowPlan
from ulwe.planning.worth import Worth, learn_amounts, worth_of
from ulwe.problem import Problem
from ulwe.runtime.compiled import candidates_of, chooses, learns
from ulwe.runtime.offer import REPLAN, Lesson, Offer, context_of, offer_one
from ulwe.stock import Stock

# How much the features matter is judged afresh after each of these shares of the horizon.
_REVIEWS = (0.05, 0.1, 0.2, 0.35, 0.55, 0.8)
# The LP is far larger than one by type, and prices follow the use between solves.
_RESOLVES_PER_SOLVE = 4
# A user's model is taken to miss these shares of the usual variance: in an offer's departures, and
# in the shared effects.
_OWN_ERROR, _SHARED_ERROR = 0.5, 0.1


class State(Record):
    """
    Attributes:
        given: Each pair's log odds, which the model's own are added to. Empty if there are none.
        as_type: Room for an arrival's type, where that is all of its context. Otherwise empty.
        due: The step before which ``replan`` must next run.
    """

    logistic: Logistic
    worth: Worth
    allocator: Allocator
    switch: SwitchState
    given: np.ndarray
    as_type: np.ndarray
    due: np.ndarray
    optimism: float


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    if step >= state.due[0]:
        return REPLAN
    worth, allocator, candidates = state.worth, state.allocator, state.allocator.candidates
    meet(state.logistic, _context(state, offer, offer.position[0], type_index))
    for place in range(gather(candidates, offer.stock)):
        resource, pair = candidates.resource[place], offer.pair[0] + place
        odds, variance = odds_of(state.logistic, resource, offer.pairs, pair, True)
        rate = candidates.rate[place] = sigmoid(odds + _given(state, pair))
        reach = state.optimism * rate * (1 - rate) * math.sqrt(variance)
        hoped = rate + math.copysign(reach, worth.per_click[type_index, resource])
        candidates.gain[place] = worth_of(worth, type_index, resource, min(max(hoped, 0.0), 1.0))
    best = most_profitable(allocator, worth, type_index, offer, step)
    if allocator.refuted[0] and not state.switch.condition[0]:
        switch_at(state.switch, step + 1, 2, -1)
    return offer_one(offer, best)


@learns(State)
def _learn(state: State, lesson: Lesson) -> None:
    context = _context(state, lesson.offer, lesson.position, lesson.type)
    offered = lesson.resource, lesson.offer.pairs, lesson.pair
    learn_click(state.logistic, context, offered, _given(state, lesson.pair), lesson.click)
    learn_amounts(state.worth, lesson)


@kernel
def _given(state: State, pair: int) -> float:
    return np.float64(state.given[pair]) if len(state.given) else 0.0


@kernel
def _context(state: State, offer: Offer, position: int, type_index: int) -> np.ndarray:
    if len(state.as_type):
        state.as_type[0, 0] = type_index
        return state.as_type[0]
    return context_of(offer, position)


def corrections(problem: Problem) -> Model:
    """What is believed at first of another model's errors: they are small, and follow Θ's terms or
    else the type."""
    if problem.model:
        blank = Model.blank(problem.model.polynomial, problem.model.traits)
    else:
        by_type = Polynomial((len(problem.arrivals),), ((), (0,)), np.zeros(2), np.ones(2))
        blank = Model.blank(by_type, Traits.names(len(problem.resources)))
    prior = blank.prior * _OWN_ERROR
    prior[SHARED] = blank.prior[SHARED] * _SHARED_ERROR
    prior[SHARED, 0] = blank.prior[OWN, 0]
    return blank.under(prior)


class ByRow:
    """The parts of the rules that need an LP or a matrix."""

    #: Θ's candidates by type play no part, so none is removed.
    removed_at = np.zeros((0, 0), np.int64)

    def __init__(
        self,
        problem: Problem,
        model: Model,
        switch: SwitchState,
        tuning: Tuning,
        given: np.ndarray | None = None,
    ):
        worth, rates = Worth.of(problem, 1.0, by_context=True), candidates_of(problem).mean(axis=2)
        self._problem, self._model = problem, model
        self._period = _RESOLVES_PER_SOLVE * problem.horizon / tuning.resolves
        self._level = math.log(candidates_of(problem)[0].size / tuning.delta)
        self._wander = tuning.drift**2 / problem.horizon
        self._reviews = [share * problem.horizon for share in _REVIEWS]
        # The last replan's step, the standard error of its gain a step, and their running total.
        self._step, self._error, self._variance = 0, 0.0, 0.0
        self._solve_due = 0
        plan = None
        if not switched(switch, 0):
            plan = RowPlan.of(problem, worth.gains(rates), rates, tuning.overbook, switch.allowed)
        self.state = State(
            logistic=Logistic.of(model),
            worth=worth,
            allocator=Allocator.of(problem, Duals.of(problem, worth, rates), plan),
            switch=switch,
            given=np.zeros(0, np.float32) if given is None else given,
            as_type=np.zeros((0 if problem.model else 1, 1), np.float32),
            due=np.array([0]),
            optimism=float(tuning.optimism),
        )

    def replan(self, step: int, offer: Offer) -> None:
        state, allocator, elapsed = self.state, self.state.allocator, step - self._step
        self._step = step
        self._variance += (self._error * elapsed) ** 2
        state.logistic.let_wander(self._wander * elapsed)
        if self._reviews and step >= self._reviews[0]:
            self._reviews = [each for each in self._reviews if each > step]
            self._review()
        if allocator.planning[0] and state.switch.allowed and self._gains_stray():
            switch_at(state.switch, step, 1, -1)
            stop_planning(allocator)
        if step >= self._solve_due:
            self._solve_due = next_multiple(step, self._period)
            if allocator.planning[0]:
                self._solve(step, offer.stock)
        state.due[0] = min([self._solve_due, *map(math.ceil, self._reviews)])

    def _solve(self, step: int, stock: Stock) -> None:
        """The LP sets the prices until its sample holds real arrivals. After that they have
        followed far more arrivals than the sample has, and it only says which types are to use the
        limits."""
        allocator, plan = self.state.allocator, self.state.allocator.plan
        prices, self._error = plan.solve(self._problem, stock, step)
        if step == 0:
            self._solve_due = min(self._solve_due, plan.sample_size)
        if step <= plan.sample_size:
            allocator.open_at(prices, stock, step)

    def _review(self) -> None:
        model = self.state.logistic.as_model(self._model)
        prior = model.likelier_prior()
        # The intercepts that wander no longer have their prior.
        wandering = [OWN, SHARED] if model.traits.crossed[OWN] else [SHARED]
        prior[wandering, 0] = model.prior[wandering, 0]
        self._model = model.under(prior)
        self.state.logistic.believe(self._model)

    def _gains_stray(self) -> bool:
        """Condition 1. The margin is Bernstein's for the clicks that the plans expected, and as
        many standard errors of the samples that they were made on."""
        planned, gained = self.state.allocator.planned[0], self.state.allocator.gained[0]
        click = max(np.abs(self.state.worth.per_click).max(), 1e-12)
        of_clicks = 2 * click * bernstein(abs(planned) / click, self._level)
        return abs(planned - gained) > of_clicks + math.sqrt(2 * self._level * self._variance)
