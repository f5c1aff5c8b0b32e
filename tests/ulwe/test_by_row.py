"""ULwE and greedy on contexts, in a plain live loop."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from tests.ulwe.live import arrival_of, problem_of, started
from ulwe import Arrival, Problem
from ulwe.beliefs.model import Model
from ulwe.beliefs.polynomial import Polynomial
from ulwe.beliefs.traits import Traits
from ulwe.conformance import check_policy
from ulwe.planning.row_plan import RowPlan, _even_and_swing
from ulwe.policies import LP, Adv, Greedy, ULwE
from ulwe.runtime.offer import Offer

STEPS = 6_000
LINE = Polynomial((0,), ((), (0,)), np.zeros(2), np.array([1, 1 / 3]))
X = np.random.default_rng(0).uniform(-1, 1, STEPS)
# Resource a suits a high x, and b a low one.
TRUTH = expit(np.outer(X, [1.5, -1.5]) - 1)


def problem_with(slope, types=1, **rest):
    """Θ believes in this ``slope`` for a, and the opposite for b."""
    model = Model.blank(LINE, Traits.names(2))
    model.means[:] = [[0, slope], [0, -slope], [-1, 0]]
    model.variances[:], model.covariance[:] = 0.05, 0.05 * np.eye(2)
    rates = expit(model.scores(X[:, None])).mean(axis=0)
    candidates = np.tile(rates[:, None] * [0.9, 1.1], (types, 1, 1))
    return problem_of(candidates, STEPS, model=model, **rest)


def live(policy, problem, truth=TRUTH, kinds=None):
    """Each step's offer, or 2 for none, and the clicks that those offers are expected to get."""
    rng, remaining, offers = np.random.default_rng(1), problem.capacity.copy(), []
    started(policy, problem)
    for step, x in enumerate(X):
        kind = 0 if kinds is None else int(kinds[step])
        arrival = Arrival(step, kind, {}, remaining.copy(), remaining > 0, context=np.array([x]))
        offers.append(resource := int(policy.choose(arrival).cumsum().searchsorted(rng.random())))
        if resource < 2:
            click = bool(rng.random() < truth[step, resource])
            remaining[resource] -= click or problem.impressions[resource]
            policy.learn(arrival, resource, click)
    return np.array(offers), np.pad(truth, ((0, 0), (0, 1)))[np.arange(STEPS), offers].sum()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("believed", [1.5, 0.0, -0.3])
def test_it_learns_the_features_whatever_the_history_said(believed):
    assert live(ULwE(), problem_with(believed))[1] > 0.95 * TRUTH.max(axis=1).sum()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("policy", [ULwE, Greedy])
def test_by_types_it_is_the_policy_that_has_no_model(policy):
    problem = problem_with(1.5, capacity=[500, np.inf])
    offers, clicks = live(policy(by="types"), problem)
    assert offers.tolist() == live(policy(), replace(problem, model=None))[0].tolist()
    assert clicks < 1.03 * TRUTH.mean(axis=0).max() * STEPS


def test_greedy_reads_each_row_and_does_not_learn():
    assert live(Greedy(), problem_with(-1.0))[0].tolist() == (X > 0).tolist()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("policy", [ULwE, LP, Adv])
def test_a_scarce_resource_goes_to_those_who_gain_most(policy):
    problem = problem_with(1.5, capacity=[STEPS // 10, np.inf], impressions=[True, False])
    offers, clicks = live(running := policy(), problem)
    gains = np.sort(TRUTH[:, 0] - TRUTH[:, 1])[-STEPS // 10 :]
    assert clicks - TRUTH[:, 1].sum() > 0.95 * gains.sum()
    assert 0.97 * STEPS / 10 <= (offers == 0).sum() <= STEPS / 10
    assert policy is Adv or running.switch is None


def test_a_type_that_outruns_its_forecast_brings_the_fallback():
    problem = problem_with(1.5, types=2, capacity=[500, np.inf], arrivals=[0.9 * STEPS, 600])
    live(policy := ULwE(), problem, kinds=np.arange(STEPS) % 2)
    assert policy.switch.condition == 2
    assert policy.switch.step == pytest.approx(2 * (600 + 3 * 600**0.5), rel=0.15)


@pytest.mark.slow
def test_customers_who_gain_less_than_planned_bring_the_fallback():
    problem = problem_with(1.5, capacity=[2_000, np.inf])
    collapse = TRUTH * np.where(np.arange(STEPS) < 1_300, 1, 0.02)[:, None]
    live(policy := ULwE(), problem)
    assert policy.switch is None
    live(policy, problem, collapse)
    assert policy.switch.condition == 1
    assert policy.switch.step > 1_300


def test_an_arrival_without_a_context_goes_by_its_type():
    problem = replace(problem_with(1.5), candidates=[[[0.1, 0.1], [0.5, 0.5]]])
    assert started(ULwE(), problem).choose(arrival_of(problem)).tolist() == [0, 1]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("policy", [ULwE, LP, Adv, Greedy])
def test_they_conform_on_contexts_too(policy):
    check_policy(policy(), replace(problem_with(1.0, capacity=[9, 20]), horizon=60, arrivals=[60]))


def test_nothing_is_held_back_for_a_type_that_was_scarce_only_by_chance():
    problem = Problem(("a",), np.ones(1), np.array([100.0]), 10_000, np.array([500.0, 9_500]))
    by_chance, shifted = np.array([225.0, 4_775]), np.array([50.0, 4_950])
    assert sum(_even_and_swing(problem, by_chance)) == pytest.approx([250, 4_750])
    assert sum(_even_and_swing(problem, shifted)) == pytest.approx(shifted, abs=25)


def test_a_limit_waits_for_a_scarce_type_unless_the_mix_had_kept_to_the_forecast():
    rates, gains = np.full((2, 1), 0.1), np.array([[3.0], [1.0]])
    problem = problem_of(rates[..., None], STEPS, capacity=[60])

    def planned_use(*counts):
        plan = RowPlan.of(problem, gains, rates, 0, watches=True)
        for seen in counts:
            plan.seen[:] = seen
            plan.solve(problem, Offer.first(problem).stock, sum(seen))
        return plan.use[:, 0]

    assert planned_use([500, 500])[1] < 0.05
    assert planned_use([250, 750], [500, 1_500])[1] < 0.05
    assert planned_use([500, 500], [500, 1_500]) == pytest.approx([1, 1])
