"""Worker processes on this machine."""

import subprocess
import sys
import time

import psutil
import pytest

from replay.execution.cores import compiling_ahead, has_compiled_before
from tests.support import ROOT

PROGRAM = """
import os, sys, time
from pathlib import Path
from types import SimpleNamespace
from replay.execution.local import local_pool

folder = Path(sys.argv[1])

def work_for_minutes(task):
    first_parent = os.getppid()
    os.getppid = lambda: first_parent  # as on Windows
    (folder / str(os.getpid())).touch()
    time.sleep(300)

plug_in = SimpleNamespace(compiled=False, portable=True)
with local_pool(work_for_minutes, [plug_in], jobs=2) as pool:
    list(pool(range(2)))
"""


def within(seconds, condition):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
def test_workers_end_when_their_parent_is_killed(tmp_path):
    command = [sys.executable, "-c", PROGRAM, str(tmp_path)]
    with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.DEVNULL) as parent:
        try:
            assert within(120, lambda: len(list(tmp_path.iterdir())) == 2)
            workers = [psutil.Process(int(file.name)) for file in tmp_path.iterdir()]
            time.sleep(0.5)
            assert all(map(is_running, workers))
        finally:
            parent.kill()
    try:
        assert within(20, lambda: not any(map(is_running, workers)))
    finally:
        for worker in filter(is_running, workers):
            worker.kill()


@pytest.mark.slow
def test_a_first_command_compiles_on_a_second_core_and_a_later_one_does_not(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    with compiling_ahead([], spare_core=True):
        assert within(120, has_compiled_before)
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("it is compiled"))
    with compiling_ahead([], spare_core=True):
        pass
