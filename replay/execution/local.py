"""Running independent tasks on this machine."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, TypeVar

from replay.policies.named import NamedPolicy
from replay.utils.errors import InputError

Task = TypeVar("Task")
TaskResult = TypeVar("TaskResult")

_compute: Callable[[Any], Any]


def run_locally(
    compute: Callable[[Task], TaskResult],
    tasks: Sequence[Task],
    policies: Sequence[NamedPolicy],
    jobs: int,
) -> Generator[tuple[Task, TaskResult], None, None]:
    """Yield each task with its result, in the order that they finish."""
    if all(named.compiled for named in policies):
        return _in_threads(compute, tasks, jobs)
    if jobs > 1 and all(named.portable for named in policies):
        return _in_processes(compute, tasks, jobs)
    return _in_threads(compute, tasks, 1)


def _in_threads(
    compute: Callable[[Task], TaskResult], tasks: Sequence[Task], jobs: int
) -> Generator[tuple[Task, TaskResult], None, None]:
    """Compiled policies release the GIL, and threads share the log and start at once."""
    if jobs == 1:
        yield from ((task, compute(task)) for task in tasks)
        return
    pool = ThreadPoolExecutor(jobs)
    try:
        futures = {pool.submit(compute, task): task for task in tasks}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _in_processes(
    compute: Callable[[Task], TaskResult], tasks: Sequence[Task], jobs: int
) -> Generator[tuple[Task, TaskResult], None, None]:
    """For work that holds the GIL. ``compute`` reaches each process once."""
    from joblib.externals import loky

    one_thread = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    # Only this process holds the writing end, so the pipe closes when it ends, however it ends.
    lifeline, writing_end = Pipe(duplex=False)
    pool = loky.ProcessPoolExecutor(
        jobs, initializer=_receive, initargs=[compute, lifeline], env=one_thread
    )
    finished = False
    try:
        futures = {pool.submit(_call, task): task for task in tasks}
        for future in as_completed(futures):
            yield futures[future], future.result()
        finished = True
    except loky.BrokenProcessPool as error:
        raise InputError(
            "A worker process died, from a crash in a plug-in or for lack of memory. "
            "Run again with --jobs 1."
        ) from error
    finally:
        pool.shutdown(kill_workers=not finished)
        lifeline.close()
        writing_end.close()


def _receive(compute: Callable[[Any], Any], lifeline: Connection) -> None:
    global _compute
    _compute = compute
    sys.stdout = sys.stderr  # a plug-in's prints must stay out of the results
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its workers
    threading.Thread(target=_leave_with_parent, args=[lifeline], daemon=True).start()


def _leave_with_parent(lifeline: Connection) -> None:
    """Nothing is ever sent down ``lifeline``, so it becomes ready only by being closed."""
    wait([lifeline])
    os._exit(1)


def _call(task: Any) -> Any:
    return _compute(task)
