"""Finished replicates on disk, so that an interrupted evaluation can resume."""

import hashlib
import shutil
import zipfile
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from replay.engine.totals import RunTotals
from replay.estimate.study import Study, Task
from replay.utils.files import replacing

_HEADER_BYTES = 10_000_000


class Checkpoints:
    """A folder named after everything that a study's results depend on and that can be read."""

    def __init__(self, root: Path, study: Study):
        self._study = study
        digest = hashlib.sha256(repr((study.seed, study.estimator, study.model)).encode())
        arrays: list[Any] = [study.evidence.totals, study.traffic.arrived, study.traffic.reach]
        arrays += [study.traffic.logged, study.evidence.further]
        arrays += [*(study.replayer.updates or [])]
        for problem in study.problems:
            arrays += [problem.revenue, problem.capacity, problem.arrivals, problem.impressions]
            arrays += [problem.offer_cost, problem.click_cost, problem.rewards, problem.further]
            digest.update(repr((problem.limits, problem.caps, problem.default)).encode())
            arrays += [] if problem.candidates is None else [problem.candidates]
        for array in chain(arrays, (chunk.segment for chunk in study.replayer.tape.chunks())):
            digest.update(array.tobytes())
        for named, index in study.cases:
            digest.update(repr((named.name, named.version, index)).encode())
        self._folder = root / digest.hexdigest()[:24]

    def load(self) -> dict[Task, list[RunTotals]]:
        """The saved results, if each case's last run comes out the same when it is made again.

        A plug-in can depend on files that the folder's name knows nothing of.
        """
        results = dict(filter(None, map(_read, sorted(self._folder.glob("*.npz")))))
        last = {case: task for task in results for case in task.cases}
        for task in dict.fromkeys(last.values()):
            again, before = _flattened(self._study.compute(task)), _flattened(results[task])
            if not all(np.array_equal(array, before[name]) for name, array in again.items()):
                self.clear()
                return {}
        return results

    def save(self, task: Task, runs: list[RunTotals]) -> None:
        name = f"{task.kind}-{task.number}-{task.cases[0]}.npz"
        with replacing(self._folder / name) as path, path.open("wb") as file:
            # As one structured array: an archive's members each take long to write.
            arrays = _flattened(runs)
            layout = [(name, each.dtype, each.shape) for name, each in arrays.items()]
            np.savez(file, runs=np.array(tuple(arrays.values()), layout), **task._asdict())

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)


def _read(path: Path) -> tuple[Task, list[RunTotals]] | None:
    try:
        with np.load(path, max_header_size=_HEADER_BYTES) as archive:
            kind, number, cases, block = (archive[name].tolist() for name in Task._fields)
            saved = archive["runs"]
        runs = [_rebuilt(RunTotals, saved, str(place)) for place in range(len(cases))]
        return Task(kind, number, tuple(cases), block), runs
    except (OSError, KeyError, ValueError, EOFError, zipfile.BadZipFile):
        return None  # it is computed again


def _flattened(runs: list[RunTotals]) -> dict[str, np.ndarray]:
    return dict(chain.from_iterable(_arrays_in(run, str(k)) for k, run in enumerate(runs)))


def _arrays_in(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    if not is_dataclass(value):
        yield name, value
        return
    for field in fields(value):
        yield from _arrays_in(getattr(value, field.name), f"{name}.{field.name}")


def _rebuilt(kind: Any, saved: Any, name: str) -> Any:
    if kind is np.ndarray:
        return saved[name].copy()
    return kind(*(_rebuilt(each.type, saved, f"{name}.{each.name}") for each in fields(kind)))
