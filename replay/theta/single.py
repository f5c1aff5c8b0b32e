"""Reading one customer as Θ reads a frame of them, which is far quicker than making a frame."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from replay.theta.model import Theta
from ulwe.beliefs.polynomial import Terms, best_score


class Encoded(NamedTuple):
    type: int
    vector: np.ndarray
    context: np.ndarray


class SingleReader:
    """Each feature's value must be of its kind: text, a float or None. One thread at a time."""

    def __init__(self, theta: Theta):
        self._theta, self._names, types = theta, theta.features, theta._types
        self._known = {tuple(values): k for k, values in enumerate(types.combinations or ())}
        self._basis = theta._basis
        self._terms = Terms.of(theta._basis.polynomial)
        self._slopes = np.array(types.slopes, order="C")
        self._offsets = np.array(types.offsets)
        self._has_model = theta.has_model

    def read(self, features: Mapping[str, Any]) -> Encoded:
        encoder, values = self._theta._encoder, tuple(features[name] for name in self._names)
        encoded, kind = encoder.encode_one(features), self._known.get(values)
        kind = 0 if len(self._offsets) == 1 else kind
        context = np.zeros(0)
        if kind is None or self._has_model:
            context = self._basis.contexts(encoded)[0]
        if kind is None:
            kind = best_score(self._terms, context, self._slopes, self._offsets)
        context = context.astype(float) if self._has_model else np.zeros(0)
        return Encoded(kind, encoder.vectors(encoded)[0].astype(float), context)

    def read_pairs(self, columns: Mapping[str, Any], count: int) -> np.ndarray | None:
        """From the caller's own values of so many candidates. None if Θ reads none."""
        offers = self._theta.offers
        if not offers.pairs.features:
            return None
        offers.require_pairs(columns, "this customer's eligible")
        series = [pl.Series(name, columns[name], strict=False) for name in offers.pairs.names]
        return offers.encode_pairs(pl.DataFrame(series, height=count))
