"""Caps in the benchmark's LP.

A constraint for each user or page would make the LP too large. So keys with about as many arrivals,
and the same type at their last one, form a class that keeps the cap on average. That is exact where
all keys of a class have the same types, and otherwise gives a little too much.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from replay.engine.tape import CHUNK_STEPS, Tape
from ulwe import Problem

# A key's arrivals are told apart exactly up to 8, and then to within a third.
_BANDS = np.unique(np.append(np.arange(1, 9), 8 * 1.3 ** np.arange(80)).astype(np.int64))


class KeyClasses(NamedTuple):
    """For the ``caps`` that share a kind of key and a calendar: each step's class, and how many
    keys each class has for one arrival. A key counts anew in each period."""

    caps: list[int]
    of_step: np.ndarray
    keys_per_arrival: np.ndarray


def key_classes(tape: Tape, problem: Problem) -> list[KeyClasses]:
    alike: dict[tuple[str | None, tuple[int, ...]], list[int]] = {}
    for index, cap in enumerate(problem.caps):
        renewals = tuple(step for step in cap.renewals if step < tape.steps)
        alike.setdefault((cap.per, renewals), []).append(index)
    found = []
    for (per, renewals), caps in alike.items():
        pages = per == "page"
        keys = np.cumsum(tape.column("slot") == 0, dtype=np.int32) if pages else tape.column("user")
        least = min(problem.caps[index].capacity for index in caps)
        found.append(KeyClasses(caps, *_classes(keys, tape, renewals, least)))
    return found


def _classes(
    keys: np.ndarray, tape: Tape, renewals: tuple[int, ...], least_cap: float
) -> tuple[np.ndarray, np.ndarray]:
    """Class 0 has the keys that come too seldom to pass a cap."""
    size, types = int(keys.max()) + 1, tape.column("type")
    visits, last_type = np.zeros(size, np.int64), np.zeros(size, np.int64)
    of_step, sums = np.zeros(len(keys), np.uint16), np.zeros((2, 1 + len(_BANDS) * tape.types))
    for start, stop in pairwise([0, *renewals, len(keys)]):
        parts = [slice(k, min(k + CHUNK_STEPS, stop)) for k in range(start, stop, CHUNK_STEPS)]
        for part in parts:
            np.add.at(visits, keys[part], 1)
            last_type[keys[part]] = types[part]
        for part in parts:
            count = visits[keys[part]]
            own = 1 + _BANDS.searchsorted(count) * tape.types + last_type[keys[part]]
            of_step[part] = own = np.where(count > least_cap, own, 0)
            sums += [np.bincount(own, weight, sums.shape[1]) for weight in (1 / count, None)]
        for part in parts:
            visits[keys[part]] = 0
    return of_step, sums[0] / np.maximum(sums[1], 1)
