"""A server that writes a journal survives a crash."""

import multiprocessing
import os
import sqlite3
import subprocess
import sys
import time
import tracemalloc
from contextlib import closing

import numpy as np
import polars as pl
import pytest

import replay
from replay.serving.run import Run
from tests.serving.traffic import LEFT, MINUTE, START, Traffic, server_of
from tests.support import Always, budgets_of, make_log, refusal
from ulwe.policies import POLICIES

# Once its imports are done, it forks a serving process for each line, and prints its id.
NURSERY = """
import os, sys
import replay, replay.serving.keeper
replay.serving.keeper._SNAPSHOT_CALLS, replay.serving.keeper._SNAPSHOT_SHARE = 20, 1
with replay.Server.open("campaign.db") as server:
    server.learn(server.choose({"side": "left"}, eligible=[]).id, False)
told = os.open("told", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
for line in sys.stdin:
    if child := os.fork():
        os.waitpid(child, 0)
        print("ended", flush=True)
        continue
    print(os.getpid(), flush=True)
    server = replay.Server.open("campaign.db")
    for number in range(20_000):
        decision = server.choose({"side": "left"}, user=(user := f"{line.strip()}-{number}"))
        os.write(told, f"{decision.id},{user},{decision.resource or '(no offer)'},0\\n".encode())
        if number % 3 == 0 and decision.resource:
            server.learn(decision.id, click=True)
            os.write(told, f"{decision.id},{user},{decision.resource},1\\n".encode())
    os._exit(1)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
def test_kills_at_random_moments_lose_no_decision_and_pass_no_limit(theta, tmp_path):
    budgets = budgets_of("impressions", a=300, b=200, c=10**6)
    replay.Server("ulwe", theta, budgets, horizon=1_000, journal=tmp_path / "campaign.db").close()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    line, told = [sys.executable, "-W", "ignore", "-c", NURSERY], tmp_path / "told"
    with subprocess.Popen(line, cwd=tmp_path, **pipes) as nursery:
        for life, luck in enumerate(np.random.default_rng(0).random(40)):
            size = told.stat().st_size if life else 0
            print(life, file=nursery.stdin)
            child, deadline = int(nursery.stdout.readline()), time.monotonic() + 60
            # One life in four is cut short while the server opens.
            while life % 4 < 3 and told.stat().st_size == size and time.monotonic() < deadline:
                time.sleep(0.001)
            time.sleep(0.03 * luck)
            os.kill(child, 9)
            assert nursery.stdout.readline() == "ended\n"
    names = ["decision_id", "user_id", "resource", "click"]
    told = pl.read_csv(told, has_header=False, new_columns=names)
    decisions = told.filter(click=0)
    assert decisions["user_id"].str.split("-").list.first().n_unique() >= 30
    assert decisions["decision_id"].is_unique().all()
    with replay.Server.open(tmp_path / "campaign.db") as server:
        log, left = server.log(START.replace(year=2200)), server.left
    assert decisions.join(log, names[:3], how="anti").is_empty()
    assert told.filter(click=1).join(log.cast({"click": int}), names, how="anti").is_empty()
    assert 0 <= left["a"] == 300 - len(log.filter(resource="a")) < 100
    assert 0 <= left["b"] == 200 - len(log.filter(resource="b"))


@pytest.fixture(scope="module")
def theta_by_row(tmp_path_factory):
    log = make_log(6_000).with_columns(age=np.random.default_rng(1).normal(size=6_000))
    return replay.fit_theta(log, history=1, workspace=tmp_path_factory.mktemp("workspace"))


BUNDLED = [name for name in POLICIES if name not in ("logged", "fixed")]


@pytest.mark.slow
@pytest.mark.parametrize("policy", [*BUNDLED, "ulwe:by=types"])
def test_a_snapshot_goes_on_as_if_nothing_had_happened(policy, theta_by_row, tmp_path, monkeypatch):
    options = {"budgets": budgets_of(a=40, b=20, c=40), "horizon": 900, "duration": "15h"}
    unbroken = Traffic(ages=True).serve(server_of(policy, theta_by_row, **options), 900)
    with server_of(policy, theta_by_row, journal=tmp_path / "j.db", **options) as server:
        traffic = Traffic(ages=True).serve(server, 500)
    monkeypatch.delattr(Run, "relive")
    with replay.Server.open(tmp_path / "j.db") as server:
        assert traffic.serve(server, 400).decisions == unbroken.decisions


@pytest.mark.slow
@pytest.mark.parametrize("change", ["SET checksum = ''", "SET key = 'other code'"])
def test_a_snapshot_that_does_not_fit_is_passed_over(change, theta, tmp_path):
    budgets = budgets_of(a=300, b=200, c=400)
    unbroken = Traffic().serve(server_of("thompson", theta, budgets), 700)
    with server_of("thompson", theta, budgets, journal=tmp_path / "j.db") as server:
        traffic = Traffic().serve(server, 500)
    with closing(sqlite3.connect(tmp_path / "j.db")) as connection, connection:
        assert connection.execute(f"UPDATE snapshot {change}").rowcount
    with replay.Server.open(tmp_path / "j.db") as server:
        assert traffic.serve(server, 200).decisions == unbroken.decisions


@pytest.mark.slow
def test_memory_follows_the_offers_that_wait(theta, tmp_path):
    with server_of("uniform", theta, journal=tmp_path / "j.db", horizon=10_000) as server:
        server.choose(LEFT, time=START)
        tracemalloc.start()
        for step in range(4_000):
            server.choose(LEFT, time=START + step * MINUTE / 100)
            server.learn(step + 1, False)
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    assert held < 4_000 * 25


@pytest.mark.slow
def test_one_server_has_a_journal_at_a_time(theta, tmp_path):
    """Another process is refused in ``test_journal_file``."""
    path = tmp_path / "j.db"
    with server_of("uniform", theta, journal=path) as server:
        assert "in use by another server" in refusal(replay.Server.open, path)
        server.choose(LEFT, time=START)
    assert "closed" in refusal(server.choose, LEFT)
    assert "Server.open" in refusal(server_of, "uniform", theta, journal=path)
    assert replay.Server.open(path).choose(LEFT, time=START).id == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_is_refused_and_harms_nothing(theta, tmp_path):
    servers = [server_of("greedy", theta, journal=tmp_path / "j.db")]

    def child():
        said = refusal(servers[0].choose, LEFT) + refusal(servers[0].log)
        servers.clear()
        sys.exit(said.count("after the fork"))

    servers[0].choose(LEFT, time=START)
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join(30)
    assert process.exitcode == 2
    servers[0].choose(LEFT, time=START)
    with closing(sqlite3.connect(tmp_path / "j.db")) as connection:
        assert connection.execute("SELECT count(*) FROM decisions").fetchone() == (2,)
    assert "in use" in refusal(replay.Server.open, tmp_path / "j.db")


def test_a_journal_holds_no_code_and_other_files_are_left_alone(theta, tmp_path):
    server_of(Always([1, 0, 0]), theta, journal=(path := tmp_path / "j.db")).close()
    assert "Pass it as policy=" in refusal(replay.Server.open, path)
    with replay.Server.open(path, Always([1, 0, 0])) as server:
        assert server.choose(LEFT, time=START).id == 0
    assert "no such file" in refusal(replay.Server.open, tmp_path / "other")
    (notes := tmp_path / "notes.txt").write_text("mine " * 100)
    assert "cannot be used as a journal" in refusal(server_of, "uniform", theta, journal=notes)
    assert notes.read_text() == "mine " * 100
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("UPDATE decisions SET resource = 99")
    assert "damaged" in refusal(replay.Server.open, path, Always([1, 0, 0]))


def test_a_call_that_cannot_be_written_changes_nothing(theta, tmp_path):
    budgets = budgets_of("impressions", a=10**6, b=0, c=0)
    server = server_of("fixed:resource=a", theta, budgets, journal=tmp_path / "j.db")
    server._journal._run("PRAGMA max_page_count = 20")
    with pytest.raises(replay.InputError, match="full"):
        for number in range(10_000):
            assert server.choose(LEFT, time=START).id == number
    server._journal._run("PRAGMA max_page_count = 1000")
    assert server.left["a"] == 10**6 - number
    assert server.choose(LEFT, time=START).id == number


def test_an_interrupt_between_writing_and_booking_is_made_good(theta, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    server = server_of("fixed:resource=a", theta, budgets_of("impressions", a=5, b=0, c=0))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Run, "offer", interrupt)
        server.choose(LEFT, time=START)
    assert (server.choose(LEFT, time=START).id, server.left["a"]) == (1, 3)


CAP = {"resource": "a", "capacity": 2, "unit": "impressions", "per": "user"}
SHARED = {"resource": "a|b", "capacity": 9}


@pytest.mark.parametrize("limit", [{"resource": "a", "revenue": 1, "capacity": 9}, SHARED, CAP])
def test_a_limit_needs_a_journal_however_it_comes(limit, theta, tmp_path):
    budgets, state = [{"resource": "each", "revenue": 1}, limit], tmp_path / "state"
    server_of("uniform", theta, budgets).save(state)
    unlimited = server_of("uniform", theta, budgets[:1], journal=None)
    for message in (
        refusal(server_of, "uniform", theta, budgets, journal=None),
        refusal(replay.Server.load, state),
        refusal(unlimited.set_budgets, budgets),
    ):
        assert 'journal="campaign.db"' in message
        assert 'journal=":memory:"' in message
    assert unlimited.left == {}


@pytest.mark.filterwarnings("error")
def test_a_server_without_limits_needs_no_journal_and_can_move_to_one(theta, tmp_path):
    server = server_of("uniform", theta, journal=None)
    server.choose(LEFT, time=START)
    server.save(tmp_path / "state")
    with replay.Server.load(tmp_path / "state", journal=tmp_path / "j.db") as server:
        server.set_budgets(budgets_of(a=1, b=1, c=1))
    assert replay.Server.open(tmp_path / "j.db").choose(LEFT, time=START).id == 1


@pytest.mark.parametrize("name", ["j.db", "j.db-wal", "folder/../j.db"])
def test_saving_over_the_journal_is_refused(name, theta, tmp_path):
    (tmp_path / "folder").mkdir()
    with server_of("uniform", theta, journal=tmp_path / "j.db") as server:
        server.choose(LEFT, time=START)
        assert "name another file" in refusal(server.save, tmp_path / name)
    with replay.Server.open(tmp_path / "j.db") as server:
        assert server.choose(LEFT, time=START).id == 1


def test_a_restart_does_not_go_back_to_a_policy_that_was_replaced(theta, tmp_path):
    server_of("fixed:resource=a", theta, journal=(path := tmp_path / "j.db"), explore=0).close()
    for policy in ("fixed:resource=b", None):
        with replay.Server.open(path, policy) as server:
            assert server.choose(LEFT, time=START).resource == "b"
    replay.Server.open(path, Always([0, 0, 1])).close()
    assert "Pass it as policy=" in refusal(replay.Server.open, path)
