"""Kernels read and write a record's arrays as numpy does, compiled or not."""

import copy
import os
import pickle
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support import ROOT
from ulwe import Arrival, Problem
from ulwe._kernels import Record, entry, records, type_of
from ulwe.runtime.compiled import CompiledPolicy, chooses, learns


class Inner(Record):
    flags: np.ndarray
    scale: float


class Outer(Record):
    shift: int
    inner: Inner
    cube: np.ndarray
    out: np.ndarray
    twice: bool


@entry
def combine(record):
    for row in range(len(record.cube)):
        plane = record.cube[row]
        for column in range(plane.shape[0]):
            value = record.inner.scale * plane[column, 1] + record.cube[row, column, 2]
            if record.inner.flags[column]:
                record.out[row, column] += (value + record.shift) * (2 if record.twice else 1)


def made():
    cube = np.arange(24, dtype=np.int16).reshape(2, 4, 3)
    return Outer(
        -7, Inner(np.array([1, 0, 1, 1], bool), 3), cube, np.zeros((2, 4), np.float32), True
    )


def test_a_kernel_agrees_with_numpy():
    combine(record := made())
    expected = 2 * (3 * record.cube[..., 1] + record.cube[..., 2] - 7) * record.inner.flags
    assert record.out.tolist() == expected.tolist()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))])
def test_a_copy_works_on_its_own_arrays(duplicate):
    combine(record := made())
    combine(other := duplicate(record))
    assert record.out.any() and (other.out == 2 * record.out).all()


def test_an_array_in_another_order_is_refused():
    record = made()
    with pytest.raises(ValueError, match="C-ordered"):
        type_of(Outer(0, record.inner, record.cube[:, ::2], record.out, False))


def test_threads_that_meet_a_new_record_together_get_the_table_that_it_keeps(monkeypatch):
    build, together = records._build_table, threading.Barrier(2)

    def slowly(record):
        table = build(record)
        together.wait(timeout=10)
        return table

    monkeypatch.setattr(records, "_build_table", slowly)
    record = Inner(np.zeros(1, bool), 1.0)
    with ThreadPoolExecutor(2) as pool:
        addresses = set(pool.map(lambda _: record._address, range(2)))
    assert addresses == {record._table.array.ctypes.data}


class Failing(Record):
    allowed: int


@chooses(Failing)
def _choose(state, step, type_index, offer):
    if step > state.allowed:
        raise ValueError("too late")
    return 0


@learns(Failing)
def _learn(state, lesson):
    if lesson.step > state.allowed:
        raise ValueError("too late")


class Fails(CompiledPolicy):
    def prepare(self, problem, rng):
        return Failing(3)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_an_error_in_a_policys_kernel_is_not_dropped():
    policy, problem = Fails(), Problem(["a"], 1, np.inf, 10, [10])
    policy.start(problem, None)
    early, late = (Arrival(step, 0, {}, problem.capacity, np.ones(1, bool)) for step in (3, 4))
    assert policy.choose(early).tolist() == [0]
    policy.learn(early, 0, True)
    with pytest.raises(RuntimeError, match="kernel failed"):
        policy.choose(late)
    with pytest.raises(RuntimeError, match="kernel failed"):
        policy.learn(late, 0, True)


@pytest.mark.slow
def test_the_guides_example_runs_and_without_the_compiler_an_index_is_checked(tmp_path):
    guide = (ROOT / "ulwe" / "_kernels" / "README.md").read_text("utf-8")
    example = re.search(r"```python\n(.*?)```", guide, re.DOTALL)[1]

    def run(code, **variables):
        (tmp_path / "example.py").write_text(code)
        settings = (
            os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(ROOT)} | variables
        )
        line = [sys.executable, tmp_path / "example.py"]
        return subprocess.run(line, env=settings, capture_output=True, text=True)

    assert run(example).returncode == 0
    past_the_end = example.replace("len(counts.clicks)", "len(counts.clicks) + 1")
    assert "IndexError" in run(past_the_end, NUMBA_DISABLE_JIT="1").stderr
