"""Budgets by attribute, prices from the table of items, and what the report shows of them."""

import json
import shlex

import polars as pl
import pytest

import replay
from tests.catalogues.shop import ITEMS, by_candidate, candidates, with_lists
from tests.support import evaluate, refusal, warnings_of

LOG = with_lists()
PRICED = ITEMS.with_columns(
    revenue=pl.when(pl.col("advertiser") == "acme").then(2.0).otherwise(1.0)
)
SHOWN = by_candidate().filter("shown")


def clicks_of(advertiser):
    return SHOWN.filter(advertiser=advertiser)["click"].sum()


def logged(budgets, items=PRICED):
    return evaluate(LOG, "logged", items=items, budgets=budgets)


def test_prices_come_from_the_table_of_items():
    assert logged(None)["logged"].revenue.value == SHOWN["click"].sum() + clicks_of("acme")


@pytest.mark.parametrize(
    "row",
    [
        {"capacity": 50, "unit": "clicks"},
        {"capacity": 100, "unit": "revenue"},
        {"budget": 100},
    ],
)
def test_an_advertisers_ads_share_its_limit(row):
    report = logged([{"name": "Acme Inc", "advertiser": "acme", **row}])
    others = clicks_of("bolt") + clicks_of("core")
    assert report["logged"].revenue.value == pytest.approx(100 + others)
    assert [each.name for each in report["logged"].limits] == ["Acme Inc"]


def test_each_stands_for_every_value_of_an_attribute():
    report = logged([{"advertiser": "each", "capacity": 30}], ITEMS)
    assert report["logged"].clicks.value == pytest.approx(90)


def test_a_budget_for_an_ad_that_never_ran_is_no_error():
    rows = [{"resource": name, "capacity": 1e6} for name in ("ad-100", "next-spring")]
    assert logged(rows, ITEMS)["logged"].clicks.value == SHOWN["click"].sum()


def test_a_slip_in_an_advertisers_name_is_refused():
    assert "Did you mean 'acme'" in refusal(logged, [{"advertiser": "acmee", "capacity": 5}])


def test_ads_that_expire_are_not_production_running_out():
    assert not warnings_of(logged(None))


@pytest.fixture(scope="module")
def report():
    budgets = [{"advertiser": "acme", "capacity": 300, "unit": "revenue"}]
    policies = ["ulwe", "uniform"]
    return replay.evaluate(LOG, policies, items=PRICED, budgets=budgets, replicates=4, jobs=1)


def test_ulwe_spends_an_advertisers_budget_and_no_more(report):
    (use,) = report["ulwe"].limits
    assert 0.85 * 300 < use.used <= 300 + 1e-6


def test_the_report_shows_the_leaders_and_reads_back(report, tmp_path):
    text, page = str(report), report.to_html()
    assert "acme" in text
    assert "acme" in page
    assert 0 < text.count("ad-") <= 12
    assert page.count("ad-") < 200
    (path := tmp_path / "report.json").write_text(report.to_json())
    assert json.loads(replay.Report.load(path).to_json()) == json.loads(report.to_json())


def test_a_candidates_revenue_is_its_price_if_each_item_has_one():
    log = candidates().join(PRICED["resource", "revenue"], "resource", maintain_order="left")
    assert evaluate(log, "logged")["logged"].revenue == logged(None)["logged"].revenue


def test_a_revenue_that_changes_is_asked_about_and_the_advice_counts_only_clicks():
    log = candidates().with_columns(revenue=1 + pl.col("request_id") % 5)
    query = shlex.split(refusal(evaluate, log, "logged").partition("--query")[2])[0]
    report = evaluate(log, "logged", query=query, reward="earned")
    assert report["logged"].revenue.value == pytest.approx((log["revenue"] * log["click"]).sum())
