"""Logs, policies and short cuts that tests in several folders use."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import replay

ROOT = Path(__file__).resolve().parents[1]
SAMPLE = ROOT / "sample_data" / "logs.parquet"
SAMPLE_BUDGETS = ROOT / "sample_data" / "budgets.csv"
NAMES = np.array(["a", "b", "c"])
RATES = np.array([[0.30, 0.10, 0.05], [0.05, 0.10, 0.20]])
LOGGING = np.array([[0.5, 0.3, 0.2], [0.1, 0.3, 0.6]])


def make_log(rows=3_000, seed=0, rates=RATES, logging=LOGGING):
    """Two kinds of customer, ``left`` and ``right``, and the resources a, b and c."""
    rng = np.random.default_rng(seed)
    side = rng.integers(2, size=rows)
    shown = (rng.random(rows)[:, None] > logging.cumsum(axis=1)[side]).sum(axis=1)
    return pl.DataFrame(
        {
            "side": np.array(["left", "right"])[side],
            "resource": NAMES[shown],
            "click": (rng.random(rows) < rates[side, shown]).astype(int),
            "propensity": logging[side, shown],
        }
    )


def budgets_of(unit="clicks", **capacities):
    return [
        {"resource": name, "revenue": 1, "capacity": capacity, "unit": unit}
        for name, capacity in capacities.items()
    ]


def evaluate(log, policies, **options):
    """A quick evaluation, by default of the whole log and without Θ or features."""
    defaults = {"replicates": 4, "jobs": 1, "outcome_model": "types"}
    defaults |= {} if "theta" in options else {"history": 0}
    return replay.evaluate(log, policies, **defaults | options)


def refusal(function, *arguments, **options):
    with pytest.raises(replay.InputError) as caught:
        function(*arguments, **options)
    return str(caught.value)


def warnings_of(report):
    return {warning.code: warning.message for warning in report.warnings}


def findings_of(checked):
    """The questions of a check too."""
    return {each.code: each.message for each in [*checked.warnings, *checked.errors]}


def command(*words):
    return [sys.executable, "-m", "replay", *map(str, words)]


def run(*words, folder, **options):
    """The command line in a process of its own."""
    return subprocess.run(
        command(*words), cwd=folder, capture_output=True, encoding="utf-8", check=False, **options
    )


class Always:
    """A plug-in that gives the same answer to everyone."""

    def __init__(self, answer):
        self.answer = answer

    def start(self, problem, rng):
        pass

    def choose(self, arrival):
        return self.answer

    def learn(self, arrival, resource, click):
        pass
