"""Intervals and verdicts, against scipy and by simulation."""

import numpy as np
import pytest
from scipy import stats

from replay.estimate.inference.intervals import Benchmark, Statistic, compare
from tests.support import evaluate, make_log

NOISE = stats.zscore(np.random.default_rng(0).normal(size=100), ddof=1)


def test_a_plain_interval_is_students():
    estimate = Statistic(50, 4 * NOISE).estimate()
    assert (estimate.low, estimate.high) == pytest.approx(stats.t.interval(0.95, 99, 50, 4))


def test_a_verdict_allows_for_the_number_of_pairs():
    def verdict(value, pairs):
        return compare(("x", "y"), Statistic(value, NOISE), pairs, 1_000, None).verdict

    assert (verdict(2.5, 1), verdict(-2.5, 1), verdict(2.5, 10)) == ("a", "b", "undecided")


def test_more_rows_come_from_the_power_calculation():
    comparison = compare(("x", "y"), Statistic(1.0, NOISE), 1, 1_000, None)
    needed = 1_000 * (stats.norm.ppf(0.975) + stats.norm.ppf(0.8)) ** 2
    assert comparison.more_rows == pytest.approx(needed - 1_000, rel=0.02)
    few = Statistic(1.0, stats.zscore(NOISE[:3], ddof=1))
    assert compare(("x", "y"), few, 1, 1_000, None).more_rows == comparison.more_rows


def test_the_ratios_interval_covers_under_correlated_errors():
    rng, held = np.random.default_rng(0), []
    for _ in range(600):
        top, bottom = rng.multivariate_normal([0, 0], [[100, 90], [90, 225]], 101).T
        best = Statistic(100 + bottom[0], bottom[1:])
        ratio = Benchmark(best, best, best).ratio(Statistic(80 + top[0], top[1:]))
        held.append(ratio.low < 0.8 < ratio.high)
    assert np.mean(held) == pytest.approx(0.95, abs=0.025)


def test_the_bootstrap_gives_the_standard_error_of_ips():
    log = make_log(20_000)
    terms = ((log["resource"] == "c") * log["click"] / log["propensity"]).to_numpy()
    clicks = evaluate(log, "fixed:resource=c", estimator="ips", replicates=400).policies[0].clicks
    error = terms.std() * np.sqrt(len(terms))
    assert clicks.high - clicks.low == pytest.approx(2 * 1.96 * error, rel=0.12)


def test_pairing_tells_apart_policies_whose_own_intervals_overlap():
    log = make_log(20_000)
    chances = np.full((len(log), 3), 1 / 3)
    report = evaluate(log, {"all": chances, "most": 0.97 * chances}, replicates=40)
    whole, most = (policy.revenue for policy in report.policies)
    assert most.high > whole.low
    assert report.comparisons[0].verdict == "a"
    assert report.answer.startswith("all would have earned the most")
