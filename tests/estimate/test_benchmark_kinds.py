"""Regret by features, in a world whose best allocation can be worked out by hand.

x is even on (0, 1). The click rate of a is 0.6 x, and that of b is 0.6 (1 − x).
"""

import numpy as np
import polars as pl
import pytest

from tests.support import budgets_of, evaluate, make_log, refusal, warnings_of

ROWS = 20_000


def log_of(slope=0.6):
    rng = np.random.default_rng(3)
    x, first = rng.random(ROWS), rng.random(ROWS) < 0.5
    click = rng.random(ROWS) < 0.3 + slope * np.where(first, x - 0.5, 0.5 - x)
    shown = np.where(first, "a", "b")
    return pl.DataFrame({"x": x, "resource": shown, "click": click, "propensity": 0.5})


def run(log, policies="uniform", **options):
    return evaluate(log, policies, **{"outcome_model": "linear", "replicates": 20} | options)


def best_with(share):
    """a goes to this share of the arrivals, those with the highest x."""
    return ROWS * (0.3 + 0.6 * share * (1 - share))


@pytest.mark.slow
def test_auto_measures_against_the_best_for_each_row_and_says_so():
    log = log_of()
    report = run(log, {"uniform": "uniform", "best": np.where(log["x"] > 0.5, "a", "b")})
    assert report.to_dict()["benchmark_kind"] == "features"
    assert report.benchmark == report.feature_benchmark
    assert report.benchmark.low < best_with(0.5) < report.benchmark.high
    assert report["uniform"].competitive_ratio.value == pytest.approx(0.3 / 0.45, rel=0.03)
    # The two make nearly the same offers, so pairing cancels most of the noise, all along the way.
    regret, width = report["best"].regret, report.benchmark.high - report.benchmark.low
    assert regret.low < 0 < regret.high < regret.low + width / 3
    curve = report.table("regret").filter(policy="best")
    assert (curve["regret_high"] - curve["regret_low"]).max() < width / 3
    assert curve["regret"][-1] == pytest.approx(regret.value)
    for shown in (repr(report), report.to_html()):
        assert "benchmark by features" in shown
        assert "A better model could earn more" in " ".join(shown.split())


@pytest.mark.slow
def test_types_changes_only_what_regret_is_measured_against():
    fine, coarse = run(log_of()), run(log_of(), benchmark="types")
    assert coarse.benchmark_kind == "types"
    assert coarse.benchmark.value == pytest.approx(0.3 * ROWS, rel=0.03)
    assert coarse.feature_benchmark == fine.benchmark
    assert coarse["uniform"].profit == fine["uniform"].profit
    assert "--benchmark types" in coarse.to_html()
    assert "by customer type" in repr(coarse)


@pytest.mark.slow
def test_each_budget_has_its_benchmark_and_the_price_is_that_of_the_marginal_row():
    budgets = budgets_of("impressions", a=0.2 * ROWS)
    report = run(log_of(), budgets=budgets, sweep="budget=0.5,1,2")
    found = [point.benchmark.value for point in report.sweep]
    assert found == pytest.approx([best_with(share) for share in (0.1, 0.2, 0.4)], rel=0.03)
    price = report.budgets[0].shadow_price
    assert 0.25 < price.low < 0.6 * (0.8 - 0.2) < price.high < 0.45


@pytest.mark.slow
def test_features_that_say_nothing_are_used_only_on_request():
    auto, asked = (run(log_of(slope=0), benchmark=kind) for kind in ("auto", "features"))
    assert (auto.benchmark_kind, asked.benchmark_kind) == ("types", "features")
    assert "so the benchmark goes by type" in " ".join(auto.notes)
    assert "regret may be too low" in " ".join(asked.notes)


def test_without_a_model_of_each_row_it_goes_by_type():
    report = evaluate(make_log(), "uniform", benchmark="features")
    assert report.benchmark_kind == "types"
    assert "No outcome model reads each row's features" in " ".join(report.notes)
    assert "Choose from auto" in refusal(evaluate, make_log(), "uniform", benchmark="rows")


@pytest.mark.slow
def test_a_wide_interval_makes_the_benchmark_uncertain():
    rare = log_of().with_columns(click=pl.col("click") & (pl.int_range(ROWS) % 100 == 0))
    short, long = (run(log, benchmark="features") for log in (rare, log_of()))
    assert "could be anything from" in warnings_of(short)["uncertain_benchmark"]
    assert "uncertain_benchmark" not in warnings_of(long)
