"""Reading arrays from files without keeping them in memory."""

import math
import mmap
import threading
from pathlib import Path
from typing import Any
from weakref import WeakSet

import numpy as np

_lasting: WeakSet[mmap.mmap] = WeakSet()
_lock = threading.Lock()


def mapped(path: Path, dtype: Any, start: int, shape: tuple[int, ...], lasting: bool) -> np.ndarray:
    """A read-only view from row ``start`` on. Its pages stay in memory while it lives, or if it is
    ``lasting`` until ``let_go``."""
    offset = start * math.prod(shape[1:]) * np.dtype(dtype).itemsize
    array: Any = np.memmap(path, dtype, "r", offset, shape)
    if lasting and hasattr(mmap, "MADV_DONTNEED"):
        with _lock:
            _lasting.add(array.base)
    return np.asarray(array)


def let_go() -> None:
    """What is read again comes back from the file."""
    with _lock:
        for each in _lasting:
            each.madvise(mmap.MADV_DONTNEED)
