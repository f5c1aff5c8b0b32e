"""What users wrote and stored with the release at commit 1f23862.

Its workspace and Θ file have format 2, and its report and a server's state format 1. The folder
holds what these commands left, and a program that ran on that commit. shop.toml and budgets.csv
are in inputs.zip, beside the log.

    replay simulate shop.toml --seed 4 --output log.csv
    replay fit-theta log.csv --history 0.4 --timezone Europe/Paris --output theta.json \
        --workspace workspace
    replay evaluate --workspace workspace --budgets budgets.csv --default none --policy ulwe \
        --policy thompson --policy pacing --policy greedy --policy logged --by device \
        --sweep budget=0.5,1 --update-every 6h --delay 30m --replicates 10 --json report.json
    python record_servers.py
    python record_groups.py

The log's two features make four exact types, so the report rests on no model of each row. For the
same reason it has no `tree`, which is grown on such a model.
"""

import json
from collections import Counter
from datetime import datetime
from pathlib import Path

import polars as pl
import pyarrow.parquet as pq
import pytest

import replay
from replay.theta.single import SingleReader
from tests.released.fixtures import (
    assert_agrees_with_report,
    assert_gives_the_stored_types,
    assert_log_keeps,
    assert_report_opens_whole,
    assert_runs_to_its_end,
    assert_theta_opens_whole,
    assert_workspace_opens_whole,
    read_json,
    unpack,
    write_upgraded,
)

STORED = Path(__file__).with_name("format-2")
POLICIES = ["ulwe", "thompson", "pacing", "greedy", "logged"]
OPTIONS = {
    "budgets": "budgets.csv",
    "default": "none",
    "by": "device",
    "sweep": "budget=0.5,1",
    "update_every": "6h",
    "delay": "30m",
    "replicates": 10,
    "jobs": 1,
}
SAVED_DECISIONS = 700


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
    assert_gives_the_stored_types(theta, STORED / "theta.json")


def test_a_theta_with_groups_gives_each_customer_the_releases_type():
    """In a frame, one at a time as a server asks, and once it has been saved again."""
    theta, customers = replay.Theta.load("groups/theta.json"), pl.read_csv("groups/customers.csv")
    assert_theta_opens_whole(theta, "groups/theta.json")
    for each in (theta, replay.Theta.load("saved-again.json")):
        assert each.assign(customers).tolist() == customers["type"].to_list()
    reader = SingleReader(theta)
    singly = [reader.read(customer).type for customer in customers.iter_rows(named=True)]
    assert singly == customers["type"].to_list()


@pytest.mark.slow
def test_the_theta_file_gives_a_report_like_the_stored_one():
    reading = {"history": 0.4, "timezone": "Europe/Paris"}
    report = replay.evaluate("log.csv", POLICIES, theta=STORED / "theta.json", **reading, **OPTIONS)
    assert_agrees_with_report(report, STORED / "report.json")


def load_server(policy):
    """The server, and what the release did after it had loaded the same state."""
    folder = Path("servers", policy)
    server = replay.Server.load(folder / "server.state", journal=":memory:")
    return server, read_json(folder / "next.json")


def repeat(server, call):
    """Make a recorded call. A decision must have the release's id, but its draw may differ."""
    if "learn" in call:
        server.learn(**call["learn"])
        return
    given = call["choose"]
    decision = server.choose(
        given["features"],
        eligible=given["eligible"],
        user=given["user"],
        time=datetime.fromisoformat(given["time"]),
    )
    assert decision.id == call["decision"]["id"]
    assert decision.resource in (given["eligible"] or ["coupon", "gift", "mail", "none"])
    assert 0 < decision.propensity <= 1


@pytest.mark.parametrize("policy", ["ulwe", "tree"])
def test_a_servers_state_opens_whole(policy):
    server, then = load_server(policy)
    assert server.left == pytest.approx(then["left_at_load"], abs=1e-9)
    log = server.log(time=datetime.fromisoformat(then["saved_at"]))
    assert_log_keeps(log, pl.read_parquet(f"servers/{policy}/log-at-load.parquet"))


@pytest.mark.parametrize("policy", ["ulwe", "tree"])
def test_a_server_goes_on_from_its_state(policy):
    server, then = load_server(policy)
    for call in then["calls"]:
        repeat(server, call)
    log, stored = server.log(), pl.read_parquet(f"servers/{policy}/log-at-end.parquet")
    assert_log_keeps(log.head(SAVED_DECISIONS), stored.head(SAVED_DECISIONS))
    assert_log_keeps(log, stored.select("time", "user_id", "device", "visitor", "click", "reward"))

    clicked, last_day = log.filter(click=1), log["time"].dt.date().max()
    coupons_today = clicked.filter(pl.col("time").dt.date() == last_day, resource="coupon")
    offers = Counter(log["resource"])
    spent = 0.02 * offers["coupon"] + 2 * len(clicked.filter(resource="coupon"))
    spent += 0.15 * offers["mail"]
    left = {
        "coupon": 40 - len(coupons_today),
        "gift": 400 - offers["gift"],
        "coupon|mail": 450 - spent,
    }
    assert server.left == pytest.approx(left, abs=1e-9)


def test_a_state_gets_what_had_run_out_though_it_did_not_keep_that():
    """With room for 20 gifts, one is held back from everyone after the 20th was offered."""
    path = "servers/ulwe/server.state"
    setup = json.loads(pq.read_metadata(path).metadata[b"replay-server"])
    budgets = setup["campaign"]["budgets"]
    budgets["capacity"][budgets["impressions"].index(True)] = 20
    pl.read_parquet(path).write_parquet(
        "tight.state", metadata={"replay-server": json.dumps(setup)}
    )
    log = replay.Server.load("tight.state", journal=":memory:").log()
    gift = log["resource"] == "gift"
    expected = (gift.cum_sum() >= 20) & ~gift
    assert 0 < expected.sum() < len(log)
    assert log["ran_out"].list.contains("gift").fill_null(False).to_list() == expected.to_list()


def test_a_served_tree_keeps_its_rules():
    """Each kind of customer most often gets what the release most often gave it."""
    server, then = load_server("tree")
    for call in then["calls"]:
        repeat(server, call)

    def usual_offers(log):
        kinds = log.slice(SAVED_DECISIONS).group_by("device", "visitor")
        return {kind: Counter(rows["resource"]).most_common(1)[0][0] for kind, rows in kinds}

    stored = pl.read_parquet("servers/tree/log-at-end.parquet")
    assert usual_offers(server.log()) == usual_offers(stored)


@pytest.mark.slow
def test_the_program_runs():
    """Its servers have limits, it counts on whole limits for periods that it covers in part, and
    once it takes `none` for a real offer."""
    steps = {
        "server = replay.Server(\n": "server = partial(replay.Server, journal=':memory:')(\n",
        'load("server.state")': 'load("server.state", journal=":memory:")',
        'duration="4d", **CAMPAIGN)': 'duration="4d", journal=":memory:", **CAMPAIGN)',
        '"user_id") % 10)': '"user_id") % 10, pl.col("resource").replace("none", "plain"))',
        'resource is None and server.log()["resource"].to_list() == ["(no offer)"]': (
            'resource == "none"'
        ),
        "import replay\n": "import replay\nfrom functools import partial\n",
        '["capacity"] == 5 * 40': '["capacity"] == coupon["total"]',
        "resources[2].offers, 100)": "resources[2].offers, min(x.total for x in report.budgets "
        "if x.period))",
    }
    write_upgraded(STORED / "program.py", steps)
    assert_runs_to_its_end("program.py")
