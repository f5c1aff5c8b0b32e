"""``--by``, and what a budget sweep says about spending."""

import numpy as np
import polars as pl
import pytest

from tests.support import budgets_of, evaluate, make_log, refusal, warnings_of

LOG = make_log(12_000)


@pytest.mark.slow
def test_a_segment_is_ips_on_its_own_rows():
    report = evaluate(LOG, "fixed:resource=a", by="side", estimator="ips", replicates=300)
    for segment in report.segments:
        rows = LOG.filter(side=segment.value)
        terms = ((rows["resource"] == "a") * rows["click"] / rows["propensity"]).to_numpy()
        assert (segment.rows, segment.profit.value) == (len(rows), pytest.approx(terms.sum()))
        error = np.sqrt((terms**2).sum() - terms.sum() ** 2 / len(LOG))
        assert segment.profit.high - segment.profit.low == pytest.approx(4 * error, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["dr", "snips", "rejection"])
def test_segments_add_up_under_limits(estimator):
    log = LOG.with_columns(
        x=pl.when(pl.int_range(pl.len()) % 9 > 0).then(pl.int_range(pl.len()) % 97)
    )
    options = {"budgets": budgets_of(a=400, c=300), "default": "b", "estimator": estimator}
    report = evaluate(log, ["thompson", "logged"], by="x", **options)
    table = report.table("segments")
    assert table["value"].unique(maintain_order=True)[[0, -1]].to_list() == [
        "up to 20",
        "(missing)",
    ]
    for policy in report.policies:
        sums = table.filter(policy=policy.name).select(pl.sum("rows", "profit", "lift")).row(0)
        assert sums == pytest.approx((12_000, policy.profit.value, policy.lift.value))


@pytest.mark.slow
def test_daily_limits_do_not_blur_the_segments():
    log = LOG.with_columns(time=1.7e9 + 60 * pl.int_range(pl.len()))
    budgets = [{"resource": "a", "capacity": 5_000, "period": "day"}]
    report = evaluate(log, "fixed:resource=a", by="side", budgets=budgets, replicates=40)
    for segment, rate in zip(report.segments, (0.30, 0.05), strict=True):
        assert segment.profit.value == pytest.approx(rate * segment.rows, abs=150)


def test_a_segment_where_the_winner_loses_is_flagged():
    report = evaluate(LOG, ["fixed:resource=a", "fixed:resource=c"], by="side", replicates=30)
    lost = [(x.policy, x.value, x.loses_to) for x in report.segments if x.loses_to]
    assert lost == [("fixed:resource=a", "right", "fixed:resource=c")]
    assert "where side is 'right'" in warnings_of(report)["winner_loses_segment"]
    assert "loses to" in repr(report)
    assert "loses to" in report.to_html()


@pytest.mark.slow
def test_flags_allow_for_the_number_of_segments():
    flagged = 0
    for seed in range(15):
        log = make_log(4_000, seed, np.full((2, 3), 0.2)).with_columns(g=pl.int_range(4_000) % 12)
        report = evaluate(log, ["fixed:resource=b", "fixed:resource=c"], by="g", replicates=30)
        flagged += any(each.loses_to for each in report.segments)
    assert flagged <= 1


def test_refusals():
    assert "Did you mean 'side'" in refusal(evaluate, LOG, "uniform", by="sides")
    assert "dm cannot" in refusal(evaluate, LOG, "uniform", by="side", estimator="dm")


@pytest.mark.slow
def test_a_budget_sweep_says_where_more_stops_paying():
    """Over b, a gains 0.2 on the 6,000 on the left, and loses on the right."""
    budgets = [{"resource": "a", "offer_cost": 0.01, "capacity": 3_000, "unit": "impressions"}]
    budgets.append({"resource": "c"})
    choices = {"left": np.where(LOG["side"] == "left", "a", "b")}
    options = {"budgets": budgets, "default": "b", "replicates": 30}
    report = evaluate(LOG, choices, sweep="budget=0.5,1,2.5,4", **options)
    mailed = [1_500, 3_000, *[(LOG["side"] == "left").sum()] * 2]
    assert [point.spend for point in report.sweep] == pytest.approx(0.01 * np.array(mailed))
    assert (report.spending[0].enough, report.spending[0].further.value) == (2.5, pytest.approx(0))
    assert "cannot use more budget than 2.5×" in repr(report)
    assert "The lift of left by cost" in report.to_html()
    (short,) = evaluate(LOG, choices, sweep="budget=0.5,1", **options).spending
    assert short.enough is None
    assert short.further.low < 0.19 * 1_500 < short.further.high
