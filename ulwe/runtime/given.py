"""Numbers from the user's own model: one for each arrival and resource."""

import numpy as np

from ulwe._kernels import Record, kernel


class Given(Record):
    """``numbers`` has shape (rows, n). ``row`` has each position's row, or is empty if they are the
    same. In live use there is one row, which the caller fills for each arrival."""

    numbers: np.ndarray
    row: np.ndarray

    @classmethod
    def of(cls, numbers: np.ndarray, row: np.ndarray | None = None) -> "Given":
        rows = np.zeros(0, np.int64) if row is None else np.ascontiguousarray(row, np.int64)
        return cls(np.ascontiguousarray(numbers, np.float32), rows)


@kernel
def given_at(given: Given, position: int) -> np.ndarray:
    row = given.row[position] if len(given.row) else position
    return given.numbers[min(row, len(given.numbers) - 1)]
