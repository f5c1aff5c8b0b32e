"""The benchmark and the shadow prices, against LPs that can be solved by hand."""

import numpy as np
import polars as pl
import pytest

from tests.support import RATES, budgets_of, evaluate, make_log, warnings_of

LOG = make_log(250_000, logging=np.full((2, 3), 1 / 3))
# After the history, 100,000 customers of each side. Left clicks a, b, c at 30%, 10%, 5%, and
# right at 5%, 10%, 20%.


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("budgets", "best", "price"),
    [
        (None, 30_000 + 20_000, None),
        # Half of left gets a, the rest b. One more click of a replaces a third of a click of b.
        (budgets_of(a=15_000), 15_000 + 5_000 + 20_000, 1 - 0.1 / 0.3),
        (budgets_of("impressions", a=50_000), 15_000 + 5_000 + 20_000, 0.3 - 0.1),
        (budgets_of(a=60_000), 30_000 + 20_000, 0),
    ],
)
def test_benchmark_and_shadow_price(budgets, best, price):
    report = evaluate(LOG, "uniform", history=0.2, budgets=budgets, replicates=20)
    assert report.benchmark.low < best < report.benchmark.high
    assert report.benchmark.value == pytest.approx(best, rel=0.025)
    shadow = report.budgets[0].shadow_price
    assert shadow is None if price is None else shadow.value == pytest.approx(price, rel=0.05)
    (policy,) = report.policies
    if budgets is None:
        # Uniform earns the mean of the six rates on each of 200,000 customers.
        assert policy.regret.low < 50_000 - 26_667 < policy.regret.high
        assert policy.regret.value == pytest.approx(50_000 - 26_667, rel=0.04)
        assert policy.competitive_ratio.low < 0.5333 < policy.competitive_ratio.high
        assert policy.competitive_ratio.value == pytest.approx(0.5333, rel=0.025)


@pytest.mark.slow
def test_the_benchmark_respects_eligibility():
    early = make_log(100_000, 1, logging=np.full((2, 3), 1 / 3))
    late = make_log(100_000, 2, logging=np.array([[0, 0.5, 0.5]] * 2))
    log = pl.concat(
        [early.with_columns(eligible=pl.lit("a|b|c")), late.with_columns(eligible=pl.lit("b|c"))]
    )
    report = evaluate(log, "greedy", history=0.1)
    best = 40_000 * 0.3 + 50_000 * 0.1 + 90_000 * 0.2
    assert report.benchmark.value == pytest.approx(best, rel=0.03)
    assert report.policies[0].revenue.value == pytest.approx(best, rel=0.03)
    assert not report.warnings


def test_a_policy_that_reads_finer_features_passes_the_benchmark_and_the_report_says_so():
    log = LOG.head(20_000)
    policy = {"by side": np.where(log["side"] == "left", "a", "c")}
    report = evaluate(log, policy, benchmark="types")
    assert report.policies[0].competitive_ratio.value == pytest.approx(0.25 / 0.175, rel=0.1)
    assert any("above 1 for 'by side'" in note for note in report.notes)


def test_drifting_rates_are_pooled_by_time():
    """The capacity is spent in the first half, when clicks are three times as likely."""
    rates = [np.full((2, 3), rate) for rate in (0.3, 0.1)]
    log = pl.concat([make_log(20_000, seed, each) for seed, each in enumerate(rates)])
    budgets = budgets_of("impressions", b=10_000)
    report = evaluate(log, "fixed:resource=b", budgets=budgets, estimator="dm")
    assert report.policies[0].clicks.value == pytest.approx(3_000, rel=0.08)
    assert "drifting_rates" in warnings_of(report)


@pytest.mark.slow
def test_the_benchmark_keeps_apart_customers_whose_eligibility_tells_their_rates():
    """Only members may have a, and b is better for everyone, so always b has no regret."""
    rng = np.random.default_rng(0)
    member = rng.random(40_000) < 0.3
    shown = np.where(member & (rng.random(len(member)) < 0.5), "a", "b")
    chance = np.where(member, np.where(shown == "a", 0.15, 0.2), 0.02)
    log = pl.DataFrame(
        {
            "resource": shown,
            "click": rng.random(len(member)) < chance,
            "eligible": np.where(member, "a|b", "b"),
        }
    )
    report = evaluate(
        log, "fixed:resource=b", propensity="uniform", budgets=budgets_of(a=500), replicates=20
    )
    assert report.policies[0].regret.low <= 0 <= report.policies[0].regret.high
    assert report.policies[0].competitive_ratio.value == pytest.approx(1, abs=0.02)
    assert report.budgets[0].shadow_price.high == 0
    assert "'a'" in warnings_of(report)["informative_eligibility"]


@pytest.mark.slow
def test_down_sampling_rows_without_clicks_keeps_the_benchmark():
    log = make_log(40_000, rates=RATES / 10)
    kept = log.filter((pl.col("click") == 1) | (pl.int_range(pl.len()) % 10 == 0))
    kept = kept.with_columns(sample_weight=10.0 - 9 * pl.col("click"))
    whole, sampled = (evaluate(each, "uniform", history=0.2) for each in (log, kept))
    assert sampled.benchmark.value == pytest.approx(whole.benchmark.value, rel=0.06)
