"""Long logs come in pieces, and inputs past a limit are refused."""

import numpy as np
import polars as pl
import pytest

import replay
from replay.engine import loop
from replay.logs import size_limits
from tests.support import Always, budgets_of, evaluate, make_log, refusal


class ByFeature(Always):
    def __init__(self):
        self.offers = np.eye(3)

    def choose(self, arrival):
        return self.offers[int(arrival.features["k"])]


class InBatches:
    def start(self, problem, rng):
        pass

    def choose_many(self, arrivals):
        return np.eye(3)[arrivals.features["k"].cast(int).to_numpy()]

    def learn_many(self, *lessons):
        pass


@pytest.mark.slow
@pytest.mark.parametrize("policy", [ByFeature(), InBatches()])
def test_a_python_policy_reads_the_right_features_from_every_piece(policy, monkeypatch):
    monkeypatch.setattr("replay.evaluation.study_setup._PIECE_CELLS", 142)
    monkeypatch.setattr("replay.engine.tape.CHUNK_STEPS", 97)
    rng = np.random.default_rng(0)
    log = make_log(1_000).with_columns(k=rng.integers(3, size=1_000), n=rng.integers(1, 4, 1_000))
    table = np.array(["a", "b", "c"])[log["k"]]
    first, second = evaluate(log, {"mine": policy, "table": table}, weight="n").policies
    assert first.clicks == second.clicks


@pytest.mark.slow
def test_the_loop_for_plain_clicks_is_the_general_one(monkeypatch):
    options = {"history": 0.2, "budgets": budgets_of(a=150, c=100)}
    plain = evaluate(make_log(), ["ulwe", "logged"], **options)
    monkeypatch.setattr(loop, "replay_plain_chunk", loop.replay_chunk)
    assert evaluate(make_log(), ["ulwe", "logged"], **options).to_dict() == plain.to_dict()


def test_too_many_users_are_refused(monkeypatch):
    monkeypatch.setattr(size_limits, "USERS", 99)
    log = make_log().with_columns(who=np.arange(3_000) % 100)
    assert "more than 99 users" in refusal(evaluate, log, "uniform", user="who")


def test_a_year_has_its_days_and_too_many_renewals_are_refused(monkeypatch, tmp_path):
    log, budgets = tmp_path / "logs.parquet", tmp_path / "budgets.csv"
    replay.simulate("daily-limits:days=365,resources=2,history=0", rows=4_000, output=log)
    assert pl.read_parquet(log)["time"].dt.date().n_unique() == 365
    monkeypatch.setattr(size_limits, "RENEWALS", 700)
    assert "renewed 728 times" in refusal(evaluate, log, "uniform", budgets=budgets)
