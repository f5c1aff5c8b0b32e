"""With a fixed policy and no budgets, each estimator is its textbook formula."""

import numpy as np
import polars as pl
import pytest
from estimators.bandits import ips, snips

from tests.support import NAMES, Always, evaluate, make_log, refusal, warnings_of

LOG = make_log()
PI = np.array([0.2, 0.1, 0.7])
SHOWN = NAMES.searchsorted(LOG["resource"].to_numpy())
CLICK, PROPENSITY = LOG["click"].to_numpy(), LOG["propensity"].to_numpy()
WEIGHT = PI[SHOWN] / PROPENSITY
Q = np.bincount(SHOWN, CLICK / PROPENSITY) / np.bincount(SHOWN, 1 / PROPENSITY)
DIRECT, SURPRISE = len(LOG) * PI @ Q, CLICK - Q[SHOWN]


def clicks(log=LOG, policy=PI, **options):
    return evaluate(log, Always(policy), replicates=2, **options).policies[0].clicks.value


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"estimator": "ips"}, WEIGHT @ CLICK),
        ({"estimator": "snips"}, WEIGHT @ CLICK / WEIGHT.mean()),
        ({"estimator": "dm"}, DIRECT),
        ({"estimator": "dr"}, DIRECT + WEIGHT @ SURPRISE),
        ({"estimator": "switch-dr:threshold=1.5"}, DIRECT + (WEIGHT * (WEIGHT <= 1.5)) @ SURPRISE),
        ({"estimator": "ips", "clip": 1.5}, np.minimum(WEIGHT, 1.5) @ CLICK),
        ({"estimator": "dr", "clip": 1.5}, DIRECT + np.minimum(WEIGHT, 1.5) @ SURPRISE),
    ],
)
def test_textbook_value(options, expected):
    assert clicks(**options) == pytest.approx(expected, rel=1e-9)


def test_dr_sees_what_differs_inside_a_type():
    """The policy reads a feature that the pooled rates do not, so dr and dm part ways."""
    choices = np.where(LOG["side"] == "left", 0, 2)
    weight = (choices == SHOWN) / PROPENSITY
    dr, dm = (
        evaluate(LOG, {"table": NAMES[choices]}, estimator=name).policies[0].clicks.value
        for name in ("dr", "dm")
    )
    assert dm == pytest.approx(Q[choices].sum())
    assert dr == pytest.approx(dm + weight @ SURPRISE)
    assert dr > 1.4 * dm


@pytest.mark.parametrize("peer", [ips, snips])
def test_agrees_with_vw_estimators(peer):
    theirs = peer.Estimator()
    for logged, click, chosen in zip(PROPENSITY, CLICK, PI[SHOWN], strict=True):
        theirs.add_example(p_log=logged, r=click, p_pred=chosen)
    name = peer.__name__.rpartition(".")[2]
    assert clicks(estimator=name) == pytest.approx(theirs.get() * len(LOG))


@pytest.mark.slow
def test_rejection_is_ips_in_expectation():
    report = evaluate(LOG, "fixed:resource=c", estimator="rejection", replicates=1_000)
    (result,) = report.policies
    # One run keeps about 300 rows and 37 clicks, so the mean of 200 is good to about 1%.
    assert result.clicks.value == pytest.approx((SHOWN == 2) / PROPENSITY @ CLICK, rel=0.04)
    assert result.weights.accepted_rows == pytest.approx(0.1 * len(LOG), rel=0.05)


@pytest.mark.slow
def test_clipping_is_always_reported():
    report = evaluate(LOG, Always(PI), clip=1.5)
    cut = 1 - np.minimum(WEIGHT, 1.5).sum() / WEIGHT.sum()
    assert report.to_dict()["clip"] == 1.5
    assert f"{cut:.1%}" in warnings_of(report)["clipped_weights"]
    assert "clipped_weights" in warnings_of(evaluate(LOG, Always(PI), clip=1e6))


def test_weights_are_described():
    (result,) = evaluate(LOG, Always(PI)).policies
    assert result.effective_sample_size == pytest.approx(WEIGHT.sum() ** 2 / (WEIGHT @ WEIGHT))
    assert result.weights.largest == pytest.approx(np.sort(WEIGHT)[:-4:-1])


def test_the_weight_is_that_of_the_logged_resource_not_the_favourite():
    log = pl.DataFrame({"resource": ["A", "B"], "click": [1, 0], "propensity": [0.5, 0.5]})
    assert clicks(log, [0.1, 0.9], estimator="ips") == pytest.approx(0.2)


@pytest.mark.parametrize("estimator", ["ips", "snips", "dr", "rejection"])
def test_uniform_on_ten_balanced_arms_gives_the_logs_clicks(estimator):
    click = (np.random.default_rng(0).random(2_000) < 0.3).astype(int)
    log = pl.DataFrame({"resource": np.arange(2_000) % 10, "click": click})
    (result,) = evaluate(log, "uniform", propensity=0.1, estimator=estimator).policies
    if estimator == "rejection":
        assert result.clicks.low < click.sum() < result.clicks.high
    else:
        assert result.clicks.value == pytest.approx(click.sum())


def test_logged_is_what_happened_under_the_budgets():
    budgets = [{"resource": "a", "revenue": 2, "capacity": 50}, {"resource": "each", "revenue": 1}]
    (result,) = evaluate(LOG, "logged", budgets=budgets).policies
    by_resource = np.bincount(SHOWN, CLICK)
    assert [use.clicks for use in result.resources] == [50, *by_resource[1:]]
    assert result.revenue.value == 100 + by_resource[1:].sum()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"estimator": "magic"}, "no estimator 'magic'"),
        ({"estimator": "dm", "clip": 5}, "no weights to clip"),
        ({"estimator": "ips:threshold=3"}, "no parameter 'threshold'"),
        ({"clip": -1}, "above 0"),
    ],
)
def test_bad_settings_are_refused(options, words):
    assert words in refusal(clicks, **options)


@pytest.mark.parametrize("estimator", ["snips", "rejection"])
def test_an_estimator_that_cannot_be_used_is_an_error(estimator):
    log = pl.DataFrame({"resource": ["A", "B"] * 10, "click": [1, 0] * 10})
    never_matches = {"contrary": ["B", "A"] * 10}
    message = refusal(evaluate, log, never_matches, propensity=0.5, estimator=estimator)
    assert f"Estimator {estimator} cannot be used for contrary" in message
