"""Reading what a release left, and holding this version to it.

What a file stores must come back exactly. What is worked out anew, by a bootstrap or a learner,
need only agree within its noise.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import replay
from replay.logs.store.workspace import Workspace

# A report's fields that follow from the log, the budgets and the options, wherever they stand.
FACTS = {
    *("rows", "arrivals", "start", "end", "estimator", "seed", "replicates", "clip", "dialect"),
    *("default", "baseline", "by", "name", "policy", "parameter", "value"),
    *("revenue", "offer_cost", "click_cost", "capacity", "unit", "period", "periods"),
}
# Estimates whose intervals are mostly the log's noise, which a new run shares with the stored one.
TOTALS = {"benchmark", "feature_benchmark", "profit", "revenue", "clicks", "lift", "per_1000"}
# Sentences may be reworded, a switch is luck, and a pair is named in the order of its estimates.
NOT_MATCHED = {"warnings", "notes", "switch", "comparisons"}
# Warnings that a learner's draws can raise or not.
BY_LUCK = {"optimistic_learner", "uncertain_learning", "uncertain_limits", "winner_loses_segment"}


def unpack(folder, destination):
    for archive in folder.glob("*.zip"):
        shutil.unpack_archive(archive, destination)


def read_json(path):
    return json.loads(Path(path).read_text("utf-8"))


def assert_keeps(now, then, place):
    """``now`` has every field of ``then``, with the same value. It may have more."""
    if isinstance(then, dict):
        for name in then:
            assert name in now, f"{place}.{name}"
            assert_keeps(now[name], then[name], f"{place}.{name}")
    elif isinstance(then, list):
        assert len(now) == len(then), place
        for index, part in enumerate(then):
            assert_keeps(now[index], part, f"{place}[{index}]")
    else:
        assert now == then, place


def assert_report_opens_whole(path):
    then = read_json(path)
    del then["format"]
    assert_keeps(replay.Report.load(path).to_dict(), then, "report")


def assert_agrees_with_report(report, path):
    """A new evaluation has the stored one's fields and facts, and estimates near its own."""
    now, then = report.to_dict(), read_json(path)
    _assert_fields_agree(now, then, "report")
    pairs = {frozenset([each["a"], each["b"]]): each for each in now["comparisons"]}
    for stored in then["comparisons"]:
        pair = pairs[frozenset([stored["a"], stored["b"]])]
        assert stored.keys() <= pair.keys()
        sign = 1 if pair["a"] == stored["a"] else -1
        _assert_within_margin(sign * pair["difference"]["value"], stored["difference"], stored)
    warned = {each["code"] for each in then["warnings"]} - BY_LUCK
    assert warned <= {each.code for each in report.warnings}


def _assert_fields_agree(now, then, place):
    assert then.keys() <= now.keys(), place
    for name in then.keys() - NOT_MATCHED:
        new, old, here = now[name], then[name], f"{place}.{name}"
        if isinstance(old, dict) and old.keys() == {"value", "low", "high"}:
            _assert_estimates_agree(new, old, name in TOTALS, here)
        elif name == "log":
            # Its name is that of the file, or of the table in memory.
            assert (new["start"], new["end"]) == (old["start"], old["end"]), here
        elif isinstance(old, dict):
            _assert_fields_agree(new, old, here)
        elif isinstance(old, list) and old and isinstance(old[0], dict):
            assert len(new) == len(old), here
            for index, part in enumerate(old):
                _assert_fields_agree(new[index], part, f"{here}[{index}]")
        elif name in FACTS and not (name == "capacity" and ".resources[" in place):
            # A resource's capacity is a total, in which a period that the history cuts has a share.
            assert new == old, here


def _assert_estimates_agree(now, then, is_total, place):
    (low, high), (old_low, old_high) = _ends(now), _ends(then)
    assert low <= old_high + 1e-6 and old_low <= high + 1e-6, f"{place}: {now} and {then}"
    if is_total:
        _assert_within_margin(now["value"], then, place)


def _ends(estimate):
    low, high = estimate["low"], estimate["high"]
    return -np.inf if low is None else low, np.inf if high is None else high


def _assert_within_margin(value, then, place):
    margin = (then["high"] - then["low"]) / 2
    assert value == pytest.approx(then["value"], abs=margin + 1e-6), place


def assert_theta_opens_whole(theta, path):
    """Also once it has been saved again, in whatever format."""
    then = read_json(path)
    if then.pop("format") < 3:
        # A later format may spell the regression otherwise. The types that it gives are tested.
        del then["coefficients"], then["encoder"]["terms"], then["encoder"]["centre"]
        del then["types"]["slopes"], then["types"]["offsets"]
    words = then["summary"].pop("own_types", {})
    own_types = {"integer": pl.Int64, "digits": pl.Int64, "flag": pl.Boolean, "text": pl.String}
    if costs := then.pop("costs", None):
        then["outcomes"] = [{"name": "cost", "means": costs}]
    theta.save("saved-again.json")
    for each in (theta, replay.Theta.load("saved-again.json")):
        assert all(each.own_types.dtypes[name] == own_types[word] for name, word in words.items())
        assert_keeps(each.to_dict(), then, "theta")
        assert list(each.resources) == then["resources"]
        assert list(each.types) == then["types"]["names"]
        assert each.candidates.tolist() == then["candidates"]
        assert each.shares.tolist() == then["shares"]


def assert_gives_the_stored_types(theta, path):
    """For formats 1 and 2, whose types are each a device and a kind of visitor. A customer with a
    new device gets the type with the highest score over the stored terms."""
    then = read_json(path)
    types, encoder = then["types"], then["encoder"]
    known = pl.DataFrame(types["combinations"], schema=["device", "visitor"], orient="row")
    assert theta.assign(known).tolist() == list(range(len(known)))

    for visitor in ("new", "returning"):
        customer = {"device": "tablet", "visitor": visitor}
        columns = np.array(
            [
                customer[feature["name"]] == level
                for feature in encoder["features"]
                for level in feature["levels"]
            ]
        )
        terms = np.array([columns[term].prod() / 2 ** (len(term) - 1) for term in encoder["terms"]])
        scores = (terms - encoder["centre"]) @ np.array(types["slopes"]) + types["offsets"]
        assert theta.assign(pl.DataFrame([customer])).tolist() == [scores.argmax()]


def assert_workspace_opens_whole(history_rows, theta_path):
    """The folder ``workspace`` has each row of log.csv, and the Θ in ``theta_path``."""
    then = pl.read_csv("log.csv", try_parse_dates=True)
    with Workspace("workspace") as workspace:
        log, theta, settings = workspace.current()
        (batch,) = log.batches(features=list(log.features))
        times = log.times(np.arange(log.rows)).utc
    now = {
        "time": times,
        "resource": np.array(log.resources)[batch.resource],
        "click": batch.click,
        "propensity": batch.propensity,
        "reward": batch.reward,
        "logged_cost": batch.further.ravel(),
        **batch.features.to_dict(),
    }
    then = then.with_columns(pl.col("time").dt.epoch("us"))
    for name in set(then.columns) - {"user_id", "page_id"}:
        assert list(now[name]) == then[name].to_list(), name
    if "user_id" in then:
        # The workspace numbers the users in its own way.
        pairs = set(zip(batch.user, then["user_id"], strict=True))
        assert len(pairs) == len(set(batch.user)) == then["user_id"].n_unique()
    if "page_id" in then:
        assert batch.slot.tolist() == (then["position"] - 1).to_list()
    assert settings["start"] == history_rows
    Path("from-workspace.json").write_text(theta, "utf-8")
    assert_theta_opens_whole(replay.Theta.load("from-workspace.json"), theta_path)


def assert_log_keeps(now, then):
    assert_frame_equal(now.select(then.columns), then, check_exact=True)


def write_upgraded(program, steps):
    """A copy of the program after these steps of the changelog, each a text and its replacement."""
    text = program.read_text("utf-8")
    for old, new in steps.items():
        assert old in text
        text = text.replace(old, new)
    Path("program.py").write_text(text, "utf-8")


def assert_runs_to_its_end(program):
    done = subprocess.run([sys.executable, program], capture_output=True, encoding="utf-8")
    assert done.stdout.endswith("The program ran to its end.\n"), done.stderr
