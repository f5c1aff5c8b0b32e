"""Estimates against obp's. OBP_PYTHON names a Python that has obp, such as .ci/run makes."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from tests.estimate.test_pages import BEST_PAGE, page_log
from tests.support import evaluate, make_log

LOG, PAGES = make_log(10_000), page_log()
CHANCES = np.where(LOG["side"].to_numpy()[:, None] == "left", [0.7, 0.2, 0.1], [0.0, 0.3, 0.7])


@pytest.fixture(scope="module")
def theirs(tmp_path_factory):
    if not (python := os.environ.get("OBP_PYTHON")):
        pytest.skip("OBP_PYTHON is not set")
    folder = tmp_path_factory.mktemp("obp")
    chances = pl.DataFrame(CHANCES, ["chance_a", "chance_b", "chance_c"])
    LOG.hstack(chances).write_parquet(folder / "offers")
    PAGES.write_parquet(folder / "pages")
    program = Path(__file__).with_name("obp_program.py")
    return json.loads(subprocess.check_output([python, program, folder], cwd=folder))


def clicks(**options):
    return evaluate(LOG, {"table": CHANCES}, **options).policies[0].clicks


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ips", {"estimator": "ips"}),
        ("clipped", {"estimator": "ips", "clip": 1.5}),
        ("snips", {"estimator": "snips"}),
    ],
)
def test_the_weighted_estimates_are_the_same(theirs, name, options):
    assert clicks(**options).value == pytest.approx(len(LOG) * theirs[name], rel=1e-6)


def test_the_default_agrees_with_their_doubly_robust_bootstrap(theirs):
    """The outcome models differ, so the two agree only within a part of their error."""
    (value, low, high), ours = len(LOG) * np.array(theirs["dr"]), clicks()
    assert ours.value == pytest.approx(value, abs=(high - low) / 10)
    assert ours.high - ours.low == pytest.approx(high - low, rel=0.1)


def test_pages_get_their_independent_ips(theirs):
    report = evaluate(PAGES, BEST_PAGE, page="page_id", estimator="ips")
    assert report.policies[0].clicks.value == pytest.approx(2_000 * theirs["pages"])
