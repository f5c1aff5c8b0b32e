"""The docs' examples run, and the docs cover the interface."""

import re
import shlex
import shutil
import sys

import nbformat
import pytest
from click.testing import CliRunner

from replay.cli import main
from replay.policies.bundled import BUNDLED
from replay.simulation.scenario import Scenario, bundled_scenarios
from tests.logs.support import real_log
from tests.notebooks import run_notebook
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TEXT = "".join(page.read_text(encoding="utf-8") for page in PAGES)


def fences(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.M)


def commands(page):
    """The `replay` commands in shell fences, without the installing around them."""
    script = "".join(fences(page, "sh")).replace("\\\n", " ")
    return re.findall(r"(?:^|\.venv/bin/)replay (.*)$", script, re.MULTILINE)


RUNNABLE = [p for p in PAGES if p.stem != "tutorial" and (commands(p) or fences(p, "python"))]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.stem)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "sample_data", tmp_path / "sample_data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0}, raising=False)  # so, one job
    for scenario in fences(page, "toml"):
        (tmp_path / "shop.toml").write_text(scenario)
    for line in commands(page):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == 0, f"{line}\n{result.output}"
    names = {"__name__": "example"}
    for code in fences(page, "python"):
        exec(code, names)


@pytest.mark.slow
def test_the_tutorial_runs(tmp_path, monkeypatch):
    page = ROOT / "docs" / "tutorial.md"
    shutil.copy(real_log("hillstrom/hillstrom.csv"), tmp_path)
    (tmp_path / "budgets.csv").write_text(fences(page, "csv")[0])
    whole_path, model, serving = fences(page, "python")
    assert len(whole_path.splitlines()) < 15
    (tmp_path / "mine.py").write_text(model)
    monkeypatch.chdir(tmp_path)
    exec(whole_path, names := {})
    assert "Ship my model" in (tmp_path / "report.html").read_text("utf-8")
    assert names["report"].answer.partition(".")[0] in " ".join(page.read_text("utf-8").split())
    for line in commands(page):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == 0, f"{line}\n{result.output}"
    exec(serving, names)
    assert names["server"].log()["reward"].to_list() == [84]


@pytest.mark.slow
def test_the_notebook_runs_and_makes_the_samples_rates(tmp_path):
    shutil.copytree(ROOT / "sample_data", tmp_path / "sample_data")
    (tmp_path / "docs").mkdir()
    notebook = nbformat.read(ROOT / "docs" / "sample.ipynb", 4)
    check = "rates.equals(pl.read_parquet('../sample_data/rates.parquet'))"
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    outputs = run_notebook(notebook, tmp_path / "docs")
    assert re.search(r"my model beats production by \d+%", str(outputs))
    assert outputs[-1][0].data["text/plain"] == "True"


def test_every_command_flag_policy_and_scenario_is_documented():
    flags = [flag for c in main.commands.values() for p in c.params for flag in p.opts]
    names = [
        *(f"replay {name}" for name in main.commands),
        *(flag for flag in flags if flag.startswith("--")),
        *(f"`{name}`" for name in [*BUNDLED, *bundled_scenarios(), *Scenario.__annotations__]),
    ]
    assert [name for name in names if name not in TEXT] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
