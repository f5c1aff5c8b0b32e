"""Shared and renewed limits: never passed, planned for, and near live runs."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.truth import experiment_of
from replay.estimate.benchmark import groups
from replay.estimate.estimators import ESTIMATORS
from tests.support import NAMES, evaluate, make_log, refusal, warnings_of

EVEN = np.full((2, 3), 1 / 3)


def dated(log, days, start=datetime(2024, 3, 1)):
    step = timedelta(days=days) / len(log)
    return log.with_columns(time=pl.Series([start + k * step for k in range(len(log))]))


def limit(resource, capacity, unit=None, period=None):
    return {"resource": resource, "capacity": capacity, "unit": unit, "period": period}


LOG = dated(make_log(6_000, logging=EVEN), 3)
# Always a gets 17.5% clicks, b 10% and c 12.5%.


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("estimator", ["dr", "ips", "snips", "dm"])
def test_a_daily_limit_is_renewed(estimator):
    budgets = [limit("a", 50, period="day")]
    report = evaluate(LOG, "fixed:resource=a", budgets=budgets, estimator=estimator)
    (result,), budget = report.policies, report.budgets[0]
    assert result.clicks.value == pytest.approx(150)
    assert [tuple(vars(each).values()) for each in result.limits] == [("a", 150, 3, None)]
    assert (budget.capacity, budget.period, budget.periods) == (50, "day", 3)
    assert result.resources[0].offers == pytest.approx(150 / 0.175, rel=0.2)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("estimator", ["dr", "ips", "snips", "dm", "switch-dr:threshold=2"])
def test_a_daily_limit_that_is_never_reached_changes_no_estimate(estimator):
    rule = {"rule": np.where(LOG["side"] == "left", "a", "c")}
    free, limited = (
        evaluate(LOG, rule, budgets=budgets, estimator=estimator).policies[0].clicks.value
        for budgets in (None, [limit("*", 5_000, period="day")])
    )
    assert limited == pytest.approx(free)


def test_a_shared_limit_counts_all_its_resources():
    report = evaluate(
        LOG, ["uniform", "fixed:resource=a"], budgets=[limit("a|b", 600, "impressions")]
    )
    assert [use.offers for use in report.policies[0].resources] == pytest.approx([300, 300, 5_400])
    assert report.policies[1].clicks.value == pytest.approx(600 * 0.175, rel=0.25)
    assert [(each.name, each.revenue) for each in report.budgets[2:]] == [("c", 1), ("a|b", None)]


def test_the_benchmark_cannot_move_a_quiet_days_limit_to_a_busy_one():
    """Only a is worth having. It could get 175 clicks on the first day and 3,500 on the second."""
    quiet, busy = dated(make_log(1_000, 1, logging=EVEN), 1), make_log(20_000, 2, logging=EVEN)
    log = pl.concat([quiet, dated(busy, 1, datetime(2024, 3, 2))])
    budgets = [limit(name, 1_000 * (name == "a"), period="day") for name in NAMES]
    report = evaluate(log, "uniform", budgets=budgets, sweep="budget=1,2")
    assert [point.benchmark.value for point in report.sweep] == pytest.approx(
        [1_175, 2_175], rel=0.01
    )
    assert report.budgets[0].shadow_price.value == pytest.approx(0.5, rel=0.01)


@pytest.mark.slow
def test_the_benchmark_and_its_price_under_a_shared_cost_limit():
    """Per unit of cost, a on the left earns 0.3 − 0.1 and c on the right (0.2 − 0.1) / 2."""
    costs = [{"resource": r, "offer_cost": c} for r, c in zip(NAMES, [0.01, 0, 0.02], strict=True)]
    budgets = [*costs, limit("*", 600, "cost")]
    log = make_log(100_000, logging=EVEN)
    report = evaluate(log, "thompson", budgets=budgets, default="b", history=0.2)
    best = 80_000 * 0.1 + 40_000 * (0.2 - 0.01) + 10_000 * (0.1 - 0.02)
    assert report.benchmark.value == pytest.approx(best, rel=0.025)
    assert report.budgets[3].shadow_price.value == pytest.approx(0.08 / 0.02, rel=0.2)
    assert report.policies[0].profit.value > 0.96 * best
    assert report.policies[0].cost.value <= 600 + 1e-9


@pytest.mark.slow
def test_planning_like_periods_together_changes_the_benchmark_little(monkeypatch):
    hours = np.sort(np.random.default_rng(0).beta(2, 2, 20_000)) * 96
    start = np.datetime64("2024-03-01", "us")
    log = make_log(20_000, logging=EVEN).with_columns(time=start + (hours * 3.6e9).astype("m8[us]"))
    budgets = [limit("a", 20, period="hour"), limit("c", 300, period="day"), limit("b", 0)]
    exact = evaluate(log, "uniform", budgets=budgets)
    monkeypatch.setattr(groups, "_PERIOD_COLUMNS", 30)
    merged = evaluate(log, "uniform", budgets=budgets)
    assert exact.benchmark.value < merged.benchmark.value < 1.03 * exact.benchmark.value
    assert "like traffic" not in str(exact.notes)
    assert "like traffic" in str(merged.notes)


limits = st.lists(
    st.builds(
        limit,
        st.sampled_from(["a", "c", "a|c", "*"]),
        st.sampled_from([0, 1, 2.5, 12, 60]),
        st.sampled_from(["clicks", "impressions", "cost"]),
        st.sampled_from([None, "hour", "day", "week", "month"]),
    ),
    min_size=1,
    max_size=4,
    unique_by=lambda row: (row["resource"], row["unit"], row["period"]),
)


@pytest.mark.slow
@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(limits, st.sampled_from(list(ESTIMATORS)), st.sampled_from([None, "b"]))
def test_no_limit_is_passed_in_any_period(tmp_path_factory, limits, estimator, default):
    """Only one resource is offered, so each step's totals are that resource's."""
    path = tmp_path_factory.mktemp("trace") / "trace.parquet"
    prices = [
        {"resource": name, "revenue": 1, "offer_cost": 0.1, "click_cost": 0.3} for name in "ac"
    ]
    prices.append({"resource": "b", "revenue": 0})
    log = dated(make_log(600), 4, datetime(2024, 3, 29, 17, 20))
    log = log.with_columns(click=pl.col("click") * (pl.col("resource") != "b"))
    budgets = [row | {"unit": "impressions", "period": "month"} for row in prices]
    budgets += [row for row in limits if (row["unit"], row["period"]) != ("impressions", "month")]
    options = {"budgets": budgets, "default": default, "estimator": estimator, "replicates": 2}
    report = evaluate(log, ["fixed:resource=a", "uniform", "ucb"], trace=path, **options)
    trace = pl.read_parquet(path)
    every = {None: "10y", "hour": "1h", "day": "1d", "week": "1w", "month": "1mo"}
    for row in budgets[3:]:
        period = pl.col("time").dt.truncate(every[row["period"]])
        if row["unit"] == "cost" and row["resource"] in ("a|c", "*"):
            used = trace.select(pl.col("cost").cum_sum().over("policy", period))
        elif "a" in row["resource"] and default is None:
            own = trace.filter(policy="fixed:resource=a")
            offers = (pl.col("cost") - 0.3 * pl.col("clicks")) / 0.1
            use = {"clicks": pl.col("clicks"), "cost": pl.col("cost"), "impressions": offers}
            used = own.select(use[row["unit"]].cum_sum().over(period))
        else:
            continue
        assert used.to_series().max() <= row["capacity"] + 1e-6, row
    totals = [each.total for each in report.budgets if each.total is not None]
    for policy in report.policies:
        assert all(use.used <= total for use, total in zip(policy.limits, totals, strict=True))


def test_a_period_needs_dates():
    daily, hourly = ([limit("a", 5, period=period)] for period in ("day", "hour"))
    assert "needs a time column" in refusal(evaluate, LOG.drop("time"), "uniform", budgets=daily)
    days = LOG.with_columns(pl.col("time").dt.date())
    assert "whole days" in refusal(evaluate, days, "uniform", budgets=hourly)


def test_a_limit_of_a_few_weighted_clicks_is_warned_of():
    few, enough = (
        evaluate(LOG, "fixed:resource=a", budgets=[limit("a", n, period="hour")]) for n in (2, 12)
    )
    assert "uncertain_limits" in warnings_of(few)
    assert "uncertain_limits" not in warnings_of(enough)


@pytest.mark.slow
def test_a_daily_limit_of_a_few_dozen_clicks_matches_live_runs(tmp_path):
    """Each day's clicks about meet the limit, where weighted clicks would lose a seventh."""
    path, errors = tmp_path / "daily.toml", []
    path.write_text(f"rows = 70000\nhistory = 0.125\ntypes = 1\ncapacity = {[210] * 8}")
    for seed in range(16):
        scenario = f"{path}:period=day,spread=0,click_rate=0.0035"
        experiment = experiment_of(scenario, seed, ("fixed:resource=offer-1",))
        (replayed,), (live,) = experiment.replay("dr", 20).policies, experiment.live(10).values()
        errors.append(replayed.profit.value / live - 1)
    assert abs(np.mean(errors)) < 0.06
