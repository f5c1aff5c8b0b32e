"""What an IDE and `help()` show of the Python interface is complete and true."""

import doctest
import inspect
import pydoc
import re
import shutil
import subprocess
import sys
from dataclasses import fields, is_dataclass
from typing import Any, get_args, get_type_hints

import click
import pytest

import replay
from replay.cli import main
from replay.report.frames import TABLES
from replay.report.report import TableName
from tests.support import ROOT, make_log

READERS = ["check", "fit_theta", "evaluate"]
FUNCTIONS = [*READERS, "simulate"]
# A method's example goes on from its class's, and from those before it.
METHODS = {
    "CheckReport": ["to_dict"],
    "Report": ["__getitem__", "load", "to_dict", "to_json", "to_html", "table"],
    "Server": ["choose", "learn", "set_budgets", "log", "save", "close", "open", "load"],
    "Theta": ["assign", "to_dict", "save", "load"],
}
CALLABLES = {name: getattr(replay, name) for name in [*FUNCTIONS, "Server"]} | {
    f"{owner}.{name}": getattr(getattr(replay, owner), name)
    for owner, names in METHODS.items()
    for name in names
}
RESULTS = [name for name in replay.__all__ if is_dataclass(getattr(replay, name))]
LOG_KEYWORDS = get_type_hints(replay.LogKeywords)


def entries(documented, heading):
    """The names that a section of the docstring describes."""
    section = re.search(rf"^{heading}:\n((?: .*\n?)+)", inspect.getdoc(documented), re.MULTILINE)
    return re.findall(r"^    (\S+): \S", section[1], re.MULTILINE) if section else []


@pytest.mark.parametrize("name", CALLABLES)
def test_every_parameter_is_typed_and_described(name):
    signature = inspect.signature(CALLABLES[name])
    parameters = [each for each in signature.parameters.values() if each.name != "self"]
    assert entries(CALLABLES[name], "Args") == [each.name for each in parameters]
    assert [each for each in parameters if each.annotation in (each.empty, Any, "Any")] == []
    text = inspect.getdoc(CALLABLES[name])
    assert ("Returns:" in text) == (signature.return_annotation not in (None, "None"))
    assert "Raises:" in text or not parameters


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", [*FUNCTIONS, *METHODS, "Rates", "Scores"])
def test_the_examples_run(name, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "sample_data", tmp_path / "sample_data")
    monkeypatch.chdir(tmp_path)
    owner = getattr(replay, name)
    texts = [owner.__doc__, *(getattr(owner, each).__doc__ for each in METHODS.get(name, []))]
    assert all(">>>" in text for text in texts)
    examples = doctest.DocTestParser().get_doctest("\n\n".join(texts), {}, name, None, 0)
    assert doctest.DocTestRunner(verbose=False).run(examples).failed == 0


def test_a_flag_is_made_from_its_declaration():
    flags = {flag.name: flag for flag in main.commands["evaluate"].params}
    assert set(LOG_KEYWORDS) <= set(flags)
    assert tuple(flags["date_order"].type.choices) == ("dmy", "mdy", "ymd")
    assert flags["shuffle"].is_flag
    assert (flags["clip"].type, flags["candidates"].type) == (click.FLOAT, click.INT)
    assert flags["candidates"].help.endswith("up to 256.  [default: 16]")
    assert "both the log and --clicks have" in flags["join_on"].help


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_flag_is_a_keyword(name):
    flags = {flag.name for flag in main.commands[name.replace("_", "-")].params}
    only_for_commands = {"logs", "json", "json_path", "workspace"}
    assert flags - only_for_commands <= set(inspect.signature(getattr(replay, name)).parameters)


@pytest.mark.parametrize("name", READERS)
def test_help_shows_the_log_options(name):
    shown = pydoc.render_doc(getattr(replay, name), renderer=pydoc.plaintext)
    assert "drop_invalid: 'bool' = False" in shown
    assert "clicks: 'Source | None' = None" in shown
    assert "date_order: The order of day, month and year, if the dates do not tell." in shown
    assert "log_options" not in shown
    assert get_type_hints(getattr(replay, name))["log"]


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize(("typed", "meant"), [("propensty", "propensity"), ("sead", "seed")])
def test_an_unknown_keyword_gets_a_suggestion(name, typed, meant):
    with pytest.raises(TypeError, match=rf"no option '{typed}'\. Did you mean {meant}\?"):
        getattr(replay, name)(make_log(), **{typed: 1})


def test_an_unknown_keyword_is_refused_without_a_log_too():
    with pytest.raises(TypeError, match="Did you mean replicates"):
        replay.evaluate(replicate=3)


def test_the_names_of_the_tables_are_those_that_exist():
    assert set(get_args(TableName)) == set(TABLES)


def public_fields(cls):
    return [field.name for field in fields(cls) if not field.name.startswith("_")]


def classes_in(hint):
    if is_dataclass(hint):
        yield hint
    for part in get_args(hint):
        yield from classes_in(part)


@pytest.mark.parametrize("name", RESULTS)
def test_a_results_attributes_are_described_and_their_classes_exported(name):
    cls = getattr(replay, name)
    assert entries(cls, "Attributes") == public_fields(cls)
    hints = get_type_hints(cls)
    for field in public_fields(cls):
        for inner in classes_in(hints[field]):
            assert getattr(replay, inner.__name__) is inner


@pytest.mark.slow
def test_a_type_checker_sees_the_log_options(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "use.py").write_text(
        "import polars as pl\n"
        "import replay\n"
        "from ulwe.policies import ULwE\n"
        "report = replay.evaluate(pl.DataFrame(), ['greedy', ULwE()], date_order='dmy')\n"
        "result: replay.PolicyResult = report['greedy']\n"
        "replay.check('log.csv', date_order='day')\n"
        "replay.fit_theta('log.csv', propensty='uniform')\n"
    )
    words = ["-m", "mypy", "--follow-imports=silent", tmp_path / "use.py"]
    found = subprocess.run([sys.executable, *words], cwd=ROOT, capture_output=True, text=True)
    assert re.findall(r"use\.py:(\d+): error", found.stdout) == ["6", "7"], found.stdout


@pytest.mark.parametrize("module", ["replay", "replay.cli"])
def test_importing_loads_nothing_heavy(module):
    heavy = {"duckdb", "numba", "numpy", "polars", "rich"}
    code = f"import sys, {module}; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
