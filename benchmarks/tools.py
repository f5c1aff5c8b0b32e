"""What the benchmarks share."""

import compileall
import hashlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from joblib import Memory, Parallel, delayed

from replay.policies.bundled import bundled
from replay.policies.named import NamedPolicy
from replay.utils.specs import parse_spec

ROOT = Path(__file__).resolve().parents[1]
#: Published figures come from this seed and later ones. Tune only on lower ones.
FIRST_SEED = 5_000_000


class Usage(NamedTuple):
    """``peak`` is the most resident memory that a process had, in GB."""

    seconds: float
    peak: float


def measure(folder: str, *words: object, code: Path = ROOT, **variables: str) -> Usage:
    """Run a command of the package that is in ``code``."""
    line = [sys.executable, "-m", "replay", *words]
    return measure_process(folder, line, PYTHONPATH=str(code), **variables)


def measure_process(folder: str, words: Sequence[object], **variables: str) -> Usage:
    """Needs Linux or macOS."""
    started, settings = time.perf_counter(), os.environ | variables
    with tempfile.TemporaryFile("w+") as said:
        line = list(map(str, words))
        process = subprocess.Popen(line, cwd=folder, stdout=said, stderr=said, env=settings)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            said.seek(0)
            sys.exit(said.read())
    unit = 1e9 if sys.platform == "darwin" else 1e6
    return Usage(time.perf_counter() - started, usage.ru_maxrss / unit)


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A copy of that commit, with bytecode for both it and this code."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "clone", "-q", "--no-checkout", ROOT, folder], check=True)
        subprocess.run(["git", "checkout", "-q", commit], cwd=folder, check=True)
        for code in (ROOT, Path(folder)):
            write_bytecode(code)
        yield Path(folder)


def write_bytecode(code: Path = ROOT) -> None:
    """As pip does for any package that it installs."""
    for name in ("replay", "ulwe"):
        compileall.compile_dir(code / name, quiet=1)


def named_policies(specs: Iterable[str]) -> list[NamedPolicy]:
    return [bundled(spec, *parse_spec(spec)) for spec in specs]


def in_parallel(function: Callable[..., Any], cases: Iterable[tuple[Any, ...]]) -> list[Any]:
    return list(as_they_finish(function, cases))


def as_they_finish(function: Callable[..., Any], cases: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
    """The results in the order of the cases, without holding them all."""
    return Parallel(n_jobs=-1, return_as="generator")(delayed(kept)(function, *x) for x in cases)


def kept(function: Callable[..., Any], *case: Any) -> Any:
    """Finished cases stay in the folder ``BENCHMARK_CACHE``, if it is set, so that a stopped run
    resumes. They serve only the code that made them."""
    if not (folder := os.environ.get("BENCHMARK_CACHE")):
        return function(*case)
    call = Memory(Path(folder, _digest_of_the_code()), verbose=0).cache(_call, ignore=["function"])
    return call(f"{Path(function.__code__.co_filename).stem}.{function.__name__}", case, function)


def _call(name: str, case: tuple[Any, ...], function: Callable[..., Any]) -> Any:
    return function(*case)


@cache
def _digest_of_the_code() -> str:
    files = sorted(path for name in ("replay", "ulwe") for path in (ROOT / name).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:16]


def print_table(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, ready for the docs."""
    print(f"\n{title}\n")
    for line in chain([headers, ["---"] * len(headers)], rows):
        print(f"| {' | '.join(map(str, line))} |", flush=True)
