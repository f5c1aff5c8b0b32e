"""Lists of candidates: which resources each arrival, or each kind of arrival, could be offered."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Lists:
    """List k has the entries from ``first[k]`` up to ``first[k + 1]``, in rising order. An entry
    of an arrival's own list is a *pair*.

    Attributes:
        resource: Each entry's, as an index below ``size``.
        silent: Whether the log says nothing of it, as when production's budget for it had run out.
    """

    first: np.ndarray
    resource: np.ndarray
    silent: np.ndarray
    size: int

    @classmethod
    def of_lengths(
        cls, lengths: np.ndarray, resource: np.ndarray, size: int, silent: np.ndarray | None = None
    ) -> "Lists":
        first = np.zeros(len(lengths) + 1, np.int64)
        np.cumsum(lengths, out=first[1:])
        silent = np.zeros(len(resource), bool) if silent is None else silent
        return cls(first, np.ascontiguousarray(resource, np.int32), silent, size)

    @classmethod
    def of_entries(cls, owner: np.ndarray, resource: np.ndarray, count: int, size: int) -> "Lists":
        """So many lists, from entries in any order. A repeat counts once."""
        keys = owner.astype(np.int64)
        keys *= size
        keys += resource
        keys.sort()
        if (repeats := keys[1:] == keys[:-1]).any():
            keys = keys[np.append(True, ~repeats)]
        lengths = np.diff(keys.searchsorted(np.arange(count + 1) * size))
        return cls.of_lengths(lengths, np.remainder(keys, max(size, 1), out=keys), size)

    @classmethod
    def joined(cls, parts: Sequence["Lists"], size: int) -> "Lists":
        lengths, resource, silent = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("lengths", "resource", "silent")
        )
        return cls.of_lengths(lengths, resource, size, silent)

    @classmethod
    def of_all(cls, size: int, count: int = 1) -> "Lists":
        """So many lists, each of every resource."""
        every = np.tile(np.arange(size, dtype=np.int32), count)
        return cls.of_lengths(np.full(count, size), every, size)

    @classmethod
    def of_one(cls, resource: np.ndarray, size: int) -> "Lists":
        """A list for each of these."""
        return cls.of_lengths(np.ones(len(resource), np.int64), resource, size)

    @classmethod
    def of_table(cls, eligible: np.ndarray, silent: np.ndarray | None = None) -> "Lists":
        """From booleans of shape (lists, n)."""
        marks = None if silent is None else silent[eligible]
        return cls.of_lengths(eligible.sum(axis=1), eligible.nonzero()[1], eligible.shape[1], marks)

    def __len__(self) -> int:
        return len(self.first) - 1

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.first)

    @property
    def owner(self) -> np.ndarray:
        """Each entry's list."""
        return np.repeat(np.arange(len(self), dtype=np.int32), self.lengths)

    @cached_property
    def logged(self) -> "Lists":
        """Without the silent entries: what the log could have shown."""
        return self.where(~self.silent) if self.silent.any() else self

    def where(self, kept: np.ndarray) -> "Lists":
        lengths = self.lengths - np.bincount(self.owner[~kept], minlength=len(self))
        return self.of_lengths(lengths, self.resource[kept], self.size, self.silent[kept])

    def entries_of(self, lists: np.ndarray) -> np.ndarray | slice:
        """Those of the given lists, one after another."""
        if len(lists) and (np.diff(lists) == 1).all():
            return slice(self.first[lists[0]], self.first[lists[-1] + 1])
        starts = self.first[lists]
        return ranges(starts, self.first[lists + 1] - starts)

    def take(self, lists: np.ndarray) -> "Lists":
        entries, lengths = self.entries_of(lists), self.first[lists + 1] - self.first[lists]
        return self.of_lengths(lengths, self.resource[entries], self.size, self.silent[entries])

    def find(self, lists: np.ndarray, resource: np.ndarray | int) -> np.ndarray:
        """The entry that each of the ``lists`` has for its ``resource``, or -1."""
        low, stop = self.first[lists], self.first[lists + 1]
        if not len(self.resource):
            return np.full(len(lists), -1)
        high = stop
        for _ in range(int((stop - low).max(initial=0)).bit_length()):
            middle = (low + high) // 2
            before = (self.resource.take(middle, mode="clip") < resource) & (middle < high)
            low, high = np.where(before, middle + 1, low), np.where(before, high, middle)
        return np.where((low < stop) & (self.resource.take(low, mode="clip") == resource), low, -1)

    def has(self, resource: int) -> np.ndarray:
        """For each list."""
        found = np.zeros(len(self), bool)
        found[self.first.searchsorted(np.flatnonzero(self.resource == resource), "right") - 1] = (
            True
        )
        return found

    def with_silent(self, lists: np.ndarray, resource: np.ndarray) -> "Lists":
        """With each of these distinct entries, as a silent one where it was not there."""
        new = self.find(lists, resource) < 0
        if not new.any():
            return self
        keys = np.sort(lists[new].astype(np.int64) * self.size + resource[new])
        places = (self.owner.astype(np.int64) * self.size + self.resource).searchsorted(keys)
        lengths = self.lengths + np.bincount(keys // self.size, minlength=len(self))
        resources = np.insert(self.resource, places, keys % self.size)
        return self.of_lengths(lengths, resources, self.size, np.insert(self.silent, places, True))

    def grouped(self, group: np.ndarray) -> "Lists":
        """With each resource's ``group`` in its place. A list may then have one several times."""
        return replace(self, resource=group[self.resource], size=int(group.max()) + 1)

    def reach(self, weights: np.ndarray) -> np.ndarray:
        """For each resource, the summed ``weights`` of the lists that have it."""
        return np.bincount(self.resource, np.repeat(weights, self.lengths), self.size)

    def table(self, values: np.ndarray | None = None, absent: float = 0) -> np.ndarray:
        """Shape (lists, n): each entry's value, or else whether there is one."""
        table = np.full((len(self), self.size), absent, bool if values is None else values.dtype)
        table[self.owner, self.resource] = True if values is None else values
        return table

    def padded(self, values: np.ndarray, absent: float = 0) -> np.ndarray:
        """Each entry's value by list and place, as wide as the longest list."""
        is_entry = np.arange(self.lengths.max(initial=0)) < self.lengths[:, None]
        table = np.full(is_entry.shape, absent, values.dtype)
        table[is_entry] = values
        return table

    def counts(self) -> np.ndarray:
        """How often each list has each resource, shape (lists, n)."""
        cells = self.owner.astype(np.int64) * self.size + self.resource
        return np.bincount(cells, minlength=len(self) * self.size).reshape(len(self), self.size)

    def pick(self, table: np.ndarray) -> np.ndarray:
        """Each entry's value in a table of shape (lists, n)."""
        return (
            table.ravel() if len(self.resource) == table.size else table[self.owner, self.resource]
        )

    def distinct(self) -> tuple["Lists", np.ndarray]:
        """The different lists, and which of them each of these is."""
        tags = np.random.default_rng(0).integers(2**64, size=2 * self.size, dtype=np.uint64)
        sums = np.zeros(len(self.resource) + 1, np.uint64)
        tags.take(2 * self.resource + self.silent, out=sums[1:], mode="clip")
        _, first, place = np.unique(np.diff(sums.cumsum(out=sums)[self.first]), True, True)
        if len(first) == len(self):
            return self, np.arange(len(self))
        return self.take(np.sort(first)), np.argsort(np.argsort(first))[place]


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """So many numbers from each start, one range after another."""
    return np.repeat(starts - lengths.cumsum() + lengths, lengths) + np.arange(lengths.sum())
