"""What users wrote and stored with the release at commit 9c26b64, which has format 1.

The folder holds what these commands left, and a program that ran on that commit:

    replay simulate sample --rows 4000 --seed 4 --output log.csv
    replay fit-theta log.csv --output theta.json --workspace workspace
    replay evaluate --workspace workspace --budgets budgets.csv --policy ulwe --policy thompson \
        --policy greedy --policy logged --sweep budget=0.5,1 --replicates 10 --json report.json
"""

from pathlib import Path

import polars as pl
import pytest

import replay
from tests.released.fixtures import (
    assert_agrees_with_report,
    assert_gives_the_stored_types,
    assert_report_opens_whole,
    assert_runs_to_its_end,
    assert_theta_opens_whole,
    assert_workspace_opens_whole,
    unpack,
    write_upgraded,
)

STORED = Path(__file__).with_name("format-1")
# What comes nearest to the release's behaviour, where a default has changed since.
POLICIES = {
    "ulwe": "ulwe:sharing=0,drift=0",
    "thompson": "thompson:sharing=0,overbook=0",
    "greedy": "greedy",
    "logged": "logged",
}
OPTIONS = {"budgets": "budgets.csv", "sweep": "budget=0.5,1", "replicates": 10, "jobs": 1}
OPTIONS |= {"arrivals": "replay"}


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    unpack(STORED, tmp_path)
    monkeypatch.chdir(tmp_path)


def test_the_report_opens_whole():
    assert_report_opens_whole(STORED / "report.json")


def test_the_workspace_opens_whole():
    assert_workspace_opens_whole(800, STORED / "theta.json")


@pytest.mark.slow
def test_the_workspace_gives_a_report_like_the_stored_one():
    report = replay.evaluate(None, POLICIES, workspace="workspace", **OPTIONS)
    assert_agrees_with_report(report, STORED / "report.json")


def test_the_theta_file_opens_whole():
    theta = replay.Theta.load(STORED / "theta.json")
    assert_theta_opens_whole(theta, STORED / "theta.json")
    assert_gives_the_stored_types(theta, STORED / "theta.json")


@pytest.mark.slow
def test_the_theta_file_gives_a_report_like_the_stored_one():
    reading = {"history": 0.2}
    report = replay.evaluate("log.csv", POLICIES, theta=STORED / "theta.json", **reading, **OPTIONS)
    assert_agrees_with_report(report, STORED / "report.json")


def test_the_same_log_gives_the_same_types_and_rates_within_the_stored_candidates():
    theta, log = replay.fit_theta("log.csv"), pl.read_csv("log.csv")
    then = replay.Theta.load(STORED / "theta.json")
    rates = theta.candidates.mean(axis=2)
    assert ((then.candidates.min(axis=2) < rates) & (rates < then.candidates.max(axis=2))).all()
    assert (theta.assign(log) == then.assign(log)).all()


@pytest.mark.slow
def test_the_program_runs():
    """It names the calibrated rules, and reads a switch's fields where only those switched."""
    switch, priced = 'report["policies"][0]["switch"]', '"capacity": 99, "unit": "impressions"}'
    steps = {
        'LP(rules="calibrated", ': "LP(",
        f"has({switch}, ": f"{switch} is None or has({switch}, ",
        priced: priced + ', {"resource": "each", "revenue": 1}',
    }
    write_upgraded(STORED / "program.py", steps)
    assert_runs_to_its_end("program.py")
