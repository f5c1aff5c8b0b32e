"""Rows where a resource could be offered, though the log says nothing of it."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np


class Stretch(NamedTuple):
    """The log is silent on a resource in the rows from ``start`` up to ``stop``. If the stretch
    ``opens`` it, it may be offered also where the log says that it was not eligible."""

    resource: int
    start: int
    stop: int
    opens: bool


class Silence:
    """Turns the log's patterns of eligibility, shape (patterns, n), into a tape's. The resources
    that are ``always`` open can be offered on every row, and so can those that ``ran_out`` in a
    pattern."""

    def __init__(
        self,
        eligibility: np.ndarray,
        stretches: Sequence[Stretch],
        always: Collection[int],
        ran_out: np.ndarray | None = None,
    ):
        self._logged, size = eligibility, eligibility.shape[1]
        self._ran_out = np.zeros(eligibility.shape, bool) if ran_out is None else ran_out
        self._always = np.isin(np.arange(size), list(always))
        self._cuts = np.unique([0, *(row for each in stretches for row in each[1:3])])
        # Between two cuts: the resources on which the log is silent, and those that are opened.
        states = np.zeros((len(self._cuts), 2, size), bool)
        for resource, start, stop, opens in stretches:
            within = slice(*self._cuts.searchsorted([start, stop]))
            states[within, 0, resource] = True
            states[within, 1, resource] |= opens
        self._states, state = np.unique(states, axis=0, return_inverse=True)
        self._state = state.ravel()
        self._numbers: dict[int, int] = {}

    def patterns(self, first: int, count: int, logged: np.ndarray | None) -> np.ndarray:
        """The patterns of ``count`` rows from ``first`` on, whose ``logged`` ones these are."""
        state = self._state[self._cuts.searchsorted(first + np.arange(count), "right") - 1]
        keys = state * len(self._logged) + (0 if logged is None else logged)
        distinct, place = np.unique(keys, return_inverse=True)
        numbers = [self._numbers.setdefault(key, len(self._numbers)) for key in distinct.tolist()]
        return np.array(numbers)[place]

    def tables(self) -> tuple[np.ndarray, np.ndarray]:
        """For each pattern so far: what may be offered, and on which of that the log is silent."""
        state, pattern = np.divmod(list(self._numbers), len(self._logged))
        logged, (silent, opened) = self._logged[pattern], self._states[state].swapaxes(0, 1)
        eligibility = logged | opened | self._always | self._ran_out[pattern]
        return eligibility, eligibility & (silent | ~logged)
