"""Rows where a resource could be offered, though the log says nothing of it."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from replay.logs.lists import Lists


class Stretch(NamedTuple):
    """The log is silent on a resource in the rows from ``start`` up to ``stop``. If the stretch
    ``opens`` it, it may be offered also where the log says that it was not eligible."""

    resource: int
    start: int
    stop: int
    opens: bool


class Silence:
    """Turns the log's lists into a tape's. The resources that are ``always`` open can be offered on
    every row."""

    def __init__(self, logged: Lists, stretches: Sequence[Stretch], always: Collection[int]):
        self._logged, self._always = logged, sorted(always)
        self._changing = np.unique([each.resource for each in stretches]).astype(int)
        self._cuts = np.unique([0, *(row for each in stretches for row in (each.start, each.stop))])
        # Between two cuts: whether the log is silent on each of those resources, and whether it is
        # opened.
        states = np.zeros((len(self._cuts), 2, len(self._changing)), bool)
        for resource, start, stop, opens in stretches:
            within = slice(*self._cuts.searchsorted([start, stop]))
            states[within, 0, self._changing == resource] = True
            states[within, 1, self._changing == resource] |= opens
        self._states, self._state = states, np.zeros(1, int)
        if stretches:
            self._states, state = np.unique(states, axis=0, return_inverse=True)
            self._state = state.ravel()
        self._numbers: dict[int, int] = {}

    def patterns(self, first: int, count: int, logged: np.ndarray | None) -> np.ndarray:
        """The patterns of ``count`` rows from ``first`` on, whose ``logged`` ones these are."""
        logged = np.zeros(count, int) if logged is None else logged
        if not len(self._changing):
            return logged
        state = self._state[self._cuts.searchsorted(first + np.arange(count), "right") - 1]
        distinct, place = np.unique(state * len(self._logged) + logged, return_inverse=True)
        numbers = [self._numbers.setdefault(key, len(self._numbers)) for key in distinct.tolist()]
        return np.array(numbers)[place]

    def lists(self) -> Lists:
        """Of each pattern so far."""
        lists = self._logged
        if len(self._changing):
            state, pattern = np.divmod(list(self._numbers), len(self._logged))
            silent, opened = self._states[state].swapaxes(0, 1)
            lists = lists.take(pattern)
            lists = lists.with_silent(opened.nonzero()[0], self._changing[opened.nonzero()[1]])
            entries = lists.find(silent.nonzero()[0], self._changing[silent.nonzero()[1]])
            marks = lists.silent.copy()
            marks[entries[entries >= 0]] = True
            lists = replace(lists, silent=marks)
        every = np.arange(len(lists))
        for resource in self._always:
            lists = lists.with_silent(every, np.full(len(every), resource))
        return lists
