"""Floors and limits on further outcomes, against scipy and a plain live loop."""

import numpy as np
import pytest
from scipy.optimize import linprog

from tests.ulwe.live import problem_of, started
from ulwe import Arrival, Limit, Outcome
from ulwe.planning.feasibility import Supply, find_conflict
from ulwe.planning.lp import AllocationLP
from ulwe.policies import POLICIES
from ulwe.stock import Stock, renew, spend

RATES = np.array([[0.30, 0.10, 0.05], [0.25, 0.02, 0.20]])
CANDIDATES = RATES[..., None] * [0.9, 1.0, 1.1]
PACERS = ["ulwe", "lp", "adv", "pacing", "thompson", "ucb", "linucb", "logistic-thompson"]


def floor(resources, least, unit="impressions", **more):
    return Limit(resources, least, unit, is_floor=True, **more)


@pytest.mark.parametrize("seed", range(6))
def test_the_lp_has_scipys_value_and_prices(seed):
    rng = np.random.default_rng(seed)
    rates, annoyed = rng.uniform(0.05, 0.5, (2, 3, 3))
    limits = [floor("b", 250), floor(["a", "c"], 30, "clicks"), Limit([*"abc"], 200, "annoyed")]
    outcomes = [Outcome("annoyed", annoyed[..., None])]
    problem = problem_of(rates[..., None], 900, limits=limits, outcomes=outcomes)
    gains, table = rates - [0, 0.4, 0.1], problem.limit_table
    ours = AllocationLP(table, problem.eligible).solve(
        gains, rates, annoyed[..., None], problem.arrivals, table.total
    )
    uses = [-np.tile([0, 1, 0], 3), -(rates * [1, 0, 1]).ravel(), annoyed.ravel()]
    rows = [*uses, *np.eye(3).repeat(3, axis=1)]
    theirs = linprog(-gains.ravel(), rows, [-250, -30, 200, 300, 300, 300])
    assert ours.value == pytest.approx(-theirs.fun, rel=1e-3)
    assert ours.prices[3:] == pytest.approx(theirs.ineqlin.marginals[:3] * [1, 1, -1], abs=1e-3)
    assert ours.prices[3] < 0


def test_a_floor_that_cannot_be_met_gets_all_that_it_can():
    problem = problem_of(CANDIDATES, 100, limits=[floor("c", 500)])
    table = problem.limit_table
    plan = AllocationLP(table, problem.eligible).solve(
        RATES, RATES, np.zeros((2, 3, 0)), problem.arrivals, table.total
    )
    assert plan.shares[:, 2] == pytest.approx([1, 1])


def test_a_floor_bars_nothing_and_each_period_is_owed_apart():
    problem = problem_of(CANDIDATES, 30, limits=[floor("b", 4, renewals=[10, 20])])
    stock = Stock.full(problem.limit_table)
    for step in [*range(9), 10, 25, 26]:
        renew(stock, step, step, 1.0)
        assert spend(stock, 1, 1.0, 0.0, np.zeros(0)) == 1
    assert stock.short.tolist() == [0, 0, 0, (4 - 1) + (4 - 2)]


def test_nothing_is_owed_in_a_period_without_a_span():
    limit = floor("b", 4, renewals=[10, 20, 30], spans=[(0, 0), (12, 20), (0, 0), (30, 35)])
    assert problem_of(CANDIDATES, 40, limits=[limit]).limit_table.total[-1] == 8


def offers_under(name, problem, open_until=None):
    """How often each resource is offered live. The only limit is a floor on b's impressions."""
    policy, rng, offers = started(POLICIES[name](), problem), np.random.default_rng(1), np.zeros(3)
    for step in range(problem.horizon):
        available = np.array([True, step < (open_until or problem.horizon), True])
        owed = np.array([problem.limits[0].capacity - offers[1]])
        arrival = Arrival(step, rng.integers(2), {}, problem.capacity, available, owed)
        chances = policy.choose(arrival)
        if (resource := chances.cumsum().searchsorted(rng.random())) < 3:
            offers[resource] += 1
            policy.learn(arrival, resource, rng.random() < RATES[arrival.type, resource])
    return offers


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("name", PACERS)
def test_a_policy_that_paces_delivers_a_loss_maker_and_little_more(name):
    problem = problem_of(CANDIDATES, 4_000, limits=[floor("b", 1_000)], offer_cost=[0, 0.2, 0])
    assert 990 <= offers_under(name, problem)[1] <= 1_100


@pytest.mark.parametrize("name", ["ulwe", "pacing"])
def test_a_campaign_that_ends_early_is_delivered_by_then(name):
    limits = [floor("b", 600, spans=[(0, 1_200)])]
    problem = problem_of(CANDIDATES, 4_000, limits=limits, eligible=np.tile([1, 0.3, 1], (2, 1)))
    assert 594 <= offers_under(name, problem, open_until=1_200)[1] <= 680


@pytest.mark.parametrize("name", ["ulwe", "pacing"])
def test_a_policy_follows_a_cost_that_has_risen(name):
    """a earns 0.3 a time and b 0.1. The history had a at no more cost than b, and now it has
    0.28."""
    known = Outcome("cost", 0.01, counts=2_000, dispersion=0.001)
    problem = problem_of(CANDIDATES[:1], 3_000, outcomes=[known])
    policy, rng, chosen = started(POLICIES[name](), problem), np.random.default_rng(0), []
    for step in range(problem.horizon):
        arrival = Arrival(step, 0, {}, problem.capacity, np.ones(3, bool))
        chosen.append(resource := int(policy.choose(arrival).argmax()))
        policy.learn(arrival, resource, click := rng.random() < RATES[0, resource])
        policy.learn_further(arrival, resource, click, [0.28 if resource == 0 else 0.01])
    assert chosen[0] == 0
    assert np.mean(np.equal(chosen[-1_000:], 1)) > 0.9


def conflict_of(*limits):
    """Of 1,000 arrivals of one type."""
    table = problem_of(CANDIDATES[:1], 1_000, limits=limits).limit_table
    offers = np.zeros(3, int), np.arange(3), RATES[0], np.zeros((3, 0))
    return find_conflict(
        table, Supply(np.array([1_000]), np.zeros(1, int), *offers), 0 * table.unit
    )


def test_a_conflict_names_only_the_limits_in_each_others_way():
    assert conflict_of(floor("a", 600), floor("b", 400)) is None
    assert conflict_of(floor("a", 750), floor("b", 500)) == ([3, 4], pytest.approx(0.2))
    limits = floor("a", 100), floor("b", 400), Limit("b", 10), Limit("a", 100)
    assert conflict_of(*limits) == ([4, 5], pytest.approx(0.75))
