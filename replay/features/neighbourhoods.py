"""Neighbourhoods: which of many earlier customers a customer's numbers are nearest to.

A polynomial is smooth, and misses what only a small cluster of like customers wants. So where the
history shows such clusters, a customer's neighbourhood is one more category. There are several maps
with different borders, as in tile coding (Sutton and Barto, 2018), so that near customers share
most of their weights.
"""

import numpy as np

MAPS = 4
# A map has a centre for so many rows, within these counts. All maps have at most so many weights.
_ROWS_PER_CENTRE, _FEWEST_CENTRES, _MOST_CENTRES, _MOST_WEIGHTS = 8, 16, 512, 100_000
_PIECE_ROWS = 2_000


def drawn_centres(numbers: np.ndarray, departures: int) -> np.ndarray:
    """Shape (maps, centres, numbers), for a model with so many rows of ``departures``. There is no
    map where the rows or the room are too little."""
    room = _MOST_WEIGHTS // (MAPS * (departures + 1))
    count, rng = (
        min(len(numbers) // _ROWS_PER_CENTRE, _MOST_CENTRES, room),
        np.random.default_rng(0),
    )
    if count < _FEWEST_CENTRES or not numbers.shape[1]:
        return no_centres(numbers.shape[1])
    rows = [rng.choice(len(numbers), count, replace=False) for _ in range(MAPS)]
    return numbers[rows].astype(float).round(4)


def no_centres(numbers: int) -> np.ndarray:
    return np.zeros((0, 0, numbers))


def nearest(numbers: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Each row's centre on each map, shape (rows, maps)."""
    found = np.zeros((len(numbers), len(centres)), np.int64)
    for index, points in enumerate(centres):
        # The nearest centre c to a point x has the highest x·c − c·c/2.
        halves = (points**2).sum(axis=1) / 2
        for first in range(0, len(numbers), _PIECE_ROWS):
            rows = slice(first, first + _PIECE_ROWS)
            scores = numbers[rows] @ points.T
            scores -= halves
            found[rows, index] = scores.argmax(axis=1)
    return found
