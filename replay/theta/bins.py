"""A feature's values in a few groups that a person can read."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

MISSING, OTHER = "(missing)", "(other)"


@dataclass(frozen=True)
class Bins:
    """A number's ranges, which end at ``cuts``, or a category's ``levels`` and then the rest. The
    last bin is for missing values."""

    name: str
    cuts: list[float] | None
    levels: list[str | float]

    @classmethod
    def of_values(cls, values: pl.Series, most: int) -> "Bins":
        counts = values.drop_nulls().rename("level").value_counts()
        common = counts.sort(["count", "level"], descending=[True, False]).head(most)
        return cls(values.name, None, common["level"].sort().to_list())

    @classmethod
    def of_ranges(cls, values: pl.Series, most: int) -> "Bins":
        """Of about equal size, and cut at round numbers."""
        ordered = np.sort(values.drop_nulls().to_numpy())
        distinct = np.unique(ordered)
        if len(distinct) <= most:
            windows = list(pairwise(distinct))
        else:
            # A cut may move by a quarter of a range to become round.
            places = (np.arange(1, most)[:, None] + [-0.25, 0.25]) * len(ordered) / most
            windows = [
                (low, max(high, distinct[distinct.searchsorted(low) + 1]))
                for low, high in np.minimum(ordered[places.astype(int)], distinct[-2:])
            ]
        cuts = np.array([_round_cut(*each, distinct) for each in windows])
        whole = (distinct == distinct.round()).all()
        return cls(values.name, np.unique(np.floor(cuts) if whole else cuts).tolist(), [])

    @property
    def size(self) -> int:
        return len(self.levels if self.cuts is None else self.cuts) + 2

    @property
    def labels(self) -> list[str]:
        if self.cuts is None:
            return [*(x if isinstance(x, str) else written(x) for x in self.levels), OTHER, MISSING]
        cuts = list(map(written, self.cuts))
        between = (f"over {low}, up to {high}" for low, high in pairwise(cuts))
        return [f"up to {cuts[0]}", *between, f"over {cuts[-1]}", MISSING]

    def assign(self, values: pl.Series) -> np.ndarray:
        if self.cuts is None:
            numbers = range(len(self.levels))
            found = values.replace_strict(self.levels, numbers, default=len(numbers)).to_numpy()
        else:
            found = np.searchsorted(self.cuts, values.to_numpy())
        return np.where(values.is_null().to_numpy(), self.size - 1, found).astype(np.uint8)


def written(number: float) -> str:
    return repr(float(number)).removesuffix(".0")


def _round_cut(low: float, high: float, distinct: np.ndarray) -> float:
    """The number with the fewest digits from ``low`` up to ``high``. It must put each value on the
    same side in single precision too."""
    middle = (low + high) / 2
    for digits in range(17):
        for cut in (float(f"{each:.{digits}e}") for each in (middle, low)):
            place = distinct.searchsorted(cut)
            near = np.isclose(distinct[max(place - 1, 0) : place + 1], cut, 1e-6, 0).any()
            if low <= cut < high and (not near or float(np.float32(cut)) == cut):
                return cut + 0.0
    return float(low)
