"""Choosing where a study's tasks run, and keeping what has finished."""

import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from replay.engine.tape import CHUNK_STEPS
from replay.estimate.resampling import Task
from replay.estimate.study import Study, TaskResult
from replay.execution.checkpoints import Checkpoints
from replay.execution.helper import Helper
from replay.execution.local import run_locally
from replay.utils.phrases import duration
from replay.utils.progress import Progress

# A quick evaluation is not worth saving.
_SAVE_AFTER_SECONDS = 2.0
# On fewer steps, planning in Python is most of a run, and threads would only queue for the GIL.
_THREADS_FROM = 50_000


@dataclass(frozen=True)
class Workers:
    """Tasks run on the Dask ``scheduler``, or else here in ``jobs``, the ``helper`` among them."""

    jobs: int = 1
    scheduler: str | None = None
    helper: Helper | None = None


def execute(
    study: Study, workers: Workers, folder: Path, progress: Progress
) -> dict[Task, TaskResult]:
    """Every task's result, in the study's order. Finished ones wait in ``folder`` meanwhile."""
    checkpoints = Checkpoints(folder, study)
    results = checkpoints.load()
    if results:
        progress.say(f"Resuming: {len(results)} of {len(study.tasks)} runs were finished.")
    pending = [task for task in study.tasks if task not in results]
    unsaved, started = [], time.monotonic()
    with (
        progress.bar("Replaying", len(study.tasks), len(results)) as advance,
        closing(_dispatch(study, pending, workers, progress.shown)) as finished,
    ):
        for task, result in finished:
            results[task] = result
            unsaved.append(task)
            while unsaved and time.monotonic() - started > _SAVE_AFTER_SECONDS:
                checkpoints.save(unsaved[-1], results[unsaved.pop()])
            advance()
    checkpoints.clear()
    return {task: results[task] for task in study.tasks}


def _dispatch(
    study: Study, tasks: list[Task], workers: Workers, shown: bool
) -> Generator[tuple[Task, TaskResult], None, None]:
    if workers.scheduler is not None:
        from replay.execution.cluster import on_cluster

        return on_cluster(study, tasks, workers.scheduler)
    policies, jobs = [case.policy for case in study.cases], workers.jobs
    steps = study.replayer.tape.steps
    compute: Callable[[Task], TaskResult] = study.compute
    if not all(each.compiled for each in policies):
        if shown:
            rounds = -(-len(tasks) // (jobs if all(each.portable for each in policies) else 1))
            compute = partial(_first_one_timed, study, tasks[:1], rounds)
    elif workers.helper and steps <= CHUNK_STEPS and len(study.steady) < len(policies):
        compute = workers.helper.sharing(compute)
        jobs = jobs if steps >= _THREADS_FROM else 2
    elif steps < _THREADS_FROM:
        jobs = 1
    return run_locally(compute, tasks, policies, jobs)


def _first_one_timed(study: Study, first: list[Task], rounds: int, task: Task) -> TaskResult:
    """It may run in a worker process, which shares this one's stderr."""

    def foresee(name: str, seconds: float) -> None:
        Progress(True).say(
            f"{name} needs about {duration(seconds)} for one run, so there are some "
            f"{duration(seconds * rounds)} left. To wait less, stop with Ctrl-C and lower "
            "--replicates."
        )

    if task in first:
        study = replace(study, replayer=replace(study.replayer, if_slow=foresee))
    return study.compute(task)
