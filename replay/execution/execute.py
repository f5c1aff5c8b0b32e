"""Choosing where a study's tasks run, and keeping what has finished."""

import time
from collections.abc import Generator
from contextlib import closing
from pathlib import Path

from replay.estimate.resampling import Task
from replay.estimate.study import Study, TaskResult
from replay.execution.checkpoints import Checkpoints
from replay.execution.local import run_locally
from replay.utils.progress import Progress

# A quick evaluation is not worth saving.
_SAVE_AFTER_SECONDS = 2.0
# On fewer steps, planning in Python is most of a run, and threads would only queue for the GIL.
_THREADS_FROM = 50_000


def execute(
    study: Study, jobs: int, scheduler: str | None, folder: Path, progress: Progress
) -> dict[Task, TaskResult]:
    """Every task's result, in the study's order. Finished ones wait in ``folder`` meanwhile."""
    checkpoints = Checkpoints(folder, study)
    with progress.announcing_compilation():
        results = checkpoints.load()
        if results:
            progress.say(f"Resuming: {len(results)} of {len(study.tasks)} runs were finished.")
        pending = [task for task in study.tasks if task not in results]
        unsaved, started = [], time.monotonic()
        with (
            progress.bar("Replaying", len(study.tasks), len(results)) as advance,
            closing(_dispatch(study, pending, jobs, scheduler)) as finished,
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
    study: Study, tasks: list[Task], jobs: int, scheduler: str | None
) -> Generator[tuple[Task, TaskResult], None, None]:
    if scheduler is not None:
        from replay.execution.cluster import on_cluster

        return on_cluster(study, tasks, scheduler)
    policies = [case.policy for case in study.cases]
    if study.replayer.tape.steps < _THREADS_FROM and all(each.compiled for each in policies):
        jobs = 1
    return run_locally(study.compute, tasks, policies, jobs)
