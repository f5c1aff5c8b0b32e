"""Reports of every shape that the page must cope with, each computed once."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import replay
from replay import Estimate, Report
from replay.report.policy_results import SwitchSummary

SAMPLE = Path(__file__).parents[2] / "sample_data"
QUICK = {"replicates": 4, "jobs": 1}


@pytest.fixture(scope="session")
def sample_report() -> Report:
    """ULwE's switch is planted, so that retuning it cannot take the mark off the plot."""
    report = replay.evaluate(
        SAMPLE / "logs.parquet",
        ["logged", "ulwe", "greedy"],
        budgets=SAMPLE / "budgets.csv",
        sweep="budget=2,0.5,1",
        time="none",
        **QUICK,
    )
    logged, ulwe, greedy = report.policies
    switch = SwitchSummary(12_345, 2, "cashback", "cashback was being used faster than planned")
    return replace(
        report, policies=(logged, replace(ulwe, switch_rate=0.75, switch=switch), greedy)
    )


@pytest.fixture(scope="session")
def wide_report() -> Report:
    """80 resources, 10 policies and 20 types. The types are planted, since Θ is slow to fit."""
    rng, rows = np.random.default_rng(0), 3_000
    resources = [f"offer-{index}" for index in range(80)]
    report = replay.evaluate(
        pl.DataFrame({"resource": rng.choice(resources, rows), "click": rng.random(rows) < 0.3}),
        [f"ucb:width={width / 4}" for width in range(1, 11)],
        budgets=pl.DataFrame({"resource": resources, "revenue": 1.5, "capacity": 15}),
        propensity="uniform",
        history=0,
        sweep="budget=0.5,1",
        **QUICK,
    )
    plot_data, shares = report._plot_data, rng.dirichlet(np.full(20, 5))
    typed = replace(
        plot_data,
        types=tuple(f"segment={index}" for index in range(20)),
        arrived=np.outer(plot_data.arrived, shares),
        curves=tuple(replace(c, offers=np.outer(shares, c.offers)) for c in plot_data.curves),
    )
    return replace(report, _plot_data=typed)


@pytest.fixture(scope="session")
def awkward_report() -> Report:
    """Markup, template syntax, TeX and great length, in every place that takes a name."""
    rng, rows = np.random.default_rng(0), 2_000
    resources = [
        "<script>document.title = 1</script>",
        "</style></title><img src=x>",
        "\"double\" & 'single' &amp;",
        "$5 off, $10 back {{ 7 * 7 }}",
        "W" * 300,
    ]
    log = pl.DataFrame(
        {
            "resource": rng.choice(resources, rows),
            "click": rng.random(rows) < 0.3,
            "<u>segment</u>": rng.choice(["<em>new</em>", '" onclick="x', "z" * 200], rows),
        }
    )
    return replay.evaluate(
        log,
        {"</title><u>a</u> $b$": "greedy", "G" * 200: "logged", '"><img src=x>': "ucb"},
        budgets=pl.DataFrame({"resource": resources, "revenue": 1.0, "capacity": 90}),
        propensity="uniform",
        **QUICK,
    )


@pytest.fixture(scope="session")
def bare_report() -> Report:
    """One policy, no Θ, no budgets, and too few clicks."""
    log = pl.read_parquet(SAMPLE / "logs.parquet").head(200)
    return replay.evaluate(log, ["logged"], history=0, **QUICK)


@pytest.fixture(scope="session")
def campaign_report(tmp_path_factory) -> Report:
    """Amounts, costs, a default, daily and shared limits, users and dates."""
    folder = tmp_path_factory.mktemp("campaign")
    scenario = "coupons:amounts=0.5,period=day,cost_limit=5000,visits=3,click_rate=0.1"
    replay.simulate(scenario, rows=10_000, output=folder / "logs.parquet")
    return replay.evaluate(
        folder / "logs.parquet",
        ["ucb", "logged"],
        budgets=folder / "budgets.csv",
        default="none",
        sweep="budget=0.5,1",
        **QUICK,
    )


@pytest.fixture(scope="session")
def live_report() -> Report:
    return replay.simulate("paper-adv1", ["ulwe", "greedy"], **QUICK)


@pytest.fixture(scope="session")
def unbounded_report(sample_report: Report) -> Report:
    """``logged`` has no upper bound, and ``greedy`` and the benchmark have no estimate at all."""
    unknown = Estimate(math.nan, math.nan, math.nan)
    logged, ulwe, greedy = sample_report.policies
    endless = replace(logged.revenue, high=math.inf)
    curves = [replace(each, regret=each.regret.copy()) for each in sample_report._plot_data.curves]
    curves[0].regret[1:] = [[-math.inf], [math.inf]]
    curves[1].regret[2] = curves[2].regret[:] = math.nan
    return replace(
        sample_report,
        benchmark=unknown,
        policies=(
            replace(logged, revenue=endless, profit=endless),
            ulwe,
            replace(greedy, profit=unknown, regret=unknown, competitive_ratio=unknown),
        ),
        comparisons=tuple(replace(each, difference=unknown) for each in sample_report.comparisons),
        budgets=tuple(replace(each, shadow_price=unknown) for each in sample_report.budgets),
        sweep=tuple(
            replace(each, profit=endless, benchmark=unknown) for each in sample_report.sweep
        ),
        _plot_data=replace(sample_report._plot_data, curves=tuple(curves)),
    )


@pytest.fixture(params=["sample", "wide", "awkward", "bare", "campaign", "live", "unbounded"])
def any_report(request: pytest.FixtureRequest) -> Report:
    return request.getfixturevalue(f"{request.param}_report")
