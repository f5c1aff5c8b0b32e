"""Compiled code is reused, unless anything that went into it changed or its file is damaged."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

SOURCES = {
    "constants.py": "SHARE = 0.5",
    "helper.py": """
import constants
from ulwe._kernels import kernel

@kernel
def scaled(x):
    return x * constants.SHARE
""",
    "policy.py": """
from helper import scaled
from ulwe._kernels import Record
from ulwe.runtime.compiled import chooses

class State(Record):
    size: float
    other: float

@chooses(State)
def _choose(state, step, type_index, offer):
    return int(scaled(state.size) + 1)
""",
}
MAIN = """
from policy import State
from ulwe import Problem
from ulwe._kernels import entry, when_compiling
from ulwe.runtime.compiled import Kernels, choose
from ulwe.runtime.offer import Offer

offer, state = Offer.first(Problem(["a"], 1, 1, 1, [1])), State(size=8.0, other=0.0)
compiled = []
with when_compiling(lambda: compiled.append(True)):
    print(entry(choose)(Kernels.of(state, offer), 0, 0, offer), int(not compiled))
"""


@pytest.fixture
def run(tmp_path):
    def result_and_whether_cached(cache=tmp_path / "cache", first="", **variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | variables
        command = [sys.executable, "-B", "-c", first + MAIN]
        printed = subprocess.check_output(command, cwd=tmp_path, env=environment)
        return tuple(map(int, printed.split()))

    for name, text in SOURCES.items():
        (tmp_path / name).write_text(text)
    assert result_and_whether_cached() == (5, False)
    return result_and_whether_cached


def test_an_edit_to_any_inlined_kernel_constant_or_record_takes_effect(run, tmp_path):
    assert run() == (5, True)
    for name, old, new, result in [
        ("policy.py", "+ 1", "+ 2", 6),
        ("helper.py", "x *", "3 * x *", 14),
        ("constants.py", "0.5", "0.25", 8),
        ("policy.py", "size: float\n    other", "other: float\n    size", 7),
    ]:
        (tmp_path / name).write_text(SOURCES[name].replace(old, new))
        assert run() == (result, False), name
    assert run() == (7, True)
    assert run(NUMBA_OPT="1") == (7, False)


def test_a_damaged_file_is_rebuilt(run, tmp_path):
    for damage in (lambda _: b"", lambda b: b[: len(b) // 2], lambda b: b[:500] + b"0" + b[501:]):
        for path in (tmp_path / "cache").rglob("*.kernel"):
            path.write_bytes(damage(path.read_bytes()))
        assert run() == (5, False)
    assert run() == (5, True)


def test_kernels_compile_without_a_cache_that_can_be_written_or_numbas_private_parts(run, tmp_path):
    assert run(cache=tmp_path / "helper.py") == (5, False)
    for part in ("caching.NullCache", "compiler.CompileResult._rebuild"):
        assert run(first=f"import numba.core.ccallback\ndel numba.core.{part}") == (5, False), part
