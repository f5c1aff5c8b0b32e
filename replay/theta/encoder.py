"""From features to the terms of a polynomial."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, islice, pairwise
from typing import Any

import numpy as np
import polars as pl

from replay.utils.errors import InputError

MAX_TERMS = 10_000
MAX_LEVELS = 32
# A number with this few distinct values is treated as a category.
FEW_VALUES = 10
_BLOCK_CELLS = 2_000_000


@dataclass(frozen=True)
class Feature:
    """How one feature becomes columns.

    Each of ``levels`` (None stands for a missing value) gets an indicator. A continuous feature
    also has ``scale``: (low, high, mean, deviation). It is held within [low, high], because a
    polynomial is wild beyond the range it was fitted on.
    """

    name: str
    kind: str
    levels: list[Any]
    scale: list[float] | None = None
    #: Whether the history had values beyond ``levels``, so that a new one is no surprise.
    open_ended: bool = False

    @classmethod
    def learn(
        cls, values: pl.Series, most: int = MAX_LEVELS, few_values: int = FEW_VALUES
    ) -> "Feature":
        kind = "text" if values.dtype == pl.String else "number"
        counts = values.rename("level").value_counts()
        if kind == "text" or len(counts) <= few_values or values.null_count() == len(values):
            common = counts.sort(["count", "level"], descending=[True, False]).head(most)
            levels = common["level"].sort().to_list()
            return cls(values.name, kind, levels, open_ended=len(counts) > most)
        known = values.drop_nulls().to_numpy()
        low, high = np.quantile(known, [0.001, 0.999])
        if low == high and not few_values:  # nearly constant, like a rare flag
            low, high = known.min(), known.max()
        held = known.clip(low, high)
        scale = [float(low), float(high), float(held.mean()), float(held.std()) or 1.0]
        return cls(values.name, kind, [None] if values.has_nulls() else [], scale)

    @property
    def labels(self) -> list[str]:
        return [self.name] * (self.scale is not None) + [self.label(v) for v in self.levels]

    def label(self, value: Any) -> str:
        if value is None:
            return f"{self.name} missing"
        return f"{self.name}={value if self.kind == 'text' else format(value, '.15g')}"

    def columns(self, values: pl.Series) -> list[np.ndarray]:
        indicators = [values.eq_missing(level).to_numpy() for level in self.levels]
        if self.scale is None:
            return indicators
        low, high, mean, deviation = self.scale
        # Two deviations to the unit put a number on the scale of an indicator.
        return [
            (values.fill_null(mean).to_numpy().clip(low, high) - mean) / (2 * deviation),
            *indicators,
        ]

    def unseen(self, values: pl.Series) -> int:
        """How many of ``values`` the history never had."""
        if self.scale is not None:
            return 0 if self.levels else values.null_count()
        if self.open_ended:
            return 0
        known = pl.Series(self.levels, dtype=values.dtype).implode()
        return len(values) - int(values.is_in(known, nulls_equal=True).sum())

    def conform(self, values: pl.Series) -> pl.Series:
        """Another log may hold as numbers what Θ's log held as text, or the reverse."""
        if self.kind == "text":
            if values.dtype == pl.String:
                return values
            return values.cast(pl.String).str.strip_suffix(".0")
        numbers = values.cast(pl.Float64, strict=False)
        if numbers.null_count() > values.null_count():
            example = values.filter(numbers.is_null() & values.is_not_null())[0]
            raise InputError(
                f"Θ was fitted with {self.name!r} as a number, but this log holds {example!r} "
                "there. Mend the column, or fit Θ again on a log like this one."
            )
        return numbers


@dataclass(frozen=True)
class Encoder:
    """Each of ``terms`` lists the columns to multiply; ``centre`` is the terms' mean."""

    features: list[Feature]
    terms: list[list[int]]
    centre: list[float]

    @classmethod
    def learn(cls, frame: pl.DataFrame, degree: int, may_simplify: bool = False) -> "Encoder":
        """With ``may_simplify``, too many terms lower the degree, and then the levels."""
        simpler = [(1, levels) for levels in (MAX_LEVELS, 16, 8, 4)] if may_simplify else []
        for power, levels in [(degree, MAX_LEVELS), *simpler]:
            features = [Feature.learn(column, levels) for column in frame.iter_columns()]
            terms = list(islice(_terms(features, power), MAX_TERMS + 1))
            if len(terms) <= MAX_TERMS:
                break
        if len(terms) > MAX_TERMS:
            raise InputError(
                f"{len(features)} features at degree {degree} make more than {MAX_TERMS:,} "
                "polynomial terms. Name fewer with --features, or lower --degree."
            )
        every = cls(features, terms, [0.0] * len(terms))
        total, nonzero = np.zeros(len(terms)), np.zeros(len(terms))
        sample = frame.gather_every(max(len(frame) // 20_000, 1))
        for block in every.blocks(sample):
            total += block.sum(axis=0)
            nonzero += np.count_nonzero(block, axis=0)
        # A product that is almost always zero has no data to be fitted on.
        kept = [k for k, term in enumerate(terms) if len(term) == 1 or nonzero[k] >= 10]
        centre = total[kept] / max(len(sample), 1)
        return replace(every, terms=[terms[k] for k in kept], centre=centre.tolist())

    def simplified_from(self, degree: int) -> bool:
        """Whether these features would make too many terms at ``degree``."""
        plain = all(len(term) == 1 for term in self.terms)
        return plain and len(list(islice(_terms(self.features, degree), MAX_TERMS + 1))) > MAX_TERMS

    @property
    def names(self) -> list[str]:
        return [feature.name for feature in self.features]

    def conform(self, frame: pl.DataFrame) -> pl.DataFrame:
        return pl.DataFrame([each.conform(frame.get_column(each.name)) for each in self.features])

    def columns(self, frame: pl.DataFrame) -> np.ndarray:
        """The first-degree columns, shape (columns, rows)."""
        columns = [c for each in self.features for c in each.columns(frame.get_column(each.name))]
        return np.array(columns, dtype=float).reshape(len(columns), len(frame))

    def design(self, frame: pl.DataFrame) -> np.ndarray:
        """The centred terms, shape (rows, terms).

        Each degree is halved, so that one penalty holds interactions tighter than main effects.
        """
        columns = self.columns(frame)
        halved = columns / 2
        design = np.empty((len(self.terms), len(frame)))
        for row, (first, *others), centre in zip(design, self.terms, self.centre, strict=True):
            row[:] = columns[first]
            for other in others:
                row *= halved[other]
            row -= centre
        return design.T

    def blocks(self, frame: pl.DataFrame) -> Iterator[np.ndarray]:
        """The design in blocks of rows, each of modest size."""
        size = max(_BLOCK_CELLS // max(len(self.terms), 1), 1_000)
        return (self.design(block) for block in frame.iter_slices(size))


def _terms(features: list[Feature], degree: int) -> Iterator[list[int]]:
    """Products of up to ``degree`` columns in which only continuous columns repeat a feature."""
    owner, repeats = [], []
    for index, feature in enumerate(features):
        for column in range(len(feature.labels)):
            owner.append(index)
            repeats.append(feature.scale is not None and column == 0)
    for size in range(1, degree + 1):
        for term in combinations_with_replacement(range(len(owner)), size):
            if all(owner[a] != owner[b] or (a == b and repeats[a]) for a, b in pairwise(term)):
                yield list(term)
