"""Θ where categories have many values, against the rates that made the log."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import replay
from tests.support import Always, evaluate

NAMES = np.array(list("abcdefgh"))


def wide_log(rows, seed):
    """Six categories of up to 200 values, and about 1% clicks."""
    rng, sizes = np.random.default_rng(seed), (4, 8, 20, 50, 100, 200)
    codes = [rng.zipf(1.3, rows) % size for size in sizes]
    effects = [rng.normal(0, 0.2, (size, 8)) + rng.normal(0, 0.2, (size, 1)) for size in sizes]
    rates = expit(sum(each[code] for each, code in zip(effects, codes, strict=True)) - 4.6)
    shown = rng.integers(8, size=rows)
    log = pl.DataFrame(
        {f"c{k}": np.char.add("v", code.astype(str)) for k, code in enumerate(codes)}
    )
    click = rng.random(rows) < rates[np.arange(rows), shown]
    return log.with_columns(resource=NAMES[shown], click=click, propensity=1 / 8)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [3_000, 20_000, 60_000])
def test_the_candidates_have_the_historys_mean_rate_and_theta_shows_it(rows, tmp_path):
    log = wide_log(rows, seed=rows)
    theta = replay.fit_theta(log, history=1, workspace=tmp_path)
    mean = theta.shares @ theta.candidates.mean(axis=(1, 2))
    assert mean == pytest.approx(log["click"].mean(), rel=0.05)
    assert f"click rate is {log['click'].mean():.2%}" in " ".join(repr(theta).split())


@pytest.mark.slow
def test_each_of_a_hundred_values_gets_its_own_best_resource():
    rng, rows = np.random.default_rng(0), 30_000
    shop, shown, best = rng.integers(100, size=rows), rng.integers(4, size=rows), np.arange(100) % 4
    log = pl.DataFrame({"shop": np.char.add("s", shop.astype(str))}).with_columns(
        resource=NAMES[shown],
        click=rng.random(rows) < np.where(shown == best[shop], 0.4, 0.1),
        propensity=0.25,
    )
    report = evaluate(log, "ulwe", history=0.3, outcome_model="auto", replicates=10)
    assert report.benchmark_kind == "features"
    assert report.benchmark.value == pytest.approx(0.4 * report.rows, rel=0.05)
    assert report["ulwe"].profit.value == pytest.approx(0.4 * report.rows, rel=0.07)


@pytest.mark.slow
def test_a_served_policy_gets_the_vector_that_it_was_scored_on(tmp_path):
    class Spy(Always):
        def choose(self, arrival):
            with (tmp_path / "seen").open("a") as file:
                print(dict(arrival.features), arrival.vector.round(5).tolist(), file=file)
            return self.answer

    rng = np.random.default_rng(0)
    log = wide_log(600, 0).select("c0", "c2", "resource", "propensity", click=rng.random(600) < 0.2)
    log = log.with_columns(visits=rng.integers(4, size=600), age=rng.normal(40, 9, 600).round())
    theta, spy = replay.fit_theta(log, workspace=tmp_path), Spy(np.eye(8)[0])
    report = evaluate(log, spy, theta=theta, replicates=2)
    scored = set((tmp_path / "seen").read_text().splitlines())
    (tmp_path / "seen").unlink()
    server = replay.Server(spy, theta, horizon=600)
    for customer in log.tail(report.rows).select(theta.features).iter_rows(named=True):
        server.choose(customer)
    assert set((tmp_path / "seen").read_text().splitlines()) == scored
