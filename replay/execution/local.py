"""Running independent tasks on this machine, through joblib."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from functools import partial
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any

from joblib import Parallel, delayed, parallel_config

from replay.policies.named import NamedPolicy
from replay.utils.errors import InputError

#: Yields each of some tasks with its result, in the order that they finish.
Pool = Callable[[Sequence[Any]], Iterator[tuple[Any, Any]]]

_compute: Callable[[Any], Any]


@contextmanager
def local_pool(
    compute: Callable[[Any], Any], policies: Sequence[NamedPolicy], jobs: int
) -> Iterator[Pool]:
    """Compiled policies release the GIL, so threads serve them, share the log and start at once.
    Others need processes, each of which gets ``compute`` once."""
    compiled = all(named.compiled for named in policies)
    if not compiled and not all(named.portable for named in policies):
        jobs = 1
    with ExitStack() as stack:
        work = partial(_with_task, compute)
        settings: dict[str, Any] = {"backend": "threading"}
        if jobs > 1 and not compiled:
            # Only this process has the writing end, so the pipe closes however the process ends.
            lifeline, _ = map(stack.enter_context, Pipe(duplex=False))
            settings = {"backend": "loky", "inner_max_num_threads": 1}
            settings |= {"initializer": _receive, "initargs": (compute, lifeline)}
            work = partial(_with_task, _compute_in_worker)
        with parallel_config(**settings):
            parallel = Parallel(jobs, return_as="generator_unordered", batch_size=1)
        stack.enter_context(parallel)
        try:
            yield lambda tasks: parallel(delayed(work)(task) for task in tasks)
        except BrokenProcessPool as error:
            raise InputError(
                "A worker process died, from a crash in a plug-in or for lack of memory. "
                "Run again with --jobs 1."
            ) from error


def _with_task(compute: Callable[[Any], Any], task: Any) -> tuple[Any, Any]:
    return task, compute(task)


def _receive(compute: Callable[[Any], Any], lifeline: Connection) -> None:
    global _compute
    _compute = compute
    sys.stdout = sys.stderr  # a plug-in's prints must stay out of the results
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its workers
    threading.Thread(target=_leave_with_parent, args=[lifeline], daemon=True).start()


def _leave_with_parent(lifeline: Connection) -> None:
    """Nothing is ever sent down ``lifeline``, so it becomes ready only by being closed."""
    wait([lifeline])
    os._exit(0)


def _compute_in_worker(task: Any) -> Any:
    return _compute(task)
