"""Fitting Θ, against worlds whose click rates are known."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import replay
from replay.theta import history
from tests.support import RATES, evaluate, make_log, refusal, warnings_of


@pytest.fixture
def fit(tmp_path):
    return lambda log, **options: replay.fit_theta(
        log, workspace=tmp_path, **{"history": 1} | options
    )


def curved_log(rows, seed=0):
    """Resource a suits the middle of x, and b its ends. ``level`` lifts both alike."""
    rng = np.random.default_rng(seed)
    x, level, shown = rng.uniform(-1, 1, rows), rng.normal(size=rows), rng.integers(2, size=rows)
    chance = expit(-2 + 0.7 * level + np.where(shown == 0, 1, -1) * (1 - 3 * x**2))
    click = (rng.random(rows) < chance).astype(int)
    resource = np.array(["a", "b"])[shown]
    return pl.DataFrame(
        {"x": x, "level": level, "resource": resource, "click": click}
    ).with_columns(propensity=0.5)


def test_few_combinations_are_the_types_and_the_rates_are_right(fit):
    theta = fit(make_log(40_000))
    assert theta.types == ("side=left", "side=right")
    assert theta.candidates.shape == (2, 3, 16)
    assert theta.candidates.mean(axis=2) == pytest.approx(RATES, abs=0.015)
    summary = theta.to_dict()["summary"]
    assert summary["log_loss"] < 0.95 * summary["constant_log_loss"]
    for band in summary["calibration"]:
        assert band["predicted"] == pytest.approx(band["observed"], abs=0.025)


@pytest.mark.slow
def test_candidates_span_the_truth_with_the_binomial_spread(fit):
    inside, spreads = [], []
    for seed in range(10):
        rates = fit(make_log(4_000, seed, logging=np.full((2, 3), 1 / 3)), seed=seed).candidates
        inside.append((rates.min(axis=2) < RATES) & (rates.max(axis=2) > RATES))
        spreads.append(rates.std(axis=2) / np.sqrt(RATES * (1 - RATES) / (4_000 / 6)))
    # The widest of 8 mirrored pairs is 1.8 deviations out, and holds the truth 8 times in 9.
    assert np.mean(inside) > 0.78
    assert np.mean(spreads) == pytest.approx(1, abs=0.2)


def test_only_the_history_window_is_read(fit):
    log = make_log()
    late = pl.int_range(pl.len()) >= 600
    changed = log.with_columns(click=pl.when(late).then(1 - pl.col("click")).otherwise("click"))
    assert fit(log, history=0.2).to_dict() == fit(changed, history=0.2).to_dict()


def test_groups_keep_apart_customers_who_prefer_different_resources(fit):
    theta, fresh = fit(curved_log(20_000), types=4), curved_log(5_000, 1)
    favourite = theta.candidates.mean(axis=2).argmax(axis=1)[theta.assign(fresh)]
    assert len(theta.types) == 4
    assert np.mean(favourite == (3 * fresh["x"].to_numpy() ** 2 > 1)) > 0.88


@pytest.mark.slow
def test_the_degree_matters(fit):
    line, curve = (fit(curved_log(10_000), degree=d).to_dict()["summary"] for d in (1, 2))
    assert curve["log_loss"] < 0.95 * line["log_loss"]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("rows", [0, 1, 40])
def test_a_resource_with_few_rows_or_no_clicks_gets_wide_finite_candidates(fit, rows):
    rare = make_log(rows + 1, 1).with_columns(resource=pl.lit("rare"), click=pl.lit(0, pl.Int64))
    rare = rare.with_columns(propensity=(rows + 1) / 4_000)
    log = pl.concat([rare.head(rows), make_log(4_000), rare.tail(1)])
    theta = fit(log, history=0.9)
    spread = np.log(theta.candidates).std(axis=2).mean(axis=0)
    assert ((theta.candidates > 0) & (theta.candidates < 1)).all()
    assert spread[theta.resources.index("rare")] > 3 * spread[:3].mean()
    assert "'rare'" in warnings_of(theta)["thin_history"]


def test_a_history_without_clicks_or_features_still_fits(fit):
    theta = fit(make_log(500).with_columns(click=0).drop("side"))
    assert theta.types == ("everyone",)
    assert 0 < theta.candidates.mean() < 0.01


@pytest.mark.slow
def test_a_long_history_is_sampled_without_bias_and_the_report_says_so(fit, monkeypatch):
    monkeypatch.setattr(history, "MAX_ROWS", 8_000)
    theta = fit(make_log(60_000))
    assert theta.candidates.mean(axis=2) == pytest.approx(RATES, rel=0.25)
    assert "of its 60,000 rows" in " ".join(evaluate(make_log(), "greedy", theta=theta).notes)


@pytest.mark.slow
def test_too_many_terms_are_refused(fit):
    wide = np.random.default_rng(0).normal(size=(300, 50))
    log = make_log(300).hstack(pl.DataFrame(wide))
    assert "more than 10,000 polynomial terms" in refusal(fit, log, degree=3)


@pytest.mark.parametrize(
    "options", [{"degree": 0}, {"types": 10**6}, {"candidates": 2.5}, {"history": 0}]
)
def test_options_out_of_range_are_refused(fit, options):
    assert f"--{next(iter(options))} is" in refusal(fit, make_log(100), **options)


@pytest.mark.slow
def test_missing_values_and_things_that_theta_has_not_seen(fit):
    gaps = pl.when(pl.int_range(pl.len()) % 7 > 0).then("x")
    theta = fit(curved_log(3_000).with_columns(x=gaps, city=pl.Series(["Oslo", "Rome"] * 1_500)))
    later = curved_log(3_000, 1).with_columns(
        pl.col("resource").replace("b", "new"), x=gaps, city=pl.lit("Lima")
    )
    report = evaluate(later, "ulwe", theta=theta)
    warnings = warnings_of(report)
    assert report.rows == 3_000
    assert "'new'" in warnings["unseen_resource"]
    assert "'b'" in warnings["absent_resource"]
    assert "'city' (3,000 rows)" in warnings["unseen_values"]
    assert "'x'" not in warnings["unseen_values"]
    assert all(use.clicks > 0 for use in report.policies[0].resources)
    assert "level" in refusal(evaluate, later.drop("level"), "ulwe", theta=theta)
