"""Rows that share a user, against the standard error of a total over users."""

import numpy as np
import polars as pl
import pytest

from tests.support import evaluate, warnings_of

BOTH = ["fixed:resource=A", "fixed:resource=B"]


def same_versions(seed, users=200, visits=25, by_user=True):
    """An A/A test. Users differ widely in how much they click."""
    rng = np.random.default_rng(seed)
    user = rng.permutation(np.arange(users).repeat(visits))
    shown = rng.choice(["A", "B"], users)[user] if by_user else rng.choice(["A", "B"], len(user))
    click = rng.random(len(user)) < rng.beta(0.6, 2.4, users)[user]
    return pl.DataFrame({"user_id": user, "resource": shown, "click": click, "propensity": 0.5})


@pytest.mark.slow
def test_the_interval_and_the_effective_sample_go_by_user():
    log = same_versions(0)
    report, by_row = (evaluate(log, BOTH, replicates=300, unit=unit) for unit in (None, "row"))
    rates = log.group_by("user_id", "resource").agg(pl.mean("click")).partition_by("resource")
    error = len(log) * np.sqrt(sum(each["click"].var() / len(each) for each in rates))
    difference = report.comparisons[0].difference
    assert difference.high - difference.low == pytest.approx(2 * 1.96 * error, rel=0.15)
    # Kish: 1 + (visits − 1) times the correlation within a user, which is 1 / (0.6 + 2.4 + 1).
    sizes = [each.policies[0].effective_sample_size for each in (by_row, report)]
    assert sizes[0] / sizes[1] == pytest.approx(1 + 24 / 4, rel=0.3)


@pytest.mark.slow
def test_equal_versions_get_no_winner_and_no_false_alarm():
    reports = [evaluate(same_versions(seed), BOTH, replicates=30) for seed in range(20)]
    assert sum(report.comparisons[0].verdict != "undecided" for report in reports) <= 2
    alarms = {"propensity_mismatch", "no_support", "drifting_rates"}
    assert not any(alarms & warnings_of(report).keys() for report in reports)


@pytest.mark.slow
@pytest.mark.parametrize(("users", "logs"), [(2, 3), (4, 20), (12, 20)])
def test_few_users_give_wide_intervals(users, logs):
    held = 0
    for seed in range(logs):
        log = same_versions(seed, users, 200)
        log = log.with_columns(
            resource=pl.when(pl.col("user_id") % 2 == 0).then(pl.lit("A")).otherwise(pl.lit("B"))
        )
        report = evaluate(log, BOTH, replicates=30)
        held += report.comparisons[0].difference.low < 0 < report.comparisons[0].difference.high
        assert "few_users" in warnings_of(report)
        assert users > 10 or report.comparisons[0].verdict == "undecided"
    assert held >= 0.85 * logs


@pytest.mark.slow
def test_an_id_under_another_name_is_the_unit_if_the_resource_sticks_to_it():
    def report(log):
        return evaluate(log.rename({"user_id": "account"}), BOTH)

    by_user = evaluate(same_versions(0), BOTH).comparisons[0].difference
    assert report(same_versions(0)).comparisons[0].difference == by_user
    assert "go by unit" not in " ".join(report(same_versions(0, by_user=False)).notes)


@pytest.mark.slow
def test_theta_is_not_scored_on_the_users_that_fitted_it():
    """Every resource earns 20%, so what greedy seems to gain is the luck of some users."""
    gains = []
    for seed in range(12):
        log = same_versions(seed, users=80, visits=50).with_columns(propensity=1 / 8)
        log = log.with_columns(resource=pl.col("user_id") % 8)
        report = evaluate(log, "greedy", history=0.2, replicates=2)
        gains.append(report.policies[0].clicks.value / report.rows - 0.2)
        assert "only the other half are scored" in str(report.notes)
    # Scored on the same users, it would seem to earn 30%.
    assert abs(np.mean(gains)) < 0.05
    by_row = evaluate(same_versions(0, by_user=False), "greedy", history=0.2)
    assert "other half" not in str(by_row.notes)


@pytest.mark.slow
def test_a_learner_that_finds_the_keen_users_is_warned_of():
    variant = pl.col("resource") + (pl.col("user_id") % 4).cast(pl.String)
    log = same_versions(0, users=80).with_columns(variant, propensity=1 / 8)
    report = evaluate(log, ["thompson", "uniform"], replicates=20)
    assert "thompson" in warnings_of(report)["optimistic_learner"]
    assert "uniform" not in warnings_of(report)["optimistic_learner"]
