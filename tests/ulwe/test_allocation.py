"""The allocation LP against scipy, finite differences and hand calculations."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import pytest

from tests.ulwe.live import problem_of
from tests.ulwe.reference import solve
from ulwe.planning.lp import AllocationLP

# The solver's tie-break moves each coefficient of the objective by up to this share.
TIE_BREAK = 1e-4
KINDS = {
    "clicks": {},
    "impressions": {"impressions": [True, False, True, False]},
    "eligible shares": {"eligible": [[1, 0.3, 0, 0.6], [0.2, 1, 0.5, 0.1], [0, 0.4, 1, 1]] * 2},
}
KINDS["both"] = KINDS["impressions"] | KINDS["eligible shares"]


def problems(kind, count):
    """Unrelated problems of one shape, from rare clicks on long logs to the paper's sizes."""
    rng = np.random.default_rng(0)
    revenue = rng.uniform(0.5, 3, 4)
    for index in range(count):
        rate, horizon = [(0.9, 500), (0.05, 10**5), (0.002, 10**8)][index % 3]
        per_offer = np.where(KINDS[kind].get("impressions", False), 1, rate / 2)
        yield problem_of(
            rng.uniform(0.1, 1, (6, 4, 1)) * rate,
            horizon,
            revenue,
            capacity=rng.uniform(0.02, 0.4, 4) * horizon * per_offer * [1, 1, 1, np.inf],
            arrivals=rng.dirichlet(np.ones(6)) * horizon,
            **KINDS[kind],
        )


def solver_for(problem):
    return AllocationLP(problem.limit_table, problem.eligible)


def inputs(problem):
    rates = problem.candidates[:, :, 0]
    further = np.zeros((*rates.shape, 0))
    return rates * problem.revenue, rates, further, problem.arrivals, problem.capacity


def allocation_of(problem):
    return solver_for(problem).solve(*inputs(problem))


def solved(kind, warm, count):
    shared = solver_for(next(problems(kind, 1)))
    for problem in problems(kind, count):
        yield problem, shared.solve(*inputs(problem)) if warm else allocation_of(problem)


def optimum(problem):
    _, rates, _, arrivals, capacity = inputs(problem)
    return solve(problem, rates, arrivals, capacity, tie_break=0)[1]


def gain_per_unit(problem, resource, extra):
    more = problem.capacity + extra * (np.arange(len(problem.capacity)) == resource)
    return (optimum(dataclasses.replace(problem, capacity=more)) - optimum(problem)) / extra


every_kind = pytest.mark.parametrize("kind", KINDS)
warm_and_cold = pytest.mark.parametrize("warm", [False, True], ids=["cold", "warm"])


@every_kind
@warm_and_cold
def test_the_plan_is_feasible_and_earns_what_scipy_finds(kind, warm):
    for problem, (shares, value, _) in solved(kind, warm, 9):
        rates = problem.candidates[:, :, 0]
        offers = problem.arrivals[:, None] * shares
        used = np.where(problem.impressions, offers, offers * rates).sum(axis=0)
        assert (shares >= 0).all()
        assert (shares <= problem.eligible + 1e-9).all()
        assert (shares.sum(axis=1) <= 1 + 1e-12).all()
        assert (used <= problem.capacity * (1 + 1e-9)).all()
        assert value == pytest.approx((offers * rates * problem.revenue).sum())
        assert value == pytest.approx(optimum(problem), rel=TIE_BREAK)


@every_kind
@warm_and_cold
def test_prices_are_the_gain_from_a_little_more_capacity(kind, warm):
    binding = 0
    for problem, allocation in solved(kind, warm, 4):
        gains = [gain_per_unit(problem, i, 1e-5 * problem.capacity[i]) for i in range(3)]
        unit = problem.revenue.max() * np.where(problem.impressions, problem.candidates.max(), 1)
        assert allocation.prices / unit == pytest.approx([*gains, 0] / unit, abs=5 * TIE_BREAK)
        binding += np.sum(allocation.prices > 0.01 * unit)
    assert binding >= 4


@every_kind
def test_the_plan_does_not_depend_on_the_solve_before(kind):
    for problem, warm in solved(kind, True, 9):
        assert warm.shares == pytest.approx(allocation_of(problem).shares, abs=1e-7)


@pytest.mark.parametrize(
    ("impressions", "shares", "value", "price"),
    [(False, [0.25, 0.75], 27.5, 1.75), (True, [0.1, 0.9], 17, 0.7)],
)
def test_one_budget_by_hand(impressions, shares, value, price):
    # An offer of a earns 0.8 and displaces one of b, which earns 0.1. It uses 0.4 clicks.
    problem = problem_of([[[0.4], [0.1]]], 100, [2, 1], [10, np.inf], impressions=impressions)
    allocation = allocation_of(problem)
    assert allocation.shares[0] == pytest.approx(shares)
    assert allocation.value == pytest.approx(value)
    assert allocation.prices == pytest.approx([price, 0], rel=2 * TIE_BREAK)


def test_a_capacity_of_zero_has_a_price_too():
    problem = problem_of([[[0.4], [0.1]]], 100, [2, 1], [0, np.inf])
    assert gain_per_unit(problem, 0, 1.0) == pytest.approx(1.75)
    assert allocation_of(problem).prices == pytest.approx([1.75, 0], rel=2 * TIE_BREAK)


def test_with_room_to_spare_each_type_has_its_favourite_and_capacity_is_free():
    problem = problem_of([[[0.4], [0.1]], [[0.1], [0.3]]], 100, [2, 1], [21, 16])
    shares, value, prices = allocation_of(problem)
    assert (shares.tolist(), value, prices.tolist()) == ([[1, 0], [0, 1]], 55, [0, 0])


def test_of_plans_that_earn_the_same_it_takes_the_one_with_the_fewest_offers():
    problem = problem_of([[[0.1]], [[0.5]], [[0.2]]], 300, capacity=[10])
    assert allocation_of(problem).shares.ravel() == pytest.approx([0, 0.2, 0])


@pytest.mark.parametrize(
    "nothing",
    [
        {"capacity": 0},
        {"revenue": 0},
        {"eligible": 0},
        {"arrivals": [0, 0]},
        {"candidates": np.zeros((2, 2, 1))},
    ],
    ids=lambda fields: next(iter(fields)),
)
def test_with_nothing_to_earn_the_value_is_zero(nothing):
    problem = problem_of([[[0.4], [0.1]], [[0.1], [0.3]]], 100, capacity=[1, 1])
    allocation = allocation_of(dataclasses.replace(problem, **nothing))
    assert allocation.value == 0
    assert np.isfinite(allocation.shares).all()


def test_it_solves_beside_a_pool_of_threads_that_the_user_has_started():
    def solve_after_the_user():
        theirs = highspy.Highs()
        theirs.setOptionValue("output_flag", False)
        theirs.setOptionValue("threads", 2)
        theirs.addVar(0, 1)
        theirs.run()
        problem = problem_of([[[0.5]]], 100, capacity=10)
        rates, limits = problem.candidates[..., 0], problem.limit_table
        lp = AllocationLP(limits, problem.eligible)
        return lp.solve(
            rates, rates, np.zeros((*rates.shape, 0)), problem.arrivals, limits.total
        ).value

    with ThreadPoolExecutor(1) as pool:  # HiGHS keeps a pool for each thread
        assert pool.submit(solve_after_the_user).result() == pytest.approx(10)
