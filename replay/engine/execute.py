"""Choosing where a study's tasks run, and keeping what has finished."""

import time
from collections.abc import Generator
from contextlib import closing
from pathlib import Path

from replay.engine import loop
from replay.engine.checkpoints import Checkpoints
from replay.engine.local import run_locally
from replay.engine.study import Result, Study, Task
from replay.progress import Progress

# A quick evaluation is not worth saving.
_SAVE_AFTER_SECONDS = 2.0
# On fewer steps, planning in Python is most of a run, and threads would only queue for the GIL.
_THREADS_FROM = 50_000


def execute(
    study: Study, jobs: int, scheduler: str | None, folder: Path, progress: Progress
) -> dict[Task, Result]:
    """Every task's result, in the study's order. Finished ones wait in ``folder`` meanwhile."""
    checkpoints = Checkpoints(folder, study)
    with progress.announcing_compilation(loop.replay_chunk):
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
) -> Generator[tuple[Task, Result], None, None]:
    if scheduler is not None:
        from replay.engine.cluster import on_cluster

        return on_cluster(study, tasks, scheduler)
    contenders = [arm.contender for arm in study.arms]
    if study.replayer.tape.steps < _THREADS_FROM and all(each.compiled for each in contenders):
        jobs = 1
    return run_locally(study.compute, tasks, contenders, jobs)
