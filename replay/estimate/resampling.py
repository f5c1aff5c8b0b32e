"""Resampling: the bootstrap's tasks and weights, and the folds for cross-fitting.

The unit that is resampled is the user where the log has users, and otherwise the row. Its weight
and its fold depend on a key and its number alone, so chunks and jobs change nothing.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from replay.engine.random_numbers import scramble
from replay.engine.tape import Chunk, Tape
from ulwe.jit import kernel

FOLDS = 5
# The estimate averages over the policy's own randomness with one plain run per this many
# replicates.
_REPLICATES_PER_PLAIN_RUN = 5
_CUMULATIVE = np.cumsum([math.exp(-1) / math.factorial(count) for count in range(12)])
_POISSON = _CUMULATIVE.searchsorted((np.arange(4096) + 0.5) / 4096).astype(np.uint8)


class Task(NamedTuple):
    """A bootstrap replicate if ``resampled``, and otherwise a run on the log as it is.

    A run with a ``fold`` is credited on that fold alone. If it is ``blind``, it is also taught by a
    model that never saw the fold.
    """

    resampled: bool
    number: int
    fold: int = -1
    blind: bool = False


def tasks_for(replicates: int, plain: int | None = None, by_fold: bool = False) -> list[Task]:
    plain = plain or max(replicates // _REPLICATES_PER_PLAIN_RUN, 1)
    tasks = [Task(False, k) for k in range(plain)] + [Task(True, k) for k in range(replicates)]
    folds = range(FOLDS if by_fold else 0)
    return tasks + [Task(False, k + 1, k, blind) for k in folds for blind in (False, True)]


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
        return cls(bootstrap_key * task.resampled, teaching_key, policy_seed, rng)

    def copies(self, chunk: Chunk) -> np.ndarray:
        """Each step's bootstrap weight."""
        weights = np.empty(len(chunk.type), np.uint8)
        _fill_copies(chunk, self.bootstrap_key, weights)
        return weights


def fold_key(seed: int) -> int:
    return int(np.random.default_rng([seed, 2]).integers(1, 2**63))


def folds_of(tape: Tape, steps: np.ndarray, key: int) -> np.ndarray:
    units = next((tape.column(k)[steps] for k in ("user", "row") if k in tape.columns), steps)
    folds = np.empty(len(steps), np.uint8)
    _fill_folds(units.astype(np.int64), key, folds)
    return folds


def one_fold(tape: Tape, key: int, fold: int, chunk: Chunk) -> np.ndarray:
    """Weights under which one fold speaks for all."""
    steps = chunk.start + np.arange(len(chunk.type))
    return np.uint8(FOLDS) * (folds_of(tape, steps, key) == fold)


@kernel
def unit_of(chunk: Chunk, index: int) -> int:
    if len(chunk.user):
        return np.int64(chunk.user[index])  # type: ignore[return-value]
    return chunk.row[index] if len(chunk.row) else chunk.start + index


@kernel
def copies(key: int, unit: int) -> int:
    """A Poisson(1) bootstrap weight, or 1 under the key 0."""
    return 1 if key == 0 else int(_POISSON[scramble(key, unit) >> np.uint64(52)])


@kernel
def fold_of(key: int, unit: int) -> np.uint64:
    return ((scramble(key, unit) >> np.uint64(32)) * np.uint64(FOLDS)) >> np.uint64(32)


@kernel
def _fill_copies(chunk: Chunk, key: int, weights: np.ndarray) -> None:
    for index in range(len(weights)):
        weights[index] = copies(key, unit_of(chunk, index))


@kernel
def _fill_folds(units: np.ndarray, key: int, folds: np.ndarray) -> None:
    for index in range(len(units)):
        folds[index] = fold_of(key, units[index])
