"""The commands, as a user types them."""

import json
import os
import shlex
import shutil
import subprocess
import sys

import pytest
from click.testing import CliRunner

import replay
from replay.cli import main
from tests.support import ROOT, SAMPLE, SAMPLE_BUDGETS, make_log, refusal, run
from ulwe.policies import POLICIES


@pytest.fixture
def cli(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_log().write_csv("logs.csv")

    def invoke(line, code=0):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return invoke


@pytest.mark.slow
def test_the_main_job_on_the_sample(cli):
    fitted = cli(f"fit-theta {shlex.quote(str(SAMPLE))}")
    assert "action: resource" in fitted.stderr
    assert all(part in fitted.stdout for part in ("log loss", "Calibration", "types", "Spread"))
    assert "No budgets were given" in cli("evaluate --policy ulwe --replicates 4").stdout
    shown = cli(f"evaluate --policy ulwe --budgets {shlex.quote(str(SAMPLE_BUDGETS))}").stdout
    assert "kept to its plan" in shown
    assert "600 clicks" in shown


def test_two_steps_one_step_and_python_agree(cli, tmp_path):
    cli("fit-theta logs.csv --seed 3")
    two = json.loads(cli("evaluate --replicates 4 --seed 3 --json -").stdout)
    cli("evaluate logs.csv --replicates 4 --seed 3 --json out/report.json")
    assert json.loads((tmp_path / "out" / "report.json").read_bytes()) == two
    assert replay.evaluate(make_log(), replicates=4, seed=3).to_dict() | {"log": two["log"]} == two


def test_a_theta_file_replays_the_whole_of_another_log(cli):
    cli("fit-theta logs.csv --history 1 --output theta.json")
    assert "no row is left to replay" in cli("evaluate", 2).stderr
    result = cli("evaluate logs.csv --theta theta.json --replicates 2 --json -")
    assert json.loads(result.stdout)["rows"] == 3_000


def test_the_report_says_which_arrivals_policies_were_told(cli):
    assert "that the history had" in cli("evaluate logs.csv --replicates 2").stdout
    assert "hindsight" in cli("evaluate --replicates 2 --arrivals replay").stdout


@pytest.mark.slow
def test_bad_input_exits_2_and_the_previous_workspace_still_works(cli, tmp_path):
    before = cli("evaluate logs.csv --replicates 2 --json -").stdout
    (tmp_path / "bad.csv").write_text("resource,click,propensity\na,1,0.5\nb,0,-0.69\n")
    failed = cli("fit-theta bad.csv", 2)
    assert failed.stdout == ""
    assert all(part in failed.stderr for part in ("bad.csv", "row", "-0.69", "(0, 1]"))
    cli("evaluate logs.csv --history 0.5 --policy fixed:resource=z", 2)
    assert cli("evaluate --replicates 2 --json -").stdout == before


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("evaluate", "Run `replay fit-theta LOG` first"),
        ("evaluate --history 0.5", "none was named"),
        ("evaluate logs.csv --history 1.5", "below 1"),
        ("evaluate logs.csv --history 0 --degree 3", "applies when Θ is fitted"),
        ("evaluate logs.csv --replicates 1", "from 2 to"),
        ("evaluate logs.csv --jobs 0", "from 1 to"),
        ("evaluate logs.csv --json logs.csv", "is also an input"),
        ("evaluate logs.csv --html .", "is a folder"),
        ("fit-theta logs.csv --output ./logs.csv", "is also an input"),
        ("evaluate logs.csv --theta logs.csv", "not a whole Θ file"),
        ("simulate steady --output x.xlsx", "ends in .parquet or .csv"),
    ],
)
def test_mistakes_get_their_remedy(cli, line, words):
    assert words in cli(line, 2).stderr


def test_python_refuses_an_unknown_keyword():
    with pytest.raises(TypeError, match="Did you mean policies"):
        replay.evaluate(make_log(), policy="ulwe")
    assert "--seed" in refusal(replay.evaluate, make_log(), seed=-1)


@pytest.mark.slow
def test_a_plug_ins_prints_stay_out_of_the_json(cli, tmp_path):
    (tmp_path / "loud.py").write_text(
        "class Loud:\n"
        "    def start(self, problem, rng): print('hello')\n"
        "    def choose(self, arrival): return [1, 0, 0]\n"
        "    def learn(self, arrival, resource, click): pass\n"
    )
    words = "evaluate logs.csv --policy loud.py:Loud --history 0 --replicates 2 --jobs 2 --json -"
    assert json.loads(run(*words.split(), folder=tmp_path).stdout)["rows"] == 3_000


def test_policies_and_scenarios_are_listed(cli):
    listed = cli("policies").stdout
    assert all(name in listed for name in [*POLICIES, "epsilon=0.05", "resource=NAME"])
    assert "paper-adv2" in cli("simulate").stdout


def test_help_imports_nothing_heavy():
    heavy = "{'numpy', 'polars', 'duckdb', 'numba', 'sklearn', 'rich'}"
    code = f"import sys, replay.cli; sys.exit(bool({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.slow
def test_compiled_code_is_cached_outside_the_package(cli, tmp_path):
    """So a read-only package folder costs nothing."""
    for name in ("replay", "ulwe", "sql"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    before = set(tmp_path.rglob("*"))
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    line = "evaluate logs.csv --history 0 --policy uniform --replicates 2 --jobs 1"
    first, second = (run(*line.split(), folder=tmp_path, env=env) for _ in range(2))
    assert "Compiling" in first.stderr
    assert "Compiling" not in second.stderr
    assert first.stdout == second.stdout != ""
    written = {path.relative_to(tmp_path).parts[0] for path in set(tmp_path.rglob("*")) - before}
    assert written == {"cache", ".replay"}


@pytest.mark.slow
def test_help_and_reports_survive_a_cp1252_pipe(tmp_path):
    make_log().write_csv(tmp_path / "logs.csv")
    for line in ("--help", "fit-theta --help", "fit-theta logs.csv"):
        done = subprocess.run(
            [sys.executable, "-m", "replay", *line.split()],
            cwd=tmp_path,
            capture_output=True,
            env=os.environ | {"PYTHONIOENCODING": "cp1252"},
            check=True,
        )
        assert b"Theta" in done.stdout + done.stderr


@pytest.mark.slow
def test_repeat_this_run_keeps_the_loading_seed(cli, tmp_path):
    make_log().write_csv("logs.csv")
    cli("evaluate logs.csv --shuffle --history 0 --policy uniform --seed 7 --jobs 1")
    first = replay.evaluate(None, "uniform", replicates=4, seed=1)
    shutil.rmtree(".replay")
    load, again = first._plot_data.provenance.command.splitlines()
    cli(load.removeprefix("replay"))
    assert json.loads(cli(again.removeprefix("replay") + " --json -").stdout) == first.to_dict()
