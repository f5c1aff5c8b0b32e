"""What users wrote and stored with the release at commit 9c26b64, which has format 1.

The folder holds what these commands left, and a program that ran on that commit:

    replay simulate sample --rows 4000 --seed 4 --output log.csv
    replay fit-theta log.csv --output theta.json --workspace workspace
    replay evaluate --workspace workspace --budgets budgets.csv --policy ulwe --policy thompson \
        --policy greedy --policy logged --sweep budget=0.5,1 --replicates 10 --json report.json
"""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

import replay

STORED = Path(__file__).with_name("format-1")
# What gives the release's behaviour, where a default has changed since.
POLICIES = {
    "ulwe": "ulwe:rules=calibrated",
    "thompson": "thompson:sharing=0,overbook=0",
    "greedy": "greedy",
    "logged": "logged",
}
OPTIONS = {"budgets": "budgets.csv", "sweep": "budget=0.5,1", "replicates": 10, "jobs": 1}
OPTIONS |= {"arrivals": "replay"}
# Sentences may be reworded, and warnings added.
PROSE = {"answer", "notes", "warnings", "reason"}
# The release's were too large: these intervals, and the rows needed where replicates are few.
CORRECTED = re.compile(r"(regret|competitive_ratio)\.(low|high)$|more_rows$")


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    for archive in STORED.glob("*.zip"):
        shutil.unpack_archive(archive, tmp_path)
    monkeypatch.chdir(tmp_path)


def stored(name):
    return json.loads((STORED / name).read_text("utf-8"))


def assert_holds(now, then, place="report"):
    """``now`` has every field of ``then``, with the same value."""
    if isinstance(then, dict):
        for name in then.keys() - PROSE:
            assert_holds(now[name], then[name], f"{place}.{name}")
    elif isinstance(then, list):
        for index, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, f"{place}[{index}]")
    elif CORRECTED.search(place):
        assert type(now) is type(then), place
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-6, abs=1e-6), place
    else:
        assert now == then, place


def test_the_workspace_opens_and_gives_the_stored_report():
    now, then = (
        replay.evaluate(None, POLICIES, workspace="workspace", **OPTIONS),
        stored("report.json"),
    )
    assert_holds(now.to_dict(), then)
    assert {each["code"] for each in then["warnings"]} <= {each.code for each in now.warnings}


def test_the_theta_file_opens_whole_and_gives_the_stored_report():
    theta = replay.Theta.load(STORED / "theta.json")
    assert theta.to_dict() == stored("theta.json")
    now = replay.evaluate("log.csv", POLICIES, theta=theta, history=0.2, **OPTIONS)
    assert_holds(now.to_dict(), stored("report.json"))


def test_the_same_log_fits_the_same_theta():
    theta, log = replay.fit_theta("log.csv"), pl.read_csv("log.csv")
    then = replay.Theta.load(STORED / "theta.json")
    assert theta.candidates == pytest.approx(then.candidates, rel=1e-3)
    assert (theta.assign(log) == then.assign(log)).all()


def test_the_program_runs():
    """It reads a switch's fields, in a world where only the calibrated rules switch."""
    program, live = (STORED / "program.py").read_text("utf-8"), "simulate shop.toml --policy ulwe"
    Path("program.py").write_text(program.replace(live, f"{live}:rules=calibrated"), "utf-8")
    done = subprocess.run([sys.executable, "program.py"], capture_output=True, encoding="utf-8")
    assert done.stdout.endswith("The program ran to its end.\n"), done.stderr
