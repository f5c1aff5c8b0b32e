"""Growing a tree on scores, one best split at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import sparse
from scipy.special import logsumexp

from replay.policies.rules import Condition, Path
from replay.theta.bins import Bins

_BINS = 64
# Splits are judged by a soft maximum, which also values one that only prepares the next. Its
# temperature is the standard error of a mean score over this share of the rows.
_SOFTNESS = 0.2


@dataclass(frozen=True)
class Node:
    """A node that splits has the ``feature``'s index, which of its bins ``meet`` the condition,
    the two ``children``, and the difference between those in standard errors, ``z``."""

    feature: int = -1
    meet: np.ndarray | None = None
    children: tuple["Node", ...] = ()
    z: float = 0.0

    def pruned(self, least: float) -> "Node":
        """Without the splits that neither reach ``least`` nor lead to one that does."""
        children = tuple(child.pruned(least) for child in self.children)
        kept = self.z >= least or any(child.children for child in children)
        return Node(self.feature, self.meet, children, self.z) if children and kept else Node()


class Grower:
    """For rows with these ``features``. A leaf has at least ``smallest`` of their ``weight``."""

    def __init__(self, features: pl.DataFrame, weight: np.ndarray, smallest: float):
        self._weight, self._smallest = weight, smallest
        self._bins = [
            (Bins.of_values if column.dtype == pl.String else Bins.of_ranges)(column, _BINS)
            for column in features
        ]
        codes = [bins.assign(features[bins.name]) for bins in self._bins]
        self._codes = np.array(codes, np.uint8).reshape(len(codes), len(weight))
        self._starts = np.cumsum([0, *(bins.size for bins in self._bins)])
        places = (self._codes.T + self._starts[:-1]).ravel()
        pointers = np.arange(len(weight) + 1) * len(codes)
        self._indicators = sparse.csr_matrix(
            (np.repeat(weight, len(codes)), places, pointers), (len(weight), self._starts[-1])
        )

    def grow(self, scores: np.ndarray, rows: np.ndarray, depth: int) -> Node:
        """``scores`` has a column for each choice, making no offer included."""
        weight = self._weight[rows]
        spread = np.average(scores[rows].var(axis=1), weights=weight) * (weight @ weight)
        temperature = np.sqrt(spread / _SOFTNESS) / weight.sum() or 1.0
        smallest = self._smallest * weight.sum() / self._weight.sum()
        return self._grow(scores / temperature, rows, depth, smallest)

    def leaves(self, node: Node, rows: np.ndarray) -> Iterator[tuple[Path, np.ndarray]]:
        if node.meet is None:
            yield [], rows
            return
        met, condition = node.meet[self._codes[node.feature, rows]], self._condition(node)
        for side, child in zip((True, False), node.children, strict=True):
            for path, own in self.leaves(child, rows[met == side]):
                yield [(condition, side), *path], own

    def _grow(self, scores: np.ndarray, rows: np.ndarray, depth: int, smallest: float) -> Node:
        if not depth or not self._bins:
            return Node()
        sums = self._indicators[rows].T @ np.column_stack([scores[rows], np.ones(len(rows))])
        best, feature, meet = -np.inf, -1, None
        for index, bins in enumerate(self._bins):
            own = sums[self._starts[index] : self._starts[index + 1]]
            masks = _splits(bins, own)
            sides = np.stack([masks @ own, ~masks @ own])
            sizes = sides[..., -1].clip(1e-300)
            values = (sizes * logsumexp(sides[..., :-1] / sizes[..., None], axis=-1)).sum(axis=0)
            values[sizes.min(axis=0) < smallest] = -np.inf
            if values.max() > best:
                best, feature, meet = values.max(), index, masks[values.argmax()]
        if meet is None:
            return Node()
        met = meet[self._codes[feature, rows]]
        children = (self._grow(scores, own, depth - 1, smallest) for own in (rows[met], rows[~met]))
        return Node(feature, meet, tuple(children), self._z(scores, rows, met))

    def _z(self, scores: np.ndarray, rows: np.ndarray, met: np.ndarray) -> float:
        """The largest change in any choice's lead over the one that is best for all."""
        scores, weight = scores[rows], self._weight[rows]
        leads = scores - scores[:, [(weight @ scores).argmax()]]
        shares = np.array([weight * side / (weight @ side) for side in (met, ~met)])
        means = shares @ leads
        variance = (shares.sum(axis=0) ** 2) @ (leads - means[~met * 1]) ** 2
        return float((np.abs(means[0] - means[1]) / np.sqrt(variance + 1e-18)).max())

    def _condition(self, node: Node) -> Condition:
        assert node.meet is not None
        bins, met = self._bins[node.feature], np.flatnonzero(node.meet[:-1])
        seen = (self._codes[node.feature] == bins.size - 1).any()
        missing = bool(node.meet[-1]) if seen else None
        if bins.cuts is None:
            return Condition(bins.name, None, [str(bins.levels[k]) for k in met], missing)
        return Condition(bins.name, bins.cuts[met[-1]] if len(met) else -np.inf, [], missing)


def _splits(bins: Bins, sums: np.ndarray) -> np.ndarray:
    """The sets of bins to try, a row each. Values that are new never meet a condition."""
    size, present = bins.size, sums[:, -1] > 0
    if bins.cuts is not None:
        masks = np.tri(size - 1, size, -1, bool)
        with_missing = masks | (np.arange(size) == size - 1)
        return np.vstack([masks, with_missing]) if present[-1] else masks
    # Categories are lined up along the direction in which their scores differ most.
    means = sums[:, :-1] / sums[:, -1:].clip(1e-300) - sums[:, :-1].sum(axis=0) / sums[:, -1].sum()
    means -= means.mean(axis=1, keepdims=True)
    direction = np.linalg.svd(means * np.sqrt(sums[:, -1:]), full_matrices=False)[2][0]
    rank = (means @ direction).argsort().argsort()
    masks = np.vstack([np.eye(size, dtype=bool), rank < np.arange(1, size)[:, None]])
    larger = masks @ present > ~masks @ present
    return (masks ^ (masks[:, -2] if present[-2] else larger)[:, None]) & present
