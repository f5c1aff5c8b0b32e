"""From a frame of features to numbers. Outcomes are never read."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from replay.logs.size_limits import CANDIDATES
from replay.logs.store.stream import Rows, stream
from replay.logs.values import as_text, viewed
from replay.utils.errors import InputError

#: The most numbers in an arrival's vector.
MAX_VECTOR = 256
# A category keeps this many values however rare they are, and then each that has enough rows.
_ALWAYS_KEPT, _ENOUGH_ROWS = 32, 10
# The most pairs of a resource and a category's value, for which a model keeps a weight.
_MOST_WEIGHTS = 2_000_000
# A number with this few distinct values is also a category.
_FEW_VALUES = 10
_SAMPLE_ROWS, _SAMPLE_CELLS = 400_000, 8_000_000


@dataclass(frozen=True)
class Feature:
    """How one feature becomes a number, a category's code, or both.

    Attributes:
        levels: The values that have a code, the commonest first. None stands for a missing one.
        scale: For a number: the low and the high that it is held within, because a polynomial is
            wild beyond the range that it was fitted on, and then its mean and deviation.
        open_ended: Whether there were values beyond ``levels``, so that a new one is no surprise.
    """

    name: str
    kind: str
    levels: list[Any]
    scale: list[float] | None = None
    open_ended: bool = False

    @classmethod
    def learn(cls, values: pl.Series, most: int) -> "Feature":
        """With at most ``most`` levels."""
        kind = "text" if values.dtype == pl.String else "number"
        levels: list[Any] = [None] if values.has_nulls() else []
        if kind == "text" or values.n_unique() <= _FEW_VALUES:
            counts = values.rename("level").value_counts()
            counts = counts.sort(["count", "level"], descending=[True, False])
            kept = min(max(int((counts["count"] >= _ENOUGH_ROWS).sum()), _ALWAYS_KEPT), most)
            levels = counts["level"].head(kept).to_list()
            if kind == "text" or levels == [None]:
                return cls(values.name, kind, levels, open_ended=len(counts) > kept)
        known = values.drop_nulls().to_numpy()
        low, high = np.quantile(known, [0.001, 0.999])
        if low == high:  # nearly constant, like a rare flag
            low, high = known.min(), known.max()
        held, size = known.clip(low, high), max(abs(low), abs(high), 1e-300)
        mean, deviation = size * (held / size).mean(), size * (held / size).std()
        scale = [float(low), float(high), float(mean), float(deviation) if low < high else 1.0]
        return cls(values.name, kind, levels, scale)

    @property
    def is_flag(self) -> bool:
        """Whether it is a number with two values at most, which the number alone tells apart."""
        return self.scale is not None and 0 < len(self.levels) <= 2 and None not in self.levels

    @property
    def has_codes(self) -> bool:
        return bool(self.levels) and not self.is_flag

    def label(self, value: Any) -> str:
        if value is None:
            return f"{self.name} missing"
        return f"{self.name}={value if self.kind == 'text' else format(value, '.15g')}"

    def numbers(self, values: pl.Series) -> np.ndarray:
        """With mean 0, and a deviation of 1/2 that puts them on the scale of an indicator."""
        assert self.scale is not None
        low, high, mean, deviation = self.scale
        return (values.fill_null(mean).to_numpy().clip(low, high) - mean) / (2 * deviation)

    def codes(self, values: pl.Series) -> np.ndarray:
        """Each value's place among the ``levels``, or -1."""
        levels = pl.Series(self.levels, dtype=values.dtype, strict=False)
        return values.replace_strict(levels, range(len(levels)), default=-1).to_numpy()

    @cached_property
    def code_of(self) -> dict[Any, int]:
        return {level: code for code, level in enumerate(self.levels)}

    def number_of(self, value: float | None) -> float:
        """``numbers`` for one value."""
        assert self.scale is not None
        low, high, mean, deviation = self.scale
        return (min(max(mean if value is None else value, low), high) - mean) / (2 * deviation)

    def indicated(self, most: int) -> list[int]:
        """The codes that have an indicator in the vector, in the order of their values."""
        if self.scale is not None:
            return [code for code, level in enumerate(self.levels) if level is None]
        codes = range(min(len(self.levels), most))
        return sorted(codes, key=lambda code: (self.levels[code] is not None, self.levels[code]))

    def unseen(self, values: pl.Series) -> int:
        """How many of ``values`` the history never had."""
        if self.scale is not None and self.levels in ([], [None]):
            return 0 if self.levels else values.null_count()
        return 0 if self.open_ended else int((self.codes(values) < 0).sum())

    def conform(self, values: pl.Series) -> pl.Series:
        """Another log may hold as numbers what Θ's log held as text, or the reverse."""
        if self.kind == "text":
            return as_text(values)
        if values.dtype == pl.Float64:
            return values
        numbers = viewed(values, "number")
        if numbers.null_count() > values.null_count():
            example = values.filter(numbers.is_null() & values.is_not_null())[0]
            raise InputError(
                f"Θ was fitted with {self.name!r} as a number, but this log holds {example!r} "
                "there. Mend the column, or fit Θ again on a log like this one."
            )
        return numbers


@dataclass(frozen=True)
class Encoder:
    """It gives each row a few slots: the numbers, and then the categories' codes. That is sparse,
    however many values a category has. The dense ``vectors`` follow from the slots."""

    features: list[Feature]

    @classmethod
    def learn(cls, frame: pl.DataFrame, resources: int) -> "Encoder":
        texts = max(frame.dtypes.count(pl.String()), 1)
        most = max(_MOST_WEIGHTS // (texts * (resources + 1)), _ALWAYS_KEPT)
        return cls([Feature.learn(column, most) for column in frame.iter_columns()])

    @classmethod
    def of_log(cls, log: Rows, history: int) -> "Encoder":
        """From the history, or from the whole log if there is none."""
        if not log.features:
            return cls([])
        stop = history or log.rows
        every = -(-stop // min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(log.features)))
        batches = stream(log, 0, stop, list(log.features))
        frame = pl.concat(batch.features.gather_every(every) for batch in batches)
        return cls.learn(frame, min(len(log.resources), CANDIDATES))

    @property
    def names(self) -> list[str]:
        return [feature.name for feature in self.features]

    @cached_property
    def numeric(self) -> list[Feature]:
        return [feature for feature in self.features if feature.scale is not None]

    @cached_property
    def coded(self) -> list[Feature]:
        return [feature for feature in self.features if feature.has_codes]

    @property
    def levels(self) -> tuple[int, ...]:
        """For each slot, how many values its category has, or 0 for a number."""
        return *(0 for _ in self.numeric), *(len(feature.levels) for feature in self.coded)

    def conform(self, frame: pl.DataFrame) -> pl.DataFrame:
        return pl.DataFrame([each.conform(frame.get_column(each.name)) for each in self.features])

    def encode(self, frame: pl.DataFrame) -> np.ndarray:
        """Shape (rows, slots)."""
        columns = [each.numbers(frame.get_column(each.name)) for each in self.numeric]
        columns += [each.codes(frame.get_column(each.name)) for each in self.coded]
        return np.array(columns, np.float32).reshape(len(columns), len(frame)).T

    def encode_one(self, row: Mapping[str, Any]) -> np.ndarray:
        """``encode`` for one row, without a frame."""
        slots = [each.number_of(row[each.name]) for each in self.numeric]
        slots += [each.code_of.get(row[each.name], -1) for each in self.coded]
        return np.array([slots], np.float32)

    def vectors(self, encoded: np.ndarray) -> np.ndarray:
        """Each number, and an indicator for each of a category's commonest values, feature by
        feature. Shape (rows, vector_size)."""
        slots, codes = self._vector
        columns = encoded.take(slots, axis=1)
        return np.ascontiguousarray(np.where(codes >= 0, columns == codes, columns))

    @property
    def vector_size(self) -> int:
        return len(self._vector[0])

    @property
    def vector_note(self) -> str | None:
        """What the vector has no room for, if anything."""
        most, features = self._room
        cut = any(len(each.levels) > most for each in self.features if each.scale is None)
        if not cut and features == len(self.features):
            return None
        return (
            f"The feature vector holds at most {MAX_VECTOR} numbers, so it has {most} values of "
            f"each category, and the first {features} of {len(self.features)} features. Choose "
            "them with --features."
        )

    @cached_property
    def _room(self) -> tuple[int, int]:
        """How many values of each category fit in the vector, and how many of the features."""
        numbers = np.array([each.scale is not None for each in self.features], int)
        values = np.array([len(each.indicated(MAX_VECTOR)) for each in self.features], int)
        fitting = (
            k for k in range(MAX_VECTOR, 2, -1) if sum(numbers + values.clip(0, k)) <= MAX_VECTOR
        )
        most = next(fitting, 2)
        return most, int((np.cumsum(numbers + values.clip(0, most)) <= MAX_VECTOR).sum())

    @cached_property
    def _vector(self) -> tuple[np.ndarray, np.ndarray]:
        """The slot behind each of the vector's numbers, and the code that it indicates or -1."""
        most, features = self._room
        places = []
        for feature in self.features[:features]:
            if feature.scale is not None:
                places.append((self.numeric.index(feature), -1))
            if feature.has_codes:
                slot = len(self.numeric) + self.coded.index(feature)
                places += [(slot, code) for code in feature.indicated(most)]
        slots, codes = np.array(places, int).reshape(-1, 2).T
        return slots, codes
