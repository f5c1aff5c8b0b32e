"""A log that has changed, and rows that Θ has seen."""

import numpy as np
import polars as pl
import pytest

import replay
from benchmarks.ordinary_logs import PAIR, plain
from tests.support import evaluate, refusal, warnings_of

LOG = plain(np.random.default_rng(0), 2_000)


def reopened(workspace):
    return replay.evaluate(None, PAIR, workspace=workspace, replicates=4, jobs=1)


@pytest.mark.slow
def test_a_changed_log_is_loaded_again_with_its_options_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LOG.rename({"click": "hit"}).write_parquet("log.parquet")
    replay.fit_theta("log.parquet", click="hit", history=0.5, workspace="kept")
    newer = plain(np.random.default_rng(1), 3_000)
    newer.rename({"click": "hit"}).write_parquet("log.parquet")
    monkeypatch.chdir(tmp_path.parent)
    report = reopened(tmp_path / "kept")
    assert report["a"].profit == evaluate(newer, PAIR, history=0.5)["a"].profit
    assert "stale_workspace" in warnings_of(report)
    assert "stale_workspace" not in warnings_of(reopened(tmp_path / "kept"))


def test_a_changed_log_with_a_table_from_memory_is_asked_for(tmp_path):
    log, path = LOG.with_row_index("impression_id"), tmp_path / "log.parquet"
    log.drop("click").write_parquet(path)
    replay.fit_theta(path, clicks=log.filter(click=1).select("impression_id"), workspace=tmp_path)
    log.drop("click").head(1_000).write_parquet(path)
    assert "Run `replay fit-theta` on it again" in refusal(reopened, tmp_path)


@pytest.fixture(scope="module")
def theta(tmp_path_factory):
    return replay.fit_theta(LOG.head(800), history=1, workspace=tmp_path_factory.mktemp("theta"))


@pytest.mark.parametrize("first", [0, 300])
def test_rows_that_theta_saw_are_not_scored(theta, first):
    report = evaluate(LOG.slice(first), "logged", theta=theta)
    assert report.rows == 1_200
    assert report["logged"].clicks.value == pytest.approx(LOG.slice(800)["click"].sum())


def test_a_theta_that_saw_every_row_leaves_no_verdict(theta):
    assert evaluate(LOG.head(800), "greedy", theta=theta)["greedy"].withheld_by == "theta_saw_log"


def test_seen_rows_that_no_time_sets_apart_leave_no_verdict(tmp_path):
    log = LOG.drop("time").with_row_index("impression_id")
    theta = replay.fit_theta(log, history=0.5, workspace=tmp_path)
    mixed = log.sort(pl.col("impression_id") * 7 % 2_001)
    report = evaluate(mixed, ["greedy", "logged"], theta=theta)
    assert report.comparisons[0].withheld_by == "theta_saw_log"
