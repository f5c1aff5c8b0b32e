"""Kernels read and write a record's arrays as numpy does."""

import copy
import pickle

import numpy as np
import pytest
from numba.core.errors import TypingError

from ulwe._kernels import Record, kernel


class Inner(Record):
    flags: np.ndarray
    scale: float


class Outer(Record):
    shift: int
    inner: Inner
    cube: np.ndarray
    out: np.ndarray
    twice: bool


@kernel
def combine(record):
    for row in range(len(record.cube)):
        plane = record.cube[row]
        for column in range(plane.shape[0]):
            value = record.inner.scale * plane[column, 1] + record.cube[row, column, 2]
            if record.inner.flags[column]:
                record.out[row, column] += (value + record.shift) * (2 if record.twice else 1)


def made():
    cube = np.arange(24, dtype=np.int16).reshape(2, 4, 3)
    return Outer(
        -7, Inner(np.array([1, 0, 1, 1], bool), 3), cube, np.zeros((2, 4), np.float32), True
    )


def test_a_kernel_agrees_with_numpy():
    combine(record := made())
    expected = 2 * (3 * record.cube[..., 1] + record.cube[..., 2] - 7) * record.inner.flags
    assert record.out.tolist() == expected.tolist()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))])
def test_a_copy_works_on_its_own_arrays(duplicate):
    combine(record := made())
    combine(other := duplicate(record))
    assert record.out.any() and (other.out == 2 * record.out).all()


def test_an_array_in_another_order_is_refused():
    record = made()
    with pytest.raises(TypingError, match="C-ordered"):
        combine(Outer(0, record.inner, record.cube[:, ::2], record.out, False))
