"""A second process that is started before the log is read.

Importing, loading and fitting keep one core busy. Meanwhile the helper compiles the kernels on
another, and it then takes a share of the tasks, free of this process's GIL. Nothing depends on it:
what it fails to do is done here.
"""

import os
import pickle
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from replay.utils.errors import require_whole

_PROGRAM = (
    "import gc; gc.set_threshold(100_000); from replay.execution.warm_up import serve; serve()"
)


def jobs_or_cores(jobs: int | None) -> int:
    if jobs is not None:
        require_whole("--jobs", jobs, 1, 1024)
        return jobs
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Helper:
    """The helper process. It is killed when this object is collected."""

    def __init__(self, policies: list[str]):
        settings = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, *policies],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | settings,
        )
        self._end, self._idle = weakref.finalize(self, _end, self._process), threading.Lock()

    @classmethod
    def if_early(cls, policies: Any) -> "Helper | None":
        """Once the engine is imported, there is too little else to do while a helper starts."""
        if "replay.engine.loop" in sys.modules:
            return None
        named = policies.values() if isinstance(policies, dict) else policies
        named = named if isinstance(policies, dict | list | tuple) else [policies]
        try:
            return cls([each.partition(":")[0] for each in named if isinstance(each, str)])
        except (OSError, ValueError):
            return None

    def sharing(self, compute: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """``compute`` for several threads, of which one at a time leaves its task to the helper."""
        unsent = [compute]

        def shared(task: Any) -> Any:
            if self._end.alive and self._idle.acquire(blocking=False):
                try:
                    for message in [*unsent, task]:
                        pickle.dump(message, self._process.stdin)
                    unsent.clear()
                    self._process.stdin.flush()
                    return pickle.load(self._process.stdout)
                except Exception:  # a fault of the task's own comes again below
                    self._end()
                finally:
                    self._idle.release()
            return compute(task)

        return shared


def _end(process: Any) -> None:
    process.kill()
    with suppress(OSError), process:  # closes the pipes
        pass
