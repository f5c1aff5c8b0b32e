"""Reading one customer as Θ reads a frame of them, which is far quicker than making a frame."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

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
        self._has_model = theta.model_for(theta.resources) is not None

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
