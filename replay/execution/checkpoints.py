"""Finished replicates on disk, so that an interrupted evaluation can resume."""

import hashlib
import shutil
import zipfile
from dataclasses import fields
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from replay.engine.totals import RunTotals
from replay.estimate.benchmark.by_type import Bracket
from replay.estimate.resampling import Task
from replay.estimate.study import Study, TaskResult
from replay.utils.files import replacing

_HEADER_BYTES = 10_000_000
_PARTS: dict[str, Any] = {"runs": RunTotals, "brackets": Bracket, "twins": RunTotals}


class Checkpoints:
    """A folder named after everything that a study's results depend on and that can be read."""

    def __init__(self, root: Path, study: Study):
        self._study = study
        digest = hashlib.sha256(repr((study.seed, study.estimator, study.model)).encode())
        arrays: list[Any] = [study.evidence.totals, study.traffic.arrived, study.traffic.reach]
        arrays += [study.traffic.logged]
        arrays += [*(study.replayer.updates or [])]
        for problem in study.problems:
            arrays += [problem.revenue, problem.capacity, problem.arrivals, problem.impressions]
            arrays += [problem.offer_cost, problem.click_cost, problem.rewards, problem.tariff.paid]
            digest.update(repr((problem.limits, problem.caps, problem.default)).encode())
            arrays += [] if problem.candidates is None else [problem.candidates]
        for array in chain(arrays, (chunk.segment for chunk in study.replayer.tape.chunks())):
            digest.update(array.tobytes())
        for named, index in study.cases:
            digest.update(repr((named.name, named.version, index)).encode())
        self._folder = root / digest.hexdigest()[:24]

    def load(self) -> dict[Task, TaskResult]:
        """The saved results, if one of them comes out the same when it is computed again.

        A plug-in can depend on files that the folder's name knows nothing of.
        """
        saved = {task: self._read(task) for task in self._study.tasks}
        results = {task: result for task, result in saved.items() if result is not None}
        if results:
            task = max(results)
            again, before = _flatten(self._study.compute(task)), _flatten(results[task])
            if all(np.array_equal(array, before[name]) for name, array in again.items()):
                return results
        self.clear()
        return {}

    def save(self, task: Task, result: TaskResult) -> None:
        with replacing(self._path(task)) as path, path.open("wb") as file:
            # As one structured array: an archive's members each take long to write.
            arrays = _flatten(result)
            layout = [(name, each.dtype, each.shape) for name, each in arrays.items()]
            np.savez(file, result=np.array(tuple(arrays.values()), layout))

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _path(self, task: Task) -> Path:
        return (
            self._folder
            / f"{'replicate' if task.resampled else 'plain'}-{'-'.join(map(str, task[1:]))}.npz"
        )

    def _read(self, task: Task) -> TaskResult | None:
        try:
            with np.load(self._path(task), max_header_size=_HEADER_BYTES) as archive:
                saved = archive["result"]
            return TaskResult(**{part: _unflatten(saved, part) for part in _PARTS})
        except (OSError, KeyError, ValueError, EOFError, zipfile.BadZipFile):
            return None  # it is computed again


def _flatten(result: TaskResult) -> dict[str, np.ndarray]:
    arrays = {}
    for part, items in vars(result).items():
        arrays[part] = np.array(len(items))
        for index, item in enumerate(items):
            arrays |= {f"{part}.{index}.{name}": v for name, v in vars(item).items()}
    return arrays


def _unflatten(saved: Any, part: str) -> list[Any]:
    kind = _PARTS[part]
    return [
        kind(*(saved[f"{part}.{index}.{field.name}"].copy() for field in fields(kind)))
        for index in range(int(saved[part]))
    ]
