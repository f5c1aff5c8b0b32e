"""Shared and renewed limits, against a plain reference, scipy and live runs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from tests.ulwe.live import problem_of, started
from ulwe import Arrival, Limit
from ulwe.limits import UNITS
from ulwe.planning.lp import AllocationLP
from ulwe.policies import POLICIES
from ulwe.stock import Stock, renew, spend

STEPS = 120
limits = st.lists(
    st.builds(
        Limit,
        st.sets(st.sampled_from("abc"), min_size=1).map(sorted),
        st.sampled_from([0, 1, 2.5, 10, 40]),
        st.sampled_from(UNITS),
        st.sampled_from([(), (7, 8, 60), range(0, STEPS, 20)]),
    ),
    max_size=4,
)
quick = settings(max_examples=40, derandomize=True, database=None, deadline=None)


def campaign(limits, seed=0, **more):
    rates = np.random.default_rng(seed).uniform(0.1, 0.9, (2, 4, 3))
    costs = {"offer_cost": [0.1, 0, 0.3, 0], "click_cost": [0.5, 0.7, 0, 0]}
    return problem_of(rates, STEPS, [3, 2, 3, 0.5], limits=limits, **costs, **more)


def use(problem, limit, resource, clicks):
    cost = problem.offer_cost[resource] + problem.click_cost[resource] * clicks
    uses = {"clicks": clicks, "impressions": 1, "cost": cost}
    uses["revenue"] = problem.revenue[resource] * clicks
    return uses[limit.unit] * (problem.resources[resource] in limit.resources)


@quick
@given(limits, st.integers(0, 99))
def test_the_stock_keeps_every_limit_as_a_plain_ledger_does(limits, seed):
    problem, rng = campaign(limits), np.random.default_rng(seed)
    stock, left = Stock.full(problem.limit_table), [limit.capacity for limit in limits]
    for step in range(STEPS):
        renew(stock, step, step, 1.0)
        left = [x.capacity if step in x.renewals else n for x, n in zip(limits, left, strict=True)]
        resource, click = rng.integers(3), rng.integers(2)
        needs = [use(problem, limit, resource, click) for limit in limits]
        bound = [n for x, n in zip(limits, left, strict=True) if use(problem, x, resource, 1)]
        share = min([1, *(n / need for n, need in zip(left, needs, strict=True) if need)])
        share *= min(bound, default=1) > 1e-9
        left = [n - share * need for n, need in zip(left, needs, strict=True)]
        assert spend(stock, resource, 1.0, float(click), np.zeros(0)) == pytest.approx(
            share, abs=1e-7
        )
        assert stock.remaining[4:] == pytest.approx(left, abs=1e-7)
        assert min(left, default=0) > -1e-9


@quick
@given(limits, st.integers(0, 99))
def test_the_lp_earns_what_scipy_finds(limits, seed):
    problem = campaign(limits, seed)
    rates, table = problem.candidates[..., 0], problem.limit_table
    gains = rates * problem.revenue - 0.8
    ours = AllocationLP(table, problem.eligible).solve(
        gains, rates, np.zeros((*rates.shape, 0)), problem.arrivals, table.total
    )
    rows = [[use(problem, x, i, rate[i]) for rate in rates for i in range(4)] for x in limits]
    bounds = [*problem.arrivals, *(x.capacity * (len(x.renewals) + 1) for x in limits)]
    theirs = linprog(-gains.ravel(), [*np.eye(2).repeat(4, axis=1), *rows], bounds)
    assert ours.value == pytest.approx(-theirs.fun, rel=2e-4, abs=1e-6)


def serve(policy, problem, seed=0):
    """A live loop that makes any offer it is asked to. It returns the offers."""
    rng, left, offers = np.random.default_rng(seed), [x.capacity for x in problem.limits], []
    started(policy, problem)
    for step in range(problem.horizon):
        pairs = zip(problem.limits, left, strict=True)
        left = np.array([x.capacity if step in x.renewals else n for x, n in pairs], float)
        arrival = Arrival(step, step % 2, {}, problem.capacity, np.ones(4, bool), left)
        offers.append(
            resource := policy.choose(arrival).cumsum().searchsorted(rng.random(), "right")
        )
        if resource < 4:
            pairs = zip(problem.limits, left, strict=True)
            assert all(n > 0 for x, n in pairs if use(problem, x, resource, 1))
            click = rng.random() < problem.candidates[arrival.type, resource, 0]
            left = left - [use(problem, x, resource, click) for x in problem.limits]
            policy.learn(arrival, resource, click, reward=float(click))
    return np.array(offers)


@pytest.mark.slow
@settings(quick, max_examples=12)
@given(limits, st.sampled_from([None, "d"]))
def test_no_policy_offers_a_resource_whose_limit_has_run_out(limits, default):
    required = {"fixed": {"resource": "a"}, "logged": {"choices": np.arange(STEPS) % 4}}
    for name, policy in POLICIES.items():
        serve(policy(**required.get(name, {})), campaign(limits, default=default))


@pytest.mark.parametrize("name", ["ulwe", "lp", "thompson", "pacing"])
def test_a_planner_saves_each_days_limit_for_the_type_that_gains_most(name):
    rates = np.array([[0.8, 0, 0, 0.1], [0.3, 0, 0, 0.1]])[..., None] * [0.99, 1.01]
    daily = Limit("a", 150, "impressions", range(0, 2_000, 400))
    problem = problem_of(rates, 2_000, limits=[daily], default="d")
    to_a = (serve(POLICIES[name](), problem) == 0).reshape(5, -1, 2).sum(axis=1)
    assert (to_a[:, 0] > 120).all()


def test_the_default_has_no_limit_and_an_arrival_must_say_what_is_left():
    with pytest.raises(ValueError, match="must have no limit"):
        campaign([Limit(["a", "d"], 5)], default="d")
    policy = started(POLICIES["uniform"](), problem := campaign([Limit("a", 5)]))
    with pytest.raises(ValueError, match="left"):
        policy.choose(Arrival(0, 0, {}, problem.capacity, np.ones(4, bool)))
