"""Gaussian beliefs about the weights of linear models, updated one observation at a time."""

import numpy as np

from ulwe._kernels import Record, kernel, pick
from ulwe._kernels.lanes import add_product, aligned_zeros, load, repeat, store, sum_of

MOST_CELLS = 100_000_000
# A block fills enough registers to keep the processor busy while each sum waits for its last term.
_LANES, _BLOCK = 4, 32


class Beliefs(Record):
    """Several beliefs, side by side in one table, so that a single product with an arrival's
    numbers x gives all that each of them says of it.

    Attributes:
        table: A row for each of the d weights. Each belief has ``width`` columns: its covariance Σ,
            then up to two vectors of means μ that share it, then zeros.
        x: The arrival's d numbers, then zeros.
        used, count: The rows where x is not 0, and how many they are. Indicators mostly are 0.
        product: xᵀ times the table.
    """

    table: np.ndarray
    width: int
    x: np.ndarray
    used: np.ndarray
    count: np.ndarray
    product: np.ndarray

    @classmethod
    def of(cls, variances: np.ndarray, means: np.ndarray) -> "Beliefs":
        """From independent priors: ``variances`` (beliefs, d), and ``means`` (beliefs, 2, d)."""
        count, size = variances.shape
        width = -(-(size + 2) // _LANES) * _LANES
        if (cells := size * count * width) > MOST_CELLS:
            raise ValueError(
                f"it would keep {cells:,} numbers, and the most is {MOST_CELLS:,}. They grow with "
                "the resources and the square of the features, so give it fewer features"
            )
        table = aligned_zeros(size, count * width + _BLOCK)
        for belief in range(count):
            own = np.hstack([np.diag(variances[belief]), means[belief].T])
            table[:, belief * width :][:, : size + 2] = own
        rows = np.zeros(size, np.int64), np.array([0])
        return cls(table, width, aligned_zeros(width), *rows, aligned_zeros(table.shape[1]))


@kernel
def meet(beliefs: Beliefs, vector: np.ndarray, indicator: int) -> None:
    """Let x be the ``vector``, followed by indicators, of which number ``indicator`` is 1."""
    count = 0
    for row in range(len(beliefs.table)):
        indicated = 1.0 if row == len(vector) + indicator else 0.0
        value = np.float64(vector[row]) if row < len(vector) else indicated
        beliefs.x[row], beliefs.used[count] = value, row
        count += pick(value != 0, 1, 0)
    beliefs.count[0] = count


@kernel
def has_met(beliefs: Beliefs, vector: np.ndarray) -> bool:
    """Whether x already starts with the ``vector``."""
    same = True
    for row in range(len(vector)):
        same &= beliefs.x[row] == vector[row]
    return same


@kernel
def project(beliefs: Beliefs, first: int, count: int) -> None:
    """Work out the product for ``count`` beliefs from the ``first`` on."""
    for block in range((count * beliefs.width + _BLOCK - 1) // _BLOCK):
        column = first * beliefs.width + block * _BLOCK
        total = repeat(0.0, _BLOCK)
        for place in range(beliefs.count[0]):
            row = beliefs.used[place]
            x, entries = repeat(beliefs.x[row], _BLOCK), load(beliefs.table[row], column, _BLOCK)
            total = add_product(total, x, entries)
        store(beliefs.product, column, total)


@kernel
def mean_of(beliefs: Beliefs, belief: int, which: int) -> float:
    """xᵀ μ, once the belief is projected."""
    return beliefs.product[belief * beliefs.width + len(beliefs.table) + which]


@kernel
def variance_of(beliefs: Beliefs, belief: int) -> float:
    """xᵀ Σ x, once the belief is projected."""
    total = repeat(0.0, _LANES)
    for part in range(beliefs.width // _LANES):
        product = load(beliefs.product, belief * beliefs.width + part * _LANES, _LANES)
        total = add_product(total, load(beliefs.x, part * _LANES, _LANES), product)
    return max(sum_of(total), 0.0)


@kernel
def observe(beliefs: Beliefs, belief: int, narrowing: float, moves: tuple[float, float]) -> None:
    """Σ ← Σ − narrowing (Σx)(Σx)ᵀ, by Sherman and Morrison, and each μ ← μ + move Σx."""
    first, size, product = belief * beliefs.width, len(beliefs.table), beliefs.product
    product[first + size], product[first + size + 1] = -moves[0] / narrowing, -moves[1] / narrowing
    for row in range(size):
        entries, step = beliefs.table[row], repeat(-narrowing * product[first + row], _LANES)
        for part in range(beliefs.width // _LANES):
            column = first + part * _LANES
            old, change = load(entries, column, _LANES), load(product, column, _LANES)
            store(entries, column, add_product(old, step, change))
