"""The terms of a Θ that was fitted in format 1 or 2. It has no model of each row, but its terms
still give new customers their types."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from replay.features.encoder import Encoder

_BLOCK_CELLS = 2_000_000


@dataclass(frozen=True)
class ReleasedTerms:
    """Each of ``terms`` lists the columns to multiply, and ``centre`` is the terms' mean. A feature
    has a column for its number, if it has a scale, and then one for each of its levels."""

    terms: list[list[int]]
    centre: list[float]
    #: Nothing reads them, but they are written again with the rest.
    coefficients: list[list[float]]

    def scores(self, encoder: Encoder, frame: pl.DataFrame, weights: np.ndarray) -> np.ndarray:
        """Each row's value, shape (rows, k), under k sets of ``weights``, shape (k, terms)."""
        blocks = frame.iter_slices(max(_BLOCK_CELLS // max(len(self.terms), 1), 1_000))
        return np.vstack([self._design(encoder, block).T @ weights.T for block in blocks])

    def _design(self, encoder: Encoder, frame: pl.DataFrame) -> np.ndarray:
        """Shape (terms, rows). Each factor after the first is halved."""
        columns = []
        for feature in encoder.features:
            values = frame.get_column(feature.name)
            if feature.scale is not None:
                columns.append(feature.numbers(values))
            columns += [values.eq_missing(level).to_numpy() for level in feature.levels]
        design = np.zeros((len(self.terms), len(frame)))
        for row, (first, *others), centre in zip(design, self.terms, self.centre, strict=True):
            row[:] = columns[first]
            for other in others:
                row *= columns[other] / 2
            row -= centre
        return design
