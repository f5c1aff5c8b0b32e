"""A server whose ads come and go."""

from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest

import replay
from tests.catalogues.shop import ITEMS, RATE, by_candidate, candidates
from tests.support import evaluate, refusal

START = datetime(2024, 3, 1, tzinfo=UTC)
NEW = pl.DataFrame({"resource": ["van", "pie"], "advertiser": "acme", "topic": ["cars", "food"]})
BOTH = pl.DataFrame({"resource": ["van", "pie"], "near": 0})
BUDGETS = [{"advertiser": "acme", "capacity": 40}]


@pytest.fixture(scope="module")
def theta():
    return replay.fit_theta(candidates(), history=1.0)


def server_of(policy, theta, budgets=None, **options):
    defaults = {"horizon": 600, "items": ITEMS, "start": START, "journal": ":memory:"}
    return replay.Server(policy, theta, budgets, **defaults | options)


def serve(server, requests, first=0):
    """The rows that were shown, with their outcomes."""
    rng, shown = np.random.default_rng(first), []
    for step, request in enumerate(
        by_candidate(seed=2).partition_by("request_id")[first:][:requests]
    ):
        decision = server.choose(
            {"side": request["side"][0]},
            eligible=request["resource", "near"],
            time=START + timedelta(minutes=first + step),
        )
        row = request.filter(resource=decision.resource or "")
        click = bool(rng.random() < row["rate"].sum())
        server.learn(decision.id, click)
        shown.append(row.with_columns(click=click))
    return pl.concat(shown)


@pytest.mark.parametrize("policy", ["ulwe", replay.Rates(lambda pairs: RATE)])
def test_a_new_ad_starts_from_its_attributes(theta, policy):
    server = server_of(policy, theta, explore=0)
    assert "set_items" in refusal(server.choose, {"side": "left"}, eligible=BOTH)
    server.set_items(pl.concat([ITEMS, NEW]))
    chosen = [server.choose({"side": side}, eligible=BOTH).resource for side in ("left", "right")]
    assert chosen == ["van", "pie"]


def test_a_new_ad_draws_on_its_advertisers_budget(theta):
    server = server_of("greedy", theta, BUDGETS, explore=0)
    server.set_items(NEW)
    server.learn(server.choose({"side": "left"}, eligible=BOTH).id, True)
    assert server.left == {"advertiser acme": 39}


def test_the_budget_is_kept_and_the_log_reads_back_with_no_options(theta, tmp_path):
    server = server_of("ulwe", theta, BUDGETS, explore=0.3)
    shown = serve(server, 600)
    assert 30 < shown.filter(advertiser="acme")["click"].sum() <= 40
    server.log().write_parquet(path := tmp_path / "live.parquet")
    report = evaluate(path, ["logged", replay.Scores(lambda pairs: RATE)])
    assert report["logged"].clicks.value == pytest.approx(shown["click"].sum())


def test_a_journal_and_a_saved_state_keep_the_items_that_were_added(theta, tmp_path):
    with server_of("ulwe", theta, BUDGETS, journal=tmp_path / "first.db") as server:
        serve(server, 30)
        server.set_items(pl.concat([ITEMS, NEW]))
        serve(server, 30, 30)
        server.save(tmp_path / "state")
    opened = replay.Server.open(tmp_path / "first.db")
    loaded = replay.Server.load(tmp_path / "state", journal=":memory:")
    with opened, loaded:
        assert serve(opened, 30, 60).equals(serve(loaded, 30, 60))
        assert opened.log().equals(loaded.log())
        assert opened.choose({"side": "left"}, eligible=BOTH.head(1)).resource == "van"
