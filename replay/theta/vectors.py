"""Features as one vector of numbers, for the models and policies that read them."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from replay.logs.store.stream import Rows, stream
from replay.theta.encoder import MAX_LEVELS, Feature

MAX_SIZE = 256
_SAMPLE_ROWS = 50_000


@dataclass(frozen=True)
class Vectoriser:
    """A number is one column, with mean 0 and deviation 1/2, and a second if it can be missing. A
    category has an indicator for each of its commonest values. Outcomes are never read."""

    features: list[Feature]
    note: str | None = None

    @classmethod
    def learn(cls, log: Rows, history: int) -> "Vectoriser":
        """From the history, or from the whole log if there is none."""
        if not log.features:
            return cls([])
        stop = history or log.rows
        every = -(-stop // _SAMPLE_ROWS)
        batches = stream(log, 0, stop, list(log.features))
        frame = pl.concat(batch.features.gather_every(every) for batch in batches)
        for levels in (MAX_LEVELS, 16, 8, 4, 2):
            features = [Feature.learn(column, levels, few_values=0) for column in frame]
            sizes = np.cumsum([len(feature.labels) for feature in features])
            if sizes[-1] <= MAX_SIZE:
                break
        whole = cls([each for each, size in zip(features, sizes, strict=True) if size <= MAX_SIZE])
        if levels == MAX_LEVELS:
            return whole
        note = (
            f"The feature vector holds at most {MAX_SIZE} numbers, so it has {levels} values of "
            f"each category, and the first {len(whole.features)} of {len(features)} features. "
            "Choose them with --features."
        )
        return replace(whole, note=note)

    @property
    def names(self) -> list[str]:
        return [feature.name for feature in self.features]

    @property
    def size(self) -> int:
        return sum(len(feature.labels) for feature in self.features)

    def encode(self, frame: pl.DataFrame) -> np.ndarray:
        """Shape (rows, size)."""
        vectors = np.empty((len(frame), self.size), np.float32)
        columns = (c for each in self.features for c in each.columns(frame.get_column(each.name)))
        for index, column in enumerate(columns):
            vectors[:, index] = column
        return vectors
