"""Where and how often a study is started changes nothing in its report."""

import json
import subprocess
import time

import pytest

import replay
from replay.estimate.study import Study
from replay.execution import execute
from tests.support import Always, budgets_of, command, evaluate, make_log, run

OPTIONS = {"history": 0.2, "budgets": budgets_of(a=150, c=100), "replicates": 10}


@pytest.mark.slow
@pytest.mark.parametrize("policies", [["ulwe", "thompson"], ["ulwe", Always([0.5, 0.2, 0.1])]])
def test_jobs_change_nothing_and_the_seed_does(policies, monkeypatch):
    monkeypatch.setattr(execute, "_THREADS_FROM", 0)
    one = evaluate(make_log(), policies, **OPTIONS).to_dict()
    assert evaluate(make_log(), policies, **OPTIONS, jobs=3).to_dict() == one
    assert (
        evaluate(make_log(), policies, **OPTIONS, seed=1).to_dict()["policies"] != one["policies"]
    )


@pytest.mark.slow
def test_a_policys_result_does_not_depend_on_its_rivals():
    alone = evaluate(make_log(), "thompson", **OPTIONS).policies[0]
    assert evaluate(make_log(), ["ulwe", "thompson"], **OPTIONS).policies[1] == alone


@pytest.fixture
def computed(monkeypatch):
    """The tasks computed so far. The eighth is interrupted, and every result is saved at once."""
    tasks, compute = [], Study.compute

    def counted(study, task):
        tasks.append(task)
        if len(tasks) == 8:
            raise KeyboardInterrupt
        return compute(study, task)

    monkeypatch.setattr(Study, "compute", counted)
    monkeypatch.setattr(execute, "_SAVE_AFTER_SECONDS", 0)
    return tasks


@pytest.mark.slow
def test_an_interrupted_evaluation_resumes(computed, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        evaluate(make_log(), "ulwe", **OPTIONS, workspace=tmp_path)
    next(tmp_path.rglob("plain-0-*.npz")).write_bytes(b"cut short")
    resumed = evaluate(make_log(), "ulwe", **OPTIONS, workspace=tmp_path)
    # Of 18 tasks, 7 had finished. One of them was damaged, and one is computed again as a check.
    assert len(computed) - 8 == 18 - 7 + 2
    assert resumed.to_dict() == evaluate(make_log(), "ulwe", **OPTIONS).to_dict()
    assert not list(tmp_path.rglob("*.npz"))


@pytest.mark.slow
def test_a_changed_policy_does_not_resume(computed, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        evaluate(make_log(), Always([1, 0, 0]), **OPTIONS, workspace=tmp_path)
    changed = evaluate(make_log(), Always([0, 1, 0]), **OPTIONS, workspace=tmp_path)
    assert changed.to_dict() == evaluate(make_log(), Always([0, 1, 0]), **OPTIONS).to_dict()


@pytest.mark.slow
def test_a_killed_command_resumes(tmp_path):
    replay.fit_theta(make_log(), workspace=tmp_path / ".replay")
    (tmp_path / "slow.py").write_text(
        "import os, time\n"
        "class Slow:\n"
        "    def start(self, problem, rng): time.sleep(0.5 * os.path.exists('dawdle'))\n"
        "    def choose(self, arrival): return [0.5, 0.5, 0]\n"
        "    def learn(self, arrival, resource, click): pass\n"
    )
    (tmp_path / "dawdle").touch()
    words = [
        "evaluate",
        "--policy",
        "slow.py:Slow",
        "--replicates",
        "40",
        "--jobs",
        "1",
        "--json",
        "-",
    ]
    with subprocess.Popen(command(*words), cwd=tmp_path, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(tmp_path.rglob("*.npz")):
            time.sleep(0.05)
        process.kill()
    (tmp_path / "dawdle").unlink()
    resumed, fresh = run(*words, folder=tmp_path), run(*words, folder=tmp_path)
    assert "Resuming" in resumed.stderr
    assert "Resuming" not in fresh.stderr
    assert json.loads(resumed.stdout) == json.loads(fresh.stdout)
