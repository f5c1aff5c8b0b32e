"""Prices, the default, and limits for periods that a log covers in part."""

from datetime import datetime

import numpy as np
import polars as pl
import pytest

from benchmarks.ordinary_logs import PAIR, plain
from replay.logs.calendars import window_shares
from tests.support import evaluate, refusal

LOG = plain(np.random.default_rng(0), 2_800, days=14)
PRICED = {"resource": "a", "revenue": 30, "offer_cost": 1}


def starting(day):
    """Just 200 rows on each of 14 days."""
    return LOG.with_columns(time=pl.lit(day) + pl.duration(seconds=432 * pl.int_range(pl.len())))


def limit_on_a(capacity, period):
    return [{"resource": "a", "capacity": capacity, "unit": "impressions", "period": period}]


@pytest.mark.parametrize("row", [PRICED, PRICED | {"resource": "each"}])
def test_the_price_of_the_default_is_not_guessed(row):
    assert "no row for 'b'" in refusal(evaluate, LOG, PAIR, budgets=[row], default="b")


def test_where_every_click_earns_1_only_costs_need_rows():
    costly = [PRICED | {"revenue": 1}]
    assert "no row for 'b'" in refusal(evaluate, LOG, PAIR, budgets=costly)
    report = evaluate(LOG, PAIR, budgets=costly, default="b")
    assert [(each.revenue, each.offer_cost) for each in report.budgets] == [(1, 1), (1, 0)]


@pytest.mark.parametrize("cell", [1, "$0.50", "daily"])
def test_a_budgets_column_that_would_change_the_figures_is_asked_about(cell):
    rows = [{"resource": name, "revenue": 2, "extra": cell} for name in "ab"]
    assert "'extra' is not one that is read" in refusal(evaluate, LOG, PAIR, budgets=rows)


def test_ids_and_words_in_the_budgets_are_passed_over():
    rows = [{"resource": name, "revenue": 2, "line_id": 7, "owner": "Sales"} for name in "ab"]
    assert evaluate(LOG, PAIR, budgets=rows).budgets[0].revenue == 2


def test_a_resource_called_none_is_the_default():
    log = LOG.with_columns(pl.col("resource").replace("b", "None"), x=pl.int_range(pl.len()) % 2)
    rules = ["sql:CASE WHEN x = 1 THEN 'a' END", "sql:CASE WHEN x = 1 THEN 'a' ELSE 'None' END"]
    report = evaluate(log, rules)
    assert report.default == "None"
    assert report.policies[0].profit.value == pytest.approx(report.policies[1].profit.value)


@pytest.mark.parametrize(
    ("first", "period", "history", "offers"),
    [
        (datetime(2024, 4, 5), "month", 0, 930 * 14 / 30),
        (datetime(2024, 3, 25), "month", 0, 930 * (7 / 31 + 7 / 30)),
        (datetime(2024, 4, 5), "month", 0.25, 930 * 14 / 30 * 0.75),
        (datetime(2024, 4, 5), "week", 0, 930 * 2),
        (datetime(2024, 4, 5), "week", 0.5, 930),
    ],
)
def test_part_of_a_period_has_its_share_of_the_limit(first, period, history, offers):
    report = evaluate(starting(first), PAIR, budgets=limit_on_a(930, period), history=history)
    assert report["a"].resources[0].offers == pytest.approx(offers)
    assert (report.budgets[0].capacity, report.budgets[0].total) == pytest.approx((930, offers))


def test_the_benchmark_has_the_same_share():
    log = starting(datetime(2024, 3, 25)).with_columns(click=pl.col("resource") == "a")
    report = evaluate(log, PAIR, budgets=limit_on_a(930, "month"))
    assert report.benchmark.value == pytest.approx(930 * (7 / 31 + 7 / 30), rel=0.01)


def test_a_day_is_whole_unless_the_history_cuts_it():
    edges = np.array([0, 50, 250, 300])
    ends = np.array(["2024-04-05T18:00", "2024-04-07T06:00"], "datetime64[us]")
    assert window_shares(edges, 0, ends, "day") == (1, 1)
    assert window_shares(edges, 100, ends, "day") == (0.75, 1)


def test_the_answer_gives_the_lift_over_production_as_it_ran():
    log = LOG.with_columns(
        click=(pl.int_range(pl.len()) % 2) | (pl.col("resource") == "b").cast(int)
    )
    limit = [{"resource": "a", "capacity": 100, "unit": "impressions"}]
    report = evaluate(log, {"b": PAIR["b"], "logged": "logged"}, budgets=limit)
    lift = report["b"].profit.value / log["click"].sum() - 1
    first, second, third, *_ = report.answer.split(". ")
    assert first.startswith("b beats logged by")
    assert second.startswith(f"These limits stop {(log['resource'] == 'a').mean() - 1 / 28:.0%}")
    assert third.startswith("Against production as it ran, b is at")
    assert float(third.split(" at ")[1].split("%")[0]) == pytest.approx(100 * lift, abs=0.5)
