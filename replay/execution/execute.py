"""Choosing where a study's tasks run, and keeping what has finished."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from replay.engine.totals import RunTotals
from replay.estimate.results.replicating import Compute
from replay.estimate.study import Study, Task
from replay.execution.checkpoints import Checkpoints
from replay.execution.local import Pool, local_pool
from replay.utils.phrases import counted, duration
from replay.utils.progress import Progress

# A quick evaluation is not worth saving.
_SAVE_AFTER_SECONDS = 2.0
# On fewer steps, planning in Python is most of a run, and threads would only queue for the GIL.
_THREADS_FROM = 50_000


@dataclass(frozen=True)
class Workers:
    """Tasks run on the Dask ``scheduler``, or else here in so many ``jobs``."""

    jobs: int = 1
    scheduler: str | None = None


@contextmanager
def executing(
    study: Study, workers: Workers, folder: Path, progress: Progress
) -> Iterator[Compute]:
    """Finished tasks wait in ``folder`` until the block has ended well."""
    checkpoints = Checkpoints(folder, study)
    saved = checkpoints.load()
    if saved:
        progress.say(f"Resuming: {counted(_runs_in(list(saved)), 'run')} had finished.")
    unsaved: dict[Task, list[RunTotals]] = {}
    started = time.monotonic()

    def compute(tasks: Sequence[Task], later: int) -> list[list[RunTotals]]:
        results = {task: saved.pop(task) for task in tasks if task in saved}
        pending = [task for task in tasks if task not in results]
        bar.expect(_runs_in(pending) + later)
        for task, runs in pool(pending):
            results[task] = unsaved[task] = runs
            while unsaved and time.monotonic() - started > _SAVE_AFTER_SECONDS:
                checkpoints.save(*unsaved.popitem())
            bar.advance(len(runs))
        return [results[task] for task in tasks]

    with progress.bar("Replaying") as bar, _pool(study, workers, progress.shown) as pool:
        yield compute
    checkpoints.clear()


def _runs_in(tasks: Sequence[Task]) -> int:
    return sum(len(task.cases) for task in tasks)


def _pool(study: Study, workers: Workers, shown: bool) -> AbstractContextManager[Pool]:
    if workers.scheduler is not None:
        from replay.execution.cluster import cluster_pool

        return cluster_pool(study, workers.scheduler)
    policies, jobs = [case.policy for case in study.cases], workers.jobs
    compute: Callable[[Task], list[RunTotals]] = study.compute
    if all(each.compiled for each in policies):
        jobs = jobs if study.replayer.tape.steps >= _THREADS_FROM else 1
    elif shown:
        compute = partial(_first_ones_timed, study)
    return local_pool(compute, policies, jobs)


def _first_ones_timed(study: Study, task: Task) -> list[RunTotals]:
    """It may run in a worker process, which shares this one's stderr."""

    def foresee(name: str, seconds: float) -> None:
        Progress(True).say(
            f"{name} needs about {duration(seconds)} for each of its runs. To make fewer, stop "
            "with Ctrl-C and pass a low --replicates."
        )

    if (task.kind, task.number) == ("plain", 0):
        study = replace(study, replayer=replace(study.replayer, if_slow=foresee))
    return study.compute(task)
