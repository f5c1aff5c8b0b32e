"""Intervals and verdicts, against scipy and by simulation."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.truth import Experiment
from replay.estimate.inference.intervals import Benchmark, Statistic, compare
from tests.support import evaluate, make_log

NOISE = stats.zscore(np.random.default_rng(0).normal(size=100), ddof=1)


def test_a_plain_interval_is_students():
    estimate = Statistic(50, 4 * NOISE).estimate()
    assert (estimate.low, estimate.high) == pytest.approx(stats.t.interval(0.95, 99, 50, 4))


@pytest.mark.parametrize("of_the_log", [0.0, 1.0, 9.0])
def test_twins_tell_the_logs_variance_from_the_policys_luck(of_the_log):
    rng, luck, runs = np.random.default_rng(0), 4.0, 20
    first, second = rng.normal(0, np.sqrt(luck), (2, 50_000))
    draws = rng.normal(0, np.sqrt(of_the_log), 50_000) + first
    error = Statistic(0.0, draws, (second - first)[::5], runs).error
    assert error**2 == pytest.approx(of_the_log + luck / runs, rel=0.03, abs=0.1)


def test_draws_that_a_limit_cuts_off_are_as_unsure_as_their_free_side():
    draws = np.random.default_rng(0).normal(0, 3, 50_000).clip(max=0)
    assert draws.std() < 2
    assert Statistic(0.0, draws, optimism=1e-9).error == pytest.approx(3, rel=0.02)


def test_a_variance_that_few_users_hold_has_their_degrees_of_freedom():
    estimate = Statistic(50, 4 * NOISE, freedom=6).minus(Statistic(0, 0 * NOISE)).estimate()
    assert (estimate.low, estimate.high) == pytest.approx(stats.t.interval(0.95, 6, 50, 4))


@pytest.mark.slow
def test_two_copies_of_a_learner_differ_by_far_less_than_their_replicates_do():
    analysis = Experiment("steady:rows=12000,budgets=none", 1, ["ucb", "ucb:width=1.01"]).analyse(
        "dr", 20, 100
    )
    first, second = (each.profit for each in analysis.summaries)
    difference = first.minus(second)
    assert abs(difference.value) < 2 * difference.error
    assert difference.error < 0.8 * difference.draws.std()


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


@pytest.mark.slow
def test_the_ratios_interval_covers_under_correlated_errors():
    rng, held = np.random.default_rng(0), []
    for _ in range(600):
        top, bottom = rng.multivariate_normal([0, 0], [[100, 90], [90, 225]], 101).T
        best = Statistic(100 + bottom[0], bottom[1:])
        ratio = Benchmark(best, best, best).ratio(Statistic(80 + top[0], top[1:]))
        held.append(ratio.low < 0.8 < ratio.high)
    assert np.mean(held) == pytest.approx(0.95, abs=0.025)


@pytest.mark.slow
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
