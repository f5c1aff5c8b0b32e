"""``replay check``."""

import json
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

from replay.cli.check import check as command
from replay.logs.inspection.survey import check
from tests.logs.support import changed, csv_text, uniform_log, write


def codes(notices):
    return [notice.code for notice in notices]


def test_a_sound_log():
    frame = uniform_log(3000).with_columns(x=np.random.default_rng(1).normal(size=3000))
    report = check(frame)
    assert report.ok
    assert not report.warnings
    assert not report.notes
    assert (report.rows, report.clicks) == (3000, frame["click"].sum())
    for resource in report.resources:
        own = frame.filter(resource=resource.name)
        assert (resource.rows, resource.clicks) == (own.height, own["click"].sum())
        assert resource.coverage == pytest.approx(3 * own.height / 3000)
        assert resource.effective_sample_size == pytest.approx(own.height)
    clicks = frame["click"].to_numpy().reshape(10, -1).sum(axis=1)
    assert [block.clicks for block in report.blocks] == clicks.tolist()


def test_wrong_propensities_and_drift():
    frame = pl.concat([uniform_log(1500, rate=0.05), uniform_log(1500, seed=1, rate=0.2)])
    late = np.arange(3000) >= 1500
    report = check(frame.with_columns(propensity=1.0, late=late))
    assert codes(report.warnings) == ["weak_overlap", "click_drift"]
    assert report.features[0].shift == pytest.approx(0.5)


def test_coverage_counts_only_eligible_traffic():
    frame = pl.DataFrame(
        {"action": list("abaa"), "click": 0, "eligible": ["a|b", "a|b", "a", "a"], "pdrop": 0.5}
    )
    assert [r.coverage for r in check(frame, propensity="uniform").resources] == [1, 1]


def test_every_problem_at_once_and_no_workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = changed(3, click=5)
    rows[7] = rows[7] | {"time": "yesterday"}
    write(tmp_path / "log.csv", csv_text(rows).replace("propensity", "share"))
    result = CliRunner().invoke(command, ["log.csv", "--features", "town", "--json", "-"])
    report = json.loads(result.stdout)
    assert (result.exit_code, report["format"], report["ok"], report["rows"]) == (2, 1, False, 28)
    assert [error["code"] for error in report["errors"]] == [
        "missing_column",
        "invalid_click",
        "invalid_time",
        "missing_column",
    ]
    assert all(error["message"] in result.stderr for error in report["errors"])
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]


def test_an_unreadable_file_is_in_the_report(tmp_path):
    assert codes(check(tmp_path / "absent.csv").errors) == ["unreadable"]


def test_names_reach_the_terminal_as_text(tmp_path):
    path = write(tmp_path / "log.csv", "action,click\n[bold]a[/],0\n\x1b[31mb,1\n")
    result = CliRunner().invoke(command, [str(path), "--propensity", "0.5"], color=True)
    assert result.exit_code == 0
    assert "[bold]a[/]" in result.stdout
    assert "\\x1b[31mb" in result.stdout


def test_a_terminal_that_lacks_a_letter(tmp_path):
    path = write(tmp_path / "log.csv", "action,click\nЯ,0\n")
    result = CliRunner(charset="cp1252").invoke(command, [str(path), "--propensity", "1"])
    assert result.exit_code == 0
    assert "\\u042f" in result.stdout


def test_the_log_is_not_overwritten_by_the_report(tmp_path):
    path = write(tmp_path / "log.csv", csv_text())
    assert CliRunner().invoke(command, [str(path), "--json", str(path)]).exit_code != 0
    assert path.read_text(encoding="utf-8") == csv_text()


def test_the_command_imports_nothing_heavy():
    code = "import sys, replay.cli.check; print({'duckdb', 'polars', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
