"""Regret against the optimum, in a world whose best allocation can be worked out by hand.

x is even on (0, 1). The click rate of a is 0.6 x, and that of b is 0.6 (1 − x).
"""

import numpy as np
import polars as pl
import pytest

from replay import Report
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
    assert not report.benchmark_is_floor
    assert report.feature_benchmark.value < report.benchmark.value
    assert report.benchmark.low < best_with(0.5) < report.benchmark.high
    assert report["uniform"].competitive_ratio.value == pytest.approx(0.3 / 0.45, rel=0.03)
    # The two make nearly the same offers, so pairing cancels most of the noise, all along the way.
    regret, width = report["best"].regret, report.benchmark.high - report.benchmark.low
    assert regret.low == 0
    assert regret.high < width / 3
    curve = report.table("regret").filter(policy="best")
    assert curve["regret_low"].min() == 0
    assert curve["regret"][-1] == pytest.approx(regret.value)


@pytest.mark.slow
def test_a_regret_is_split_at_what_the_model_could_earn_today():
    report = run(log_of())
    today = round(report.feature_benchmark.value - report["uniform"].profit.value)
    for shown in (repr(report), report.to_html()):
        assert f"about {today:,} could be had today" in " ".join(shown.split())


@pytest.mark.slow
def test_values_too_rare_to_learn_are_in_the_benchmark_and_not_in_what_was_found():
    rng = np.random.default_rng(0)
    rates = 0.1 * rng.lognormal(0, 0.4, (600, 4)).clip(max=5)
    shop, shown = rng.integers(600, size=ROWS), rng.integers(4, size=ROWS)
    log = pl.DataFrame(
        {
            "shop": np.char.add("s", shop.astype(str)),
            "resource": np.array(list("abcd"))[shown],
            "click": rng.random(ROWS) < rates[shop, shown],
            "propensity": 0.25,
        }
    )
    report, optimum = run(log), rates.max(axis=1)[shop].sum()
    assert report.feature_benchmark.high < optimum
    assert report.benchmark.value == pytest.approx(optimum, rel=0.1)
    regret = report["uniform"].regret
    assert regret.low < optimum - rates.mean(axis=1)[shop].sum() < regret.high


@pytest.mark.slow
@pytest.mark.parametrize("model", ["auto", "linear"])
def test_stripes_that_no_polynomial_follows_make_it_a_floor_in_every_output(model, tmp_path):
    rng = np.random.default_rng(0)
    (x, y), first = rng.random((2, ROWS)), rng.random(ROWS) < 0.5
    click = rng.random(ROWS) < np.where(first == ((x * 4).astype(int) % 2 == 0), 0.4, 0.2)
    log = pl.DataFrame(
        {"x": x, "y": y, "resource": np.where(first, "a", "b"), "click": click, "propensity": 0.5}
    )
    report = run(log, outcome_model=model, json=tmp_path / "report.json")
    policy = report["uniform"]
    assert report.benchmark_is_floor
    assert report.benchmark.low < 0.4 * ROWS
    assert (report.benchmark.high, policy.regret.high) == (np.inf, np.inf)
    assert policy.competitive_ratio.low == 0
    for shown in (repr(report), report.to_html(), repr(Report.load(tmp_path / "report.json"))):
        assert "at least" in shown
        assert "at most" in shown
    assert "inf" not in report.to_html().partition('id="regret"')[2].partition("</section>")[0]


def test_features_that_are_left_unread_make_it_a_floor():
    report = run(log_of(), outcome_model="types")
    assert report.benchmark_is_floor
    assert "told to go by type" in " ".join(report.notes)


def test_under_a_floor_a_shadow_price_reaches_what_a_click_earns():
    """By type a is no better than b. In truth its 1,000th click adds nearly all of its revenue."""
    report = run(log_of(), outcome_model="types", budgets=budgets_of(a=1_000, b=None))
    price = report.budgets[0].shadow_price
    assert price.value < 0.2
    assert price.high == 1


@pytest.mark.parametrize(("late", "is_floor"), [((0.1, 0.3), True), ((0.15, 0.05), False)])
def test_rates_that_move_apart_make_it_a_floor_and_those_that_fall_together_do_not(late, is_floor):
    rng = np.random.default_rng(0)
    shown = rng.integers(2, size=ROWS)
    rates = np.where(np.arange(ROWS) < ROWS / 2, np.array([0.3, 0.1])[shown], np.array(late)[shown])
    log = pl.DataFrame(
        {"resource": np.array(["a", "b"])[shown], "click": rng.random(ROWS) < rates}
    ).with_columns(propensity=0.5)
    assert evaluate(log, "uniform").benchmark_is_floor == is_floor


@pytest.mark.slow
def test_a_policy_that_knows_more_than_the_log_shows_raises_the_benchmark():
    log = log_of()
    report = run(log.drop("x"), {"even": "uniform", "best": np.where(log["x"] > 0.5, "a", "b")})
    assert report.benchmark.value == report["best"].profit.value
    assert report.benchmark_is_floor
    assert report["even"].regret.low == pytest.approx(0.15 * ROWS, rel=0.15)


@pytest.mark.slow
def test_spending_early_does_not_put_a_policy_ahead_of_the_optimum():
    report = evaluate(make_log(), "fixed:resource=a", budgets=budgets_of(a=60, b=40, c=40))
    curve = report.table("regret")["regret"]
    assert 0 < curve[10] < curve[30] < curve[-1]


@pytest.mark.slow
def test_types_changes_only_what_regret_is_measured_against():
    fine, coarse = run(log_of()), run(log_of(), benchmark="types")
    assert coarse.benchmark_kind == "types"
    assert coarse.benchmark.value == pytest.approx(0.3 * ROWS, rel=0.03)
    assert coarse.feature_benchmark == fine.feature_benchmark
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
def test_many_small_budgets_are_all_in_the_benchmark_though_a_run_leaves_some():
    """Each item is on show briefly, and expects 3 clicks, so the optimum spends every budget."""
    rng, items, capacity = np.random.default_rng(0), 400, 2
    first = np.arange(ROWS) * (items // 2) // ROWS * 2
    log = pl.DataFrame(
        {
            "x": rng.random(ROWS),
            "resource": [f"i{each}" for each in first + rng.integers(2, size=ROWS)],
            "eligible": [[f"i{each}", f"i{each + 1}"] for each in first],
            "click": rng.random(ROWS) < 0.06,
            "propensity": 0.5,
        }
    )
    budgets = budgets_of(**{f"i{each}": capacity for each in range(items)})
    report = run(log, budgets=budgets, eligible="eligible")
    assert report.feature_benchmark.value < 0.95 * items * capacity
    assert report.benchmark.value == pytest.approx(items * capacity, rel=0.04)


@pytest.mark.slow
def test_features_that_say_nothing_add_only_to_the_upper_end():
    auto, by_type = (
        run(log_of(slope=0), benchmark=kind, outcome_model="auto") for kind in ("auto", "types")
    )
    assert auto.benchmark.value == pytest.approx(0.3 * ROWS, rel=0.03)
    assert by_type.benchmark.high < auto.benchmark.high < 0.35 * ROWS


def test_where_the_types_say_everything_the_optimum_goes_by_type():
    report = evaluate(make_log(), "uniform", benchmark="features", history=0.2)
    assert (report.benchmark_kind, report.benchmark_is_floor) == ("types", False)
    assert "Choose from auto" in refusal(evaluate, make_log(), "uniform", benchmark="rows")


@pytest.mark.slow
def test_a_wide_interval_makes_the_benchmark_uncertain():
    rare = log_of().with_columns(click=pl.col("click") & (pl.int_range(ROWS) % 100 == 0))
    short, long = (run(log, benchmark="features") for log in (rare, log_of()))
    assert "could be anything from" in warnings_of(short)["uncertain_benchmark"]
    assert "uncertain_benchmark" not in warnings_of(long)
