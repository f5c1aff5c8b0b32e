"""How many jobs to run, and putting a second core to use while a first command loads its log."""

import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any


def jobs_or_cores(jobs: int | None) -> int:
    if jobs is not None:
        return jobs
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def has_compiled_before() -> bool:
    """It looks where ``ulwe`` keeps its kernels, without the wait for importing that."""
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return any(Path(os.path.expanduser(root), "ulwe-replay").glob("replay_*.kernel"))  # noqa: PTH111


@contextmanager
def compiling_ahead(policies: Any, spare_core: bool) -> Iterator[None]:
    """Another process compiles the kernels for the bundled ``policies`` into the cache.
    Nothing depends on it: what it has not begun when this one needs it is compiled here."""
    if not (spare_core and sys.executable) or has_compiled_before():
        yield
        return
    line = [sys.executable, "-P", "-m", "replay.execution.warm_up", *_names_in(policies)]
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    silent = subprocess.DEVNULL
    with subprocess.Popen(
        line, stdin=silent, stdout=silent, stderr=silent, env=settings
    ) as process:
        try:
            yield
        finally:
            process.kill()


def _names_in(policies: Any) -> list[str]:
    if isinstance(policies, Mapping):
        policies = list(policies.values())
    listed = policies if isinstance(policies, list | tuple) else [policies]
    names = (each.partition(":")[0].rpartition("=")[2] for each in listed if isinstance(each, str))
    return [name for name in names if name.isprintable()]
