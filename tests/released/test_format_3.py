"""What users wrote and stored with the release at commit 4b19e50.

Its workspace and Θ file have format 3, a server's state format 2, and its report and a server's
journal format 1. The folder holds what record.py left, and a program that ran on that commit.

The log has pages, costs and users, and its budgets a cap. The same campaign is stored three ways:
as a state, as a journal that was closed, and as one whose process was killed. On the way, it was
started again and its budgets were changed.
"""

import shutil
import sqlite3
from collections import Counter
from contextlib import closing
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest

import replay
from tests.released.fixtures import (
    assert_agrees_with_report,
    assert_log_keeps,
    assert_report_opens_whole,
    assert_runs_to_its_end,
    assert_theta_opens_whole,
    assert_workspace_opens_whole,
    read_json,
    unpack,
)

STORED = Path(__file__).with_name("format-3")
POLICIES = ["ulwe", "thompson", "greedy", "logged"]
OPTIONS = {
    "budgets": "budgets.csv",
    "default": "holdout",
    "by": "device",
    "sweep": "budget=0.5,1",
    "replicates": 10,
    "jobs": 1,
}
# The last three decisions still wait for their outcomes.
DECISIONS, WAITING = 240, 3
CUSTOMER = {"device": "desktop", "age": 50, "position": 1}


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    unpack(STORED, tmp_path)
    monkeypatch.chdir(tmp_path)


def test_the_report_opens_whole():
    assert_report_opens_whole(STORED / "report.json")


def test_the_workspace_opens_whole():
    assert_workspace_opens_whole(1_600, STORED / "theta.json")


@pytest.mark.slow
def test_the_workspace_gives_a_report_like_the_stored_one():
    report = replay.evaluate(None, POLICIES, workspace="workspace", **OPTIONS)
    assert_agrees_with_report(report, STORED / "report.json")


def test_the_theta_file_opens_whole():
    theta = replay.Theta.load(STORED / "theta.json")
    assert_theta_opens_whole(theta, STORED / "theta.json")
    assert (
        theta.assign(pl.read_csv("log.csv")).tolist() == pl.read_csv("types.csv")["type"].to_list()
    )


@pytest.mark.slow
def test_the_theta_file_gives_a_report_like_the_stored_one():
    reading = {"history": 0.4, "page": "page_id"}
    report = replay.evaluate("log.csv", POLICIES, theta=STORED / "theta.json", **reading, **OPTIONS)
    assert_agrees_with_report(report, STORED / "report.json")


@pytest.fixture(params=["closed/server.state", "closed/campaign.db", "killed/campaign.db"])
def stored(request, unpacked):
    """A server that was opened from the file, and what the release's own had said at its end."""
    path = Path("servers", request.param)
    then = read_json(path.with_name("then.json"))
    if path.suffix == ".state":
        server = replay.Server.load(path, journal="new.db")
    else:
        server = replay.Server.open(path)
    with server:
        yield SimpleNamespace(
            server=server,
            log=pl.read_parquet(path.with_name("log.parquet")),
            time=datetime.fromisoformat(then["last_time"]),
            left=then["left"],
            unseen=then["unseen"],
        )


def test_a_server_opens_whole(stored):
    assert len(stored.log) == DECISIONS
    assert_log_keeps(stored.server.log(), stored.log)
    assert stored.server.left == pytest.approx(stored.left, abs=1e-9)
    assert stored.server.unseen_values == stored.unseen


def test_a_server_takes_the_outcomes_that_it_waited_for(stored):
    assert len(stored.server.log(time=stored.time)) <= DECISIONS - WAITING
    for number in range(DECISIONS - WAITING, DECISIONS):
        stored.server.learn(number, click=True)
    assert stored.server.log()["click"].tail(WAITING).to_list() == [1] * WAITING


def test_a_server_goes_on_with_the_next_id_at_the_changed_prices(stored):
    offers = Counter()
    for number in range(DECISIONS, DECISIONS + 100):
        decision = stored.server.choose(
            CUSTOMER | {"device": "mobile"}, eligible=["coupon"], user=-number, time=stored.time
        )
        assert decision.id == number
        stored.server.learn(number, click=False, cost=0.01)
        offers[decision.resource] += 1
    assert offers["coupon"] > 0
    spent = offers["coupon"] * (0.04 + 0.01)
    assert stored.server.left["coupon|mail"] == pytest.approx(stored.left["coupon|mail"] - spent)


def test_a_server_remembers_who_has_reached_the_cap(stored):
    today = stored.log.filter(pl.col("time").dt.date() == pl.col("time").dt.date().max())
    gifts = Counter(today.filter(resource="gift")["user_id"])
    capped = [user for user, count in gifts.items() if count == 2]
    assert capped
    asked = {"eligible": ["gift", "holdout"], "time": stored.time}
    assert stored.server.choose(CUSTOMER, user=-1, **asked).propensity < 1
    for user in capped:
        decision = stored.server.choose(CUSTOMER, user=user, **asked)
        assert (decision.resource, decision.propensity) == ("holdout", pytest.approx(1))


def test_the_killed_journal_has_most_of_its_decisions_in_its_side_files():
    shutil.copy("servers/killed/campaign.db", "alone.db")
    with closing(sqlite3.connect("alone.db")) as journal:
        assert journal.execute("SELECT count(*) FROM decisions").fetchall() == [(80,)]


@pytest.mark.slow
def test_the_program_runs():
    shutil.copy(STORED / "program.py", "program.py")
    assert_runs_to_its_end("program.py")
