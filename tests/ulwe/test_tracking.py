"""The tracking rules against hand calculations, matrix algebra and known optima."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.truth import Experiment
from tests.ulwe.live import Run, arrival_of, problem_of, run, started, world_of
from ulwe.algorithm.audit import Audit
from ulwe.algorithm.switch import Switch
from ulwe.beliefs.pooling import Pooling, pool
from ulwe.beliefs.tally import Tally
from ulwe.limits import NEVER
from ulwe.planning.worth import Worth
from ulwe.policies import LP, Adv, ULwE


def belief(candidates, sharing=1.0, drift=0.0):
    problem = problem_of(candidates, 100)
    tally = Tally.from_candidates(problem, Worth.of(problem), sharing)
    return tally, Pooling.of(problem, tally, sharing, drift)


def as_normal(tally):
    clicks, misses = tally.clicks[:, 0], tally.offers[:, 0] - tally.clicks[:, 0]
    return np.log(clicks / misses), 1 / clicks + 1 / misses


def test_pooling_is_a_kalman_update_of_the_log_odds():
    rng = np.random.default_rng(0)
    odds = -3 + 0.4 * rng.normal(size=16) + 0.2 * rng.normal(size=(4, 1, 16))
    tally, pooling = belief(1 / (1 + np.exp(-odds)))
    (mean, variance), covariance = as_normal(tally), pooling.covariance[0].copy()
    np.fill_diagonal(covariance, variance)
    assert covariance.min() > 0
    for kind, clicks, offers in [(1, 30, 200), (3, 2, 300)]:
        tally.clicks[kind] += clicks
        tally.offers[kind] += offers
        later, left = (each[kind] for each in as_normal(tally))
        # The one observation that would move this type's own belief as its outcomes did.
        noise = 1 / (1 / left - 1 / covariance[kind, kind])
        seen = noise * (later / left - mean[kind] / covariance[kind, kind])
        gain = covariance[kind] / (covariance[kind, kind] + noise)
        mean, covariance = (
            mean + gain * (seen - mean[kind]),
            covariance - np.outer(gain, covariance[kind]),
        )
        pool(tally, pooling, 0)
        assert np.allclose(as_normal(tally), [mean, covariance.diagonal()])


def test_forgetting_by_hand():
    """A rate of 0.1 ± 0.02 is worth 22.4 clicks. Half the horizon adds 0.3² / 2 to 1 / 22.4."""
    tally, pooling = belief([[[0.08, 0.12]]], sharing=0, drift=0.3)
    assert tally.clicks[0, 0] == pytest.approx(22.4)
    pool(tally, pooling, 50)
    assert 1 / tally.clicks[0, 0] == pytest.approx(1 / 22.4 + 0.045)
    assert tally.clicks / tally.offers == pytest.approx(0.1)


def test_resources_lean_on_each_other_only_as_far_as_chance_explains():
    wide, narrow = np.array([0.5, 2.0]), np.array([0.99, 1.01])
    rates = belief([[0.02 * wide, 0.03 * wide, 0.04 * wide]])[0].rates[0]
    assert rates[0] < rates[1] < rates[2] < 1.3 * rates[0]
    rates = belief([[0.02 * narrow, 0.03 * narrow, 0.04 * narrow]])[0].rates[0]
    assert rates == pytest.approx([0.02, 0.03, 0.04], rel=0.01)


def test_the_plan_books_the_likeliest_rate_and_one_deviation_more():
    """16 + √16 clicks at 0.4 are 50 offers. Booked at the hoped-for rate, they would be fewer."""
    problem = problem_of([[[0.3, 0.5], [0.1, 0.1]]], 100, capacity=[16, np.inf])
    policy = started(ULwE(sharing=0, optimism=2), problem)
    assert policy.choose(arrival_of(problem)) == pytest.approx([0.5, 0.5])


def test_it_learns_a_rate_that_no_candidate_is_near():
    problem = problem_of([[[0.1, 0.3], [0.15, 0.17]]], 2_000)
    world = world_of(problem, [0] * 2_000, truth=[[0.01, 0.16]])
    finished = run(ULwE(), world)
    assert np.mean(finished.probabilities[200:], axis=0)[1] > 0.95


def test_candidates_that_the_evidence_leaves_behind_are_noted():
    world = world_of(problem_of([[[0.1, 0.3, 0.5]]], 1_000), [0] * 1_000, truth=[[0.3]])
    assert (run(ULwE(), world).policy.removed_at < NEVER).tolist() == [[True, False, True]]


def two_types(customers, capacity=(60, np.inf)):
    candidates = [[[0.3, 0.32], [0.1, 0.11]], [[0.2, 0.22], [0.1, 0.11]]]
    return world_of(problem_of(candidates, 600, capacity=capacity, arrivals=[99, 501]), customers)


def test_it_switches_once_a_type_has_come_more_often_than_forecast():
    """99 + 3 √(99 + 1) may come, so the 130th is one too many."""
    assert run(ULwE(), two_types([0] * 600)).policy.switch == Switch(130, 2)
    assert run(LP(), two_types([0] * 600)).policy.switch is None


@pytest.mark.parametrize(
    "world",
    [
        two_types([0] * 99 + [1] * 501),
        two_types([1] * 440 + [0] * 160),
        two_types([0] * 600, capacity=np.inf),
    ],
    ids=["in another order", "only near the end", "without limits"],
)
def test_it_keeps_a_plan_that_is_still_right(world):
    assert run(ULwE(), world).policy.switch is None


def test_a_steady_world_is_no_reason_to_switch_however_much_is_forgotten():
    experiment = Experiment("steady:rows=400000,click_rate=0.2", 1, ["ulwe:drift=3"])
    assert experiment.stage.run(experiment.policies[0], [1, 0]).switch[0] < 0


def test_condition_1_fails_when_the_rates_leave_the_plans_behind():
    problem = problem_of([[[0.85, 0.95], [0.45, 0.55]]], 4_000, [1.0, 1.0], [np.inf, 3_000])
    live = Run(ULwE(), world_of(problem, [0] * 4_000, truth=[[0.9, 0.5]])).advance(2_000)
    assert live.policy.switch is None
    live.world = live.world._replace(truth=np.array([[0.0, 0.9]]))
    assert live.advance().policy.switch in [Switch(2_400, 1), Switch(3_200, 1)]


def audit_fails(problem, seen, shares):
    """After ``seen`` arrivals of each type had these ``shares``, at δ = 0.05."""
    audit = Audit(problem, Worth.of(problem), math.log(problem.candidates[0].size / 0.05))
    audit.record(SimpleNamespace(seen=np.array(seen, float), shares=np.array(shares, float)))
    joint, hoped = problem.candidates.transpose(2, 0, 1), problem.candidates.max(axis=2)
    return audit.fails(sum(seen), joint, hoped, np.zeros(len(problem.limit_table.capacity)))


@pytest.mark.parametrize(("rate", "fails"), [(0.625, False), (0.628, True)])
def test_the_threshold_of_condition_1_by_hand(rate, fails):
    """The first 20 arrivals get b, for 0.1 each. One candidate's plan would give them a."""
    level = math.log(2 * 2 / 0.05)
    margins = [level / 3 + math.sqrt(level**2 / 9 + 2 * v * level) for v in (0, 20 * 0.1 * 0.9)]
    assert (20 * (2 * rate - 0.1) > 2 * (2 * margins[0] + margins[1])) == fails
    candidates = [[[rate, rate], [0.1, 0.1]], [[0.01, 0.99], [0.1, 0.1]]]
    problem = problem_of(candidates, 100, revenue=[2.0, 1.0], capacity=[45, np.inf])
    assert audit_fails(problem, [20, 0], [[0, 1], [1, 0]]) == fails


def test_condition_1_also_fails_when_the_plan_earns_more_than_a_candidates_own():
    """The first candidate would save the capacity for the second type, which never comes."""
    candidates = [[[0.9, 0.95]], [[0.92, 0.5]], [[0.01, 0.01]]]
    problem = problem_of(candidates, 100, capacity=[47], arrivals=[49, 50, 1])
    assert audit_fails(problem, [10, 0, 10], [[1], [0], [0]])
    assert not audit_fails(problem, [2, 0, 2], [[1], [0], [0]])


@pytest.mark.parametrize(("forecast", "least"), [([400] * 5, 0.9), ([2_000, 0, 0, 0, 0], 0.63)])
def test_on_the_hard_sequence(forecast, least):
    """Each type likes one resource fewer than the last. The optimum uses all 1,000 clicks."""
    rates = 0.5 * np.tri(5)[::-1]
    problem = problem_of(rates[..., None] * [0.8, 1, 1.2], 2_000, capacity=200, arrivals=forecast)
    finished = run(ULwE(), world_of(problem, np.repeat(range(5), 400), truth=rates))
    assert 1 - finished.remaining.sum() / 1_000 > least


def test_the_fallback_finishes_a_budget_beside_an_unlimited_resource():
    problem = problem_of([[[0.29, 0.31], [0.19, 0.21]]], 2_000, capacity=[200, np.inf])
    world = world_of(problem, [0] * 2_000)
    assert run(Adv(), world).remaining[0] < 10
    assert run(Adv(rules="paper"), world).remaining[0] > 80


def test_the_fallback_keeps_impressions_for_those_who_click_most():
    candidates = [[[0.49, 0.51]], [[0.09, 0.11]]]
    problem = problem_of(candidates, 2_000, capacity=600, impressions=True, arrivals=[1, 1_999])
    offers = np.ravel(run(Adv(), world_of(problem, [0, 1] * 1_000)).probabilities)
    assert offers[::2].sum() > 550
