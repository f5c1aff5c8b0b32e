"""Each warning is raised by its cause, and not by a sound log."""

import numpy as np
import polars as pl
import pytest

import replay
from tests.support import evaluate, make_log, warnings_of

LOG = make_log(20_000)


def test_a_sound_log_has_no_warnings():
    assert not evaluate(LOG, ["ulwe", "uniform", "logged"], history=0.2).warnings


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("every", "updates"), [(1_600, 9), (1_500, None), (16_000, None)])
def test_few_updates_are_noticed_for_learners_that_read_features(every, updates):
    report = evaluate(LOG, ["linucb", "uniform"], history=0.2, update_every=every, replicates=5)
    warning = warnings_of(report).get("few_updates")
    assert f"only {updates} updates for 'linucb'." in warning if updates else warning is None


@pytest.mark.slow
def test_a_deterministic_log_supports_no_other_policy():
    log = make_log(20_000, logging=np.array([[1.0, 0, 0], [0, 0, 1.0]]))
    agrees = log["resource"]
    policies = {"same": agrees, "other": agrees.replace({"a": "c", "c": "a"})}
    for history in (0, 0.2):
        report = evaluate(log, policies, history=history, replicates=20)
        same, other = report.policies
        assert same.weights.unsupported_share == 0
        assert other.weights.unsupported_share >= 0.45
        assert "other" in warnings_of(report)["no_support"]
        assert report.comparisons[0].verdict == "undecided"
        assert other.clicks.high - other.clicks.low > 0.5 * other.clicks.value


def test_wrong_propensities_are_noticed():
    report = evaluate(LOG.drop("propensity"), "uniform", propensity="uniform", history=0.2)
    assert "times as often" in warnings_of(report)["propensity_mismatch"]
    assert "propensities look wrong" in report.answer


def test_an_impossible_estimate_is_flagged_and_left_as_it_is():
    log = pl.DataFrame({"resource": ["a", "b"], "click": [1, 0], "propensity": [0.01, 0.99]})
    report = evaluate(log, "fixed:resource=a", estimator="ips")
    assert report.policies[0].clicks.value == pytest.approx(100)
    assert "outside 0 to 2" in warnings_of(report)["impossible_estimate"]


@pytest.mark.slow
def test_rejection_sampling_gives_a_learner_no_verdict():
    policies = ["ucb", "uniform", "fixed:resource=c", "sql:'a'", "logged"]
    report = evaluate(make_log(20_000), policies, estimator="rejection", replicates=20)
    assert "teaches 'ucb' on only" in warnings_of(report)["biased_estimator"]
    for pair in report.comparisons:
        assert (pair.withheld_by == "biased_estimator") == ("ucb" in (pair.a, pair.b))
    assert "biased_estimator" not in warnings_of(evaluate(make_log(20_000), policies))


@pytest.mark.slow
def test_one_tiny_propensity_starves_rejection_sampling():
    log = LOG.with_columns(LOG["propensity"].clone().scatter(5, 0.0007))
    report = evaluate(log, "uniform", estimator="rejection", replicates=100)
    (result,) = report.policies
    assert result.weights.accepted_rows == pytest.approx(20_000 * 0.0007, rel=0.25)
    assert result.effective_sample_size == pytest.approx(result.weights.accepted_rows)
    assert "0.0007" in warnings_of(report)["low_effective_sample"]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("estimator", ["dr", "ips", "snips", "dm", "rejection"])
def test_a_log_without_clicks_never_yields_a_narrow_interval(estimator):
    log = make_log(900, logging=np.full((2, 3), 1 / 3)).with_columns(click=0)
    report = evaluate(log, "fixed:resource=a", estimator=estimator, replicates=40)
    # No click in 300 offers allows a rate of 3 in 300, by the rule of three.
    assert report.policies[0].clicks.high >= 9
    assert "few_clicks" in warnings_of(report)
    assert "evidence is thin" in report.answer


def test_a_thin_log_has_an_uncertain_benchmark():
    log = make_log(1_000, rates=np.full((2, 3), 0.02))
    assert "uncertain_benchmark" in warnings_of(evaluate(log, "uniform", history=0.2))


@pytest.mark.slow
def test_estimated_propensities_are_flagged_and_give_nearly_the_same_answer():
    known = evaluate(LOG, "uniform").policies[0].clicks.value
    report = evaluate(LOG.drop("propensity"), "uniform", propensity="estimate")
    assert report.policies[0].clicks.value == pytest.approx(known, rel=0.04)
    assert "estimated_propensities" in warnings_of(report)
    assert "assumes" in report.answer


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("history", [0, 0.2])
def test_policies_that_differ_only_where_the_log_is_blind_get_no_verdict(history):
    """The young, 3% of customers, always got a. They click little, and would click b less."""
    rng = np.random.default_rng(0)
    young = rng.random(60_000) < 0.03
    shown = np.where(young | (rng.random(len(young)) < 0.5), "a", "b")
    click = rng.random(len(young)) < np.where(young, 0.04, 0.12)
    log = pl.DataFrame({"resource": shown, "click": click, "propensity": np.where(young, 1, 0.5)})
    policies = {"b for the young": np.where(young, "b", "a"), "a": "fixed:resource=a"}
    report = evaluate(log, policies, history=history, replicates=30)
    (pair,) = report.comparisons
    assert (pair.verdict, pair.more_rows) == ("undecided", None)
    assert pair.difference.low < -0.04 * young.sum()
    assert "b for the young" in warnings_of(report)["no_support"]


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["dm", "switch-dr:threshold=1.5"])
def test_a_model_that_cannot_see_the_policys_features_gives_no_false_verdict(estimator):
    policies = {"by side": np.where(LOG["side"] == "left", "a", "c"), "a": "fixed:resource=a"}
    report = evaluate(LOG, policies, estimator=estimator, replicates=30)
    assert report.comparisons[0].verdict != "b"
    assert report.policies[0].clicks.high > 0.25 * len(LOG)
    assert "by side" in warnings_of(report)["biased_estimator"]
    assert not evaluate(LOG, policies, estimator=estimator, history=0.2, replicates=30).warnings


@pytest.mark.slow
def test_a_theta_that_was_fitted_on_the_replayed_rows_is_noticed(tmp_path):
    theta = replay.fit_theta(LOG, history=0.5, workspace=tmp_path)
    report = evaluate(LOG, "greedy", theta=theta)
    assert "first 10,000" in warnings_of(report)["theta_saw_log"]
    assert report.rows == 10_000
    assert not evaluate(LOG, "greedy", theta=theta, history=0.5).warnings
    assert not evaluate(make_log(20_000, 1), "greedy", theta=theta).warnings


def test_weights_do_not_make_few_clicks_many():
    log = make_log(400).with_columns(sample_weight=10.0)
    assert f"{log['click'].sum()} clicks" in warnings_of(evaluate(log, "uniform"))["few_clicks"]


@pytest.mark.slow
@pytest.mark.parametrize("key", ["time", "impression_id"])
def test_another_export_that_overlaps_thetas_rows_is_noticed(key, tmp_path):
    def keyed(log, first=0):
        return log.with_columns(pl.int_range(first, first + len(log)).add(1_700_000_000).alias(key))

    theta = replay.fit_theta(keyed(LOG), history=0.5, workspace=tmp_path)
    overlapping = evaluate(keyed(LOG)[8_000:], "greedy", theta=theta)
    assert "theta_saw_log" in warnings_of(overlapping)
    assert overlapping.rows == 10_000 or overlapping["greedy"].withheld_by
    for unseen in (keyed(LOG)[10_000:], keyed(make_log(20_000, 1))):
        assert not evaluate(unseen, "greedy", theta=theta).warnings
