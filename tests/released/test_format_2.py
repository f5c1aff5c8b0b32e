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

The log's two features make four exact types, so the report rests on no model of each row. For the
same reason it has no `tree`, which is grown on such a model.
"""

import re
from datetime import datetime
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import replay
from tests.released.fixtures import (
    assert_holds,
    assert_runs_to_its_end,
    assert_still_warns,
    read_json,
    unpack,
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


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    unpack(STORED, tmp_path)
    monkeypatch.chdir(tmp_path)


def assert_is_the_stored_report(report):
    then = read_json(STORED / "report.json")
    # The release's correction for optimism moved the default's offers the wrong way. The rows
    # that it asked for counted much of a learner's luck as the log's.
    corrected = re.compile(r"resources\[3\]\.offers|more_rows")
    assert_holds(report.to_dict(), then, corrected=corrected)
    assert sum(each.offers for each in report["ulwe"].resources) == pytest.approx(report.rows, 0.01)
    assert_still_warns(report, then)


def assert_log_holds(now, path):
    then = pl.read_parquet(path)
    assert_frame_equal(now.select(then.columns), then)


def repeat(server, call, place):
    """Make a recorded call, and compare a decision with the release's."""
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
    fields = {name: getattr(decision, name) for name in call["decision"]}
    assert_holds(fields, call["decision"], place)


def test_the_workspace_opens_and_gives_the_stored_report():
    assert_is_the_stored_report(replay.evaluate(None, POLICIES, workspace="workspace", **OPTIONS))


def test_the_theta_file_opens_whole_and_gives_the_stored_report():
    theta = replay.Theta.load(STORED / "theta.json")
    assert theta.to_dict() == read_json(STORED / "theta.json")
    reading = {"history": 0.4, "timezone": "Europe/Paris"}
    assert_is_the_stored_report(
        replay.evaluate("log.csv", POLICIES, theta=theta, **reading, **OPTIONS)
    )


@pytest.mark.parametrize("policy", ["ulwe", "tree"])
@pytest.mark.filterwarnings("ignore:This server has no journal")
def test_a_servers_state_loads_and_goes_on_as_it_did(policy):
    folder = Path("servers", policy)
    server, then = replay.Server.load(folder / "server.state"), read_json(folder / "next.json")
    assert_holds(server.left, then["left_at_load"], "left_at_load")
    saved_at = datetime.fromisoformat(then["saved_at"])
    assert_log_holds(server.log(time=saved_at), folder / "log-at-load.parquet")

    for number, call in enumerate(then["calls"]):
        repeat(server, call, f"calls[{number}]")
    assert_holds(server.left, then["left_at_end"], "left_at_end")
    assert_log_holds(server.log(), folder / "log-at-end.parquet")


def test_the_program_runs():
    Path("program.py").write_bytes((STORED / "program.py").read_bytes())
    assert_runs_to_its_end("program.py")
