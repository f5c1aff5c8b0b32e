"""Intervals and verdicts, against scipy and by simulation."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from replay.estimate.inference.intervals import compare
from replay.estimate.inference.intervals import tests_left as holm
from replay.estimate.inference.regret import BestByType
from replay.estimate.inference.statistic import Bias, Spread, Statistic
from tests.support import evaluate, make_log


def known(value, *parts, freedom=np.inf, **more):
    """A statistic whose sources of error have this influence."""
    return Statistic(value, Spread(np.array(parts, float), freedom), **more)


def test_an_interval_from_many_sources_is_the_normal_one():
    estimate = known(50, 3, 4).estimate()
    assert (estimate.low, estimate.high) == pytest.approx(stats.norm.interval(0.95, 50, 5))


def test_the_mean_of_runs_has_students_interval_and_p_value():
    values = np.random.default_rng(0).normal(1, 2, 7)
    mean, theirs = (
        Statistic(values.mean(), luck=Spread.of_mean(values)),
        stats.ttest_1samp(values, 0),
    )
    assert (mean.estimate().low, mean.estimate().high) == pytest.approx(
        theirs.confidence_interval()
    )
    assert mean.p_value == pytest.approx(theirs.pvalue)


def test_paired_runs_give_the_paired_test():
    first, second = np.random.default_rng(0).multivariate_normal([1, 0], [[4, 3], [3, 4]], 30).T
    a, b = (Statistic(x.mean(), luck=Spread.of_mean(x)) for x in (first, second))
    assert a.minus(b).error == pytest.approx(stats.sem(first - second))


def test_a_variance_that_few_users_hold_has_their_degrees_of_freedom():
    estimate = known(50, 4, freedom=6).estimate()
    assert (estimate.low, estimate.high) == pytest.approx(stats.t.interval(0.95, 6, 50, 4))


def test_errors_of_different_sources_combine_as_in_welchs_test():
    first, second = Spread(np.array([3.0, 0.0]), 4), Spread(np.array([0.0, 1.0]), 9)
    theirs = stats.ttest_ind_from_stats(5, 3 * 5**0.5, 5, 0, 10**0.5, 10, equal_var=False)
    assert Statistic(5, first.minus(second, 1)).p_value == pytest.approx(theirs.pvalue)


def test_a_bias_widens_the_interval_only_beyond_chance():
    parts = np.ones(4)
    assert known(0, 3, unsupported=Bias(6.0, parts)).error == pytest.approx(3)
    assert known(0, 3, unsupported=Bias(8.0, parts)).error == pytest.approx(np.hypot(3, 8))


def test_twice_the_runs_halve_the_luck_and_nothing_else():
    statistic = known(0, 3, luck=Spread(np.array([4.0]), 1e9))
    assert statistic.with_more_runs(2).error == pytest.approx(np.sqrt(9 + 8))
    assert statistic.move_if_doubled() == pytest.approx(1 - np.sqrt(17) / 5, abs=1e-4)
    assert known(0, 3).move_if_doubled() == 0


def test_holms_method_by_hand():
    assert [holm(each) for each in ([0.01, 0.02, 0.3], [0.02, 0.02, 0.3], [0.01, 0.04])] == [
        1,
        3,
        1,
    ]


def test_a_verdict_allows_for_the_number_of_pairs():
    def verdict(value, pairs):
        return compare(("x", "y"), known(value, 1), pairs, 1_000, None).verdict

    assert (verdict(2.5, 1), verdict(-2.5, 1), verdict(2.5, 10)) == ("a", "b", "undecided")


def test_more_rows_come_from_the_power_calculation():
    comparison = compare(("x", "y"), known(1.0, 1), 1, 1_000, None)
    needed = 1_000 * (stats.norm.ppf(0.975) + stats.norm.ppf(0.8)) ** 2
    assert comparison.more_rows == pytest.approx(needed - 1_000, rel=0.02)
    few = known(1.0, 1, luck=Spread(np.array([2.0]), 2))
    assert compare(("x", "y"), few, 1, 1_000, None).more_rows == comparison.more_rows


@pytest.mark.slow
def test_the_ratios_interval_covers_under_correlated_errors():
    rng, held = np.random.default_rng(0), []
    loadings = np.linalg.cholesky([[100, 90], [90, 225]])
    for _ in range(600):
        top, bottom = loadings @ rng.normal(size=2)
        best = known(100 + bottom, *loadings[1])
        ratio = BestByType(best, best, best).ratio(known(80 + top, *loadings[0]))
        held.append(ratio.low < 0.8 < ratio.high)
    assert np.mean(held) == pytest.approx(0.95, abs=0.025)


@pytest.mark.parametrize("estimator", ["ips", "snips", "dr", "dm"])
def test_a_rule_has_the_textbook_standard_error(estimator):
    log = make_log(20_000)
    weight = ((pl.col("resource") == "c") / pl.col("propensity")).alias("weight")
    log = log.with_columns(weight)
    rate = (pl.col("weight") * pl.col("click")).sum() / pl.col("weight").sum()
    terms = pl.col("weight") * (pl.col("click") - (0 if estimator == "ips" else rate))
    error = log.select(terms.std()).item() * np.sqrt(len(log))
    options = {"estimator": estimator, "features": "none"}
    clicks = evaluate(log.drop("weight"), "fixed:resource=c", **options).policies[0].clicks
    assert clicks.high - clicks.low == pytest.approx(2 * 1.96 * error, rel=0.05)


@pytest.mark.slow
def test_a_rules_report_is_the_same_for_every_seed():
    log = make_log(6_000).with_columns(age=np.random.default_rng(1).normal(size=6_000))
    policies = ["sql:CASE WHEN age > 0 THEN 'a' ELSE 'c' END", "uniform", "logged"]
    first, second = (evaluate(log, policies, history=0.2, seed=k, replicates=None) for k in (0, 1))
    assert first.policies == second.policies
    assert first.comparisons == second.comparisons
    assert first.replicates == 1


def test_pairing_tells_apart_policies_whose_own_intervals_overlap():
    log = make_log(20_000)
    chances = np.full((len(log), 3), 1 / 3)
    report = evaluate(log, {"all": chances, "most": 0.97 * chances}, replicates=40)
    whole, most = (policy.revenue for policy in report.policies)
    assert most.high > whole.low
    assert report.comparisons[0].verdict == "a"
    assert report.answer.startswith("all would have earned the most")
