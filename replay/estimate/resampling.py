"""Resampling: the bootstrap's tasks and weights, and the folds for cross-fitting.

What is resampled is the unit where the log has units, and otherwise the row. Its weight and its
fold depend on a key and its number alone, so chunks and jobs change nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from replay.engine.random_numbers import scramble
from replay.engine.tape import Chunk, Tape
from ulwe._kernels import Record, entry

FOLDS = 5
#: In place of a fold: the outcome model's rival.
RIVAL = FOLDS
_RIVAL_RUNS = 4
#: For this many replicates there is one run on the log as it is, to average the policy's luck,
#: and one twin, to measure it: a replicate that is run again with another seed.
REPLICATES_PER_RUN = 5
_CUMULATIVE = np.cumsum([math.exp(-1) / math.factorial(count) for count in range(12)])
_POISSON = _CUMULATIVE.searchsorted((np.arange(4096) + 0.5) / 4096).astype(np.uint8)
_CHOICES = {"copies": _POISSON, "folds": np.arange(FOLDS, dtype=np.uint8)}


class Task(NamedTuple):
    """A bootstrap replicate if ``resampled``, and otherwise a run on the log as it is.

    A run with a ``fold`` is credited on that fold alone. If it is ``blind``, it is also taught by a
    model that never saw the fold. A RIVAL run is taught and credited by that model, on all rows.
    """

    resampled: bool
    number: int
    fold: int = -1
    blind: bool = False

    @property
    def has_twin(self) -> bool:
        return self.resampled and self.number % REPLICATES_PER_RUN == 0


def tasks_for(
    replicates: int, plain: int | None = None, teachers: Sequence[int] = ()
) -> list[Task]:
    plain = plain or max(replicates // REPLICATES_PER_RUN, 1)
    tasks = [Task(False, k) for k in range(plain)] + [Task(True, k) for k in range(replicates)]
    for fold in teachers:
        if fold == RIVAL:
            tasks += [Task(False, k, RIVAL) for k in range(min(plain, _RIVAL_RUNS))]
        else:
            tasks += [Task(False, fold + 1, fold, blind) for blind in (False, True)]
    return tasks


@dataclass(frozen=True)
class Randomness:
    """A task's randomness. A ``bootstrap_key`` of 0 stands for the log as it is."""

    bootstrap_key: int
    teaching_key: int
    policy_seed: int
    rng: np.random.Generator

    @classmethod
    def of(cls, seed: int, task: Task) -> "Randomness":
        rng = np.random.default_rng([seed, int(task.resampled), task.number])
        bootstrap_key, teaching_key, policy_seed = rng.integers(1, 2**63, 3).tolist()
        return cls(bootstrap_key if task.resampled else 0, teaching_key, policy_seed, rng)

    def copies(self, chunk: Chunk) -> np.ndarray:
        return copies_of(units_of(chunk), self.bootstrap_key)


def fold_key(seed: int) -> int:
    return int(np.random.default_rng([seed, 2]).integers(1, 2**63))


class Units(Record):
    """The numbers of ``count`` units: those ``listed``, or else those from ``first`` on."""

    listed: np.ndarray
    first: int
    count: int


def units_of(chunk: Chunk) -> Units:
    listed = chunk.unit if len(chunk.unit) else chunk.row
    return Units(listed.astype(np.int64, copy=False), chunk.start, len(chunk.type))


def units_at(tape: Tape, steps: np.ndarray) -> Units:
    listed = next((tape.column(k)[steps] for k in ("unit", "row") if k in tape.columns), steps)
    return Units(listed.astype(np.int64), 0, len(steps))


def copies_of(units: Units, key: int) -> np.ndarray:
    """Poisson(1) bootstrap weights, or 1 under the key 0."""
    return _drawn(units, key, "copies") if key else np.ones(units.count, np.uint8)


def folds_of(units: Units, key: int) -> np.ndarray:
    return _drawn(units, key, "folds")


def one_fold(key: int, fold: int, chunk: Chunk) -> np.ndarray:
    """Weights under which one fold speaks for all."""
    return np.where(folds_of(units_of(chunk), key) == fold, FOLDS, 0).astype(np.uint8)


def _drawn(units: Units, key: int, what: str) -> np.ndarray:
    if len(units.listed):
        return _draw_afresh(units, key, what)
    return _drawn_in_order(units.first, units.count, key, what)


@lru_cache(maxsize=8)
def _drawn_in_order(first: int, count: int, key: int, what: str) -> np.ndarray:
    """A replicate asks for the same chunk's weights for the table and for each policy, which
    only read them."""
    return _draw_afresh(Units(np.zeros(0, np.int64), first, count), key, what)


def _draw_afresh(units: Units, key: int, what: str) -> np.ndarray:
    drawn = np.zeros(units.count, np.uint8)
    _draw(units, key, _CHOICES[what], drawn)
    return drawn


@entry
def _draw(units: Units, key: int, choices: np.ndarray, drawn: np.ndarray) -> None:
    listed, first, half, size = units.listed, units.first, np.uint64(32), np.uint64(len(choices))
    for index in range(len(drawn)):
        bits = scramble(key, listed[index] if len(listed) else first + index)
        drawn[np.uint64(index)] = choices[((bits >> half) * size) >> half]
