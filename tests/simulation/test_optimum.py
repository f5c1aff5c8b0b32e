"""The true optimum is what another solver finds with a variable for each arrival and resource."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import replay
from benchmarks.truth import Experiment
from replay.simulation import optimum
from tests.support import refusal

COSTS = "offer_cost=0.02,click_cost=0.1,default=offer-1,cost_limit=20"


def by_linprog(experiment):
    """The value, and the price of each finite limit, from the world's own description."""
    world, problem, block = experiment.world, experiment.stage.problem, experiment.log.block
    rows, kind = block.rows[world.start :], block.type[world.start :]
    lift = world.drivers(block.x[rows]) @ world.slopes + world.effects[block.values[rows]].sum(1)
    rates = world.rates[world.moment_of(rows), kind] * world.swing_of(rows)[:, None]
    rates = np.minimum(rates * np.exp(lift), 1)
    cost = problem.offer_cost + problem.click_cost * rates
    worth = rates * world.amounts[kind] * problem.revenue - cost
    base = worth[:, [problem.default_index]] if problem.default else np.zeros((len(rows), 1))
    uses, capacities = [], []
    for limit in map(problem.limit_at, range(len(problem.limit_table.capacity))):
        use = {"clicks": rates, "cost": cost}[limit.unit]
        use = use * np.isin(problem.resources, limit.resources)
        period = np.searchsorted(limit.renewals, np.arange(len(rows)), "right")
        for each in np.unique(period) if np.isfinite(limit.capacity) else ():
            uses.append(np.where((period == each)[:, None], use, 0).ravel())
            capacities.append(limit.capacity)
    one_each = sparse.kron(sparse.eye(len(rows)), np.ones((1, rates.shape[1])))
    matrix = sparse.vstack([one_each, sparse.csr_array(np.reshape(uses, (-1, rates.size)))])
    solved = linprog((base - worth).ravel(), matrix, [1] * len(rows) + capacities)
    return base.sum() - solved.fun, -solved.ineqlin.marginals[len(rows) :]


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(
    "scenario",
    [
        "features:budgets=none",
        "features:budgets=tight",
        "features:budgets=loose,shape=products,amounts=0.5",
        "features:budgets=loose,period=day,swing=0.3",
        f"keen:budgets=loose,{COSTS}",
        "wide:budgets=loose",
        "drift:resources=3,period=day",
    ],
)
def test_the_optimum_by_single_arrivals_is_the_full_lps(scenario, exact, monkeypatch):
    monkeypatch.setattr(optimum, "_EXACT_CELLS", 10**6 if exact else 0)
    monkeypatch.setattr(optimum, "_FIRST_CELLS", 600)
    monkeypatch.setattr(optimum, "_CHUNK_CELLS", 2_000)
    experiment = Experiment(f"{scenario},rows=1500,history=0", 1, [])
    value, prices = by_linprog(experiment)
    best = optimum.optimum_by_arrival(experiment.stage)
    assert best.value == pytest.approx(value, rel=3e-4)
    assert best.profit_at[len(best.profit_at) // 2] == pytest.approx(value / 2, rel=0.3)
    limits = experiment.stage.problem.limit_table
    if len(prices) and limits.periods.max() == 1:
        found = best.prices[np.isfinite(limits.capacity)]
        assert found == pytest.approx(prices, abs=0.02 * prices.max())


def test_labelled_data_has_the_rates_that_it_is_given():
    experiment = Experiment("digits:right=0.52,wrong=0.02,history=0.2,rows=5000", 1, [])
    block = experiment.log.block
    right = block.resource == block.type
    assert block.click[right].mean() == pytest.approx(0.52, abs=0.06)
    assert block.click[~right].mean() == pytest.approx(0.02, abs=0.006)
    assert experiment.optimum == pytest.approx(0.52 * 4_000)


def test_simulate_says_which_optimum_it_measures_against():
    options = {"rows": 3_000, "replicates": 2, "jobs": 1}
    fine = replay.simulate("features", "uniform", **options)
    coarse = replay.simulate("features", "uniform", benchmark="types", **options)
    assert (fine.benchmark_kind, coarse.benchmark_kind) == ("features", "types")
    assert fine.benchmark.value > 1.1 * coarse.benchmark.value
    assert "by single arrivals" in " ".join(fine.notes)
    assert "optimum by type" in " ".join(coarse.notes)
    assert "--benchmark types" in coarse.to_html()
    assert "Choose from auto" in refusal(replay.simulate, "features", "uniform", benchmark="best")
