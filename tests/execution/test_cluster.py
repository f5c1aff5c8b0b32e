"""A real `dask scheduler` and two `dask worker` processes, on loopback."""

import json
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest

import replay
from replay.engine.tape import Tape
from replay.execution.checkpoints import Checkpoints
from tests.support import ROOT, budgets_of, evaluate, make_log, refusal

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")

OPTIONS = {"history": 0.2, "budgets": budgets_of(a=150, c=100), "replicates": 10}
PLUGIN = """
import os, pathlib, time

class Mine:
    def __init__(self, folder, pause):
        self.folder, self.pause = pathlib.Path(folder), pause
    def start(self, problem, rng):
        (self.folder / f"{os.getpid()}.ran").touch()
        time.sleep(self.pause)
        self.best = 0
    def choose(self, arrival):
        return [0.8 * (k == self.best) + 0.2 * (arrival.features["side"] == "left") / 3
                for k in range(3)]
    def learn(self, arrival, resource, click):
        self.best = resource if click else self.best
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with ExitStack() as stack:

        def start(*words):
            local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            line = [sys.executable, "-m", "dask", *words, *local, "--scheduler-file", "where.json"]
            process = stack.enter_context(
                subprocess.Popen(line, cwd=folder, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0")
        workers = [start("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
        client = stack.enter_context(
            distributed.Client(
                scheduler_file=str(folder / "where.json"), timeout=120, set_as_default=False
            )
        )
        client.wait_for_workers(2, timeout=120)
        address = json.loads((folder / "where.json").read_text())["address"]
        yield SimpleNamespace(address=address, workers=workers, client=client, start=start)


def plugin(folder, pause=0):
    (folder / "mine.py").write_text(PLUGIN)
    return f"{folder / 'mine.py'}:Mine:folder={folder},pause={pause}"


def test_the_report_equals_the_local_one(cluster, tmp_path):
    policies, options = ["ulwe", "logged", plugin(tmp_path)], OPTIONS | {"sweep": "budget=0.5,2"}
    remote = evaluate(make_log(), policies, **options, scheduler=cluster.address)
    ran_on = {int(path.stem) for path in tmp_path.glob("*.ran")}
    assert ran_on
    assert ran_on <= {worker.pid for worker in cluster.workers}
    assert remote.to_dict() == evaluate(make_log(), policies, **options).to_dict()


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        ("coupons:amounts=1,period=day,cost_limit=900,visits=4", {"default": "none"}),
        ("user-caps:costs=0.01", {}),
        ("pages", {"page": "page_id"}),
        ("steady:budgets=none", {}),
    ],
)
def test_a_campaigns_report_equals_the_local_one(scenario, options, cluster, tmp_path):
    replay.simulate(scenario, rows=6_000, output=(log := tmp_path / "logs.parquet"))
    options = OPTIONS | options | {"budgets": tmp_path / "budgets.csv"}
    remote = evaluate(log, ["ulwe", "logged"], **options, scheduler=cluster.address)
    assert remote.to_dict() == evaluate(log, ["ulwe", "logged"], **options).to_dict()


def test_learners_that_read_features_give_the_local_report(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr("replay.engine.tape._PIECE_BYTES", 10_000)
    replay.simulate("features:click_rate=0.2", rows=3_000, output=(log := tmp_path / "log.csv"))
    options = {"outcome_model": "linear", "update_every": 500, "delay": "2h", "history": 0.2}
    policies, options["by"] = ["linucb", "logistic-thompson", "retrain", "tree"], "x1"
    remote = evaluate(log, policies, **options, scheduler=cluster.address)
    assert remote.to_dict() == evaluate(log, policies, **options).to_dict()


def test_a_sweep_against_the_feature_benchmark_gives_the_local_report(cluster, tmp_path):
    log = tmp_path / "logs.parquet"
    replay.simulate("features:click_rate=0.2,budgets=loose", rows=3_000, output=log)
    options = {"outcome_model": "linear", "benchmark": "features", "sweep": "budget=0.5,1"}
    options["budgets"] = tmp_path / "budgets.csv"
    remote = evaluate(log, "uniform", **options, scheduler=cluster.address)
    assert remote.benchmark_kind == "features"
    assert remote.to_dict() == evaluate(log, "uniform", **options).to_dict()


def test_the_log_goes_once_to_the_workers_disks_and_is_then_removed(cluster, monkeypatch):
    def files():
        found = cluster.client.run(
            lambda dask_worker: list(Path(dask_worker.local_directory).glob("replay-*/*"))
        )
        return [{path.name: path.stat().st_size for path in paths} for paths in found.values()]

    sent, seen = [], []
    monkeypatch.setattr(Tape, "__getstate__", lambda t: sent.append(t) or vars(t), raising=False)
    monkeypatch.setattr("replay.execution.execute._SAVE_AFTER_SECONDS", -1)
    monkeypatch.setattr(Checkpoints, "save", lambda *_: seen.append(files()))
    evaluate(make_log(), "ulwe", **OPTIONS, scheduler=cluster.address)
    (tape,) = sent
    assert all(isinstance(each, Path) for each in tape.columns.values())
    widths = {"type": 1, "resource": 4, "click": 1, "propensity": 8, "bucket": 2}
    assert seen[0] == [{name: 2_400 * width for name, width in widths.items()}] * 2
    assert files() == [{}, {}]


def test_a_plug_ins_fault_names_the_policy_and_the_step(cluster, tmp_path):
    policy = plugin(tmp_path)
    log = make_log().rename({"side": "flank"})
    message = refusal(evaluate, log, policy, **OPTIONS, scheduler=cluster.address)
    assert f"Policy {policy} failed at step 0: KeyError" in message


def test_a_worker_with_another_version_is_refused(cluster, tmp_path):
    for package in ("replay", "ulwe"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("*.pyc"))
    (tmp_path / "ulwe" / "more.py").write_text("CHANGED = True\n")
    line = [sys.executable, "-m", "dask", "worker", cluster.address, "--no-nanny", "--no-dashboard"]
    line += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    before = cluster.client.scheduler_info()["n_workers"]
    with subprocess.Popen(line, cwd=tmp_path, stderr=subprocess.DEVNULL) as other:
        try:
            cluster.client.wait_for_workers(before + 1, timeout=60)
            message = refusal(evaluate, make_log(), "ulwe", **OPTIONS, scheduler=cluster.address)
        finally:
            other.terminate()
    while cluster.client.scheduler_info()["n_workers"] > before:
        time.sleep(0.05)
    assert "Install the same one on every worker" in message


def test_replacing_the_workers_changes_nothing(cluster, tmp_path):
    victim, options = cluster.workers[0], OPTIONS | {"replicates": 20}
    with ThreadPoolExecutor() as pool:
        running = pool.submit(
            evaluate, make_log(), {"x": plugin(tmp_path, 0.2)}, **options, scheduler=cluster.address
        )
        while not running.done() and not (tmp_path / f"{victim.pid}.ran").exists():
            time.sleep(0.01)
        assert not running.done()
        for worker in cluster.workers:
            worker.kill()
        newcomer = cluster.start("worker", "--nthreads", "1", "--no-nanny")
    local = evaluate(make_log(), {"x": plugin(tmp_path)}, **options)
    assert running.result().to_dict() == local.to_dict()
    assert (tmp_path / f"{newcomer.pid}.ran").exists()


def test_an_unreachable_scheduler_is_a_clear_error(monkeypatch):
    monkeypatch.setattr("replay.execution.cluster._CONNECT_SECONDS", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        message = refusal(evaluate, make_log(), "uniform", scheduler=address)
    assert f"No Dask scheduler answers at {address}" in message
