"""What the outcome model has not learnt, and so what the best allocation could add to its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class PartErrors(NamedTuple):
    """For one part of the model, in log odds for the click and else in the amount's own units.

    Both are draws of how the truth differs from the prediction, shape (draws, pairs). The
    ``likely`` ones are as large as the log suggests, and the ``widest`` as large as it allows.
    """

    likely: np.ndarray
    widest: np.ndarray


@dataclass(frozen=True)
class Unlearnt:
    """The errors of some ``parts``, for the pairs of some ``steps``. ``owner`` has each pair's
    place among those. ``further_parts`` are the tape's."""

    steps: np.ndarray
    owner: np.ndarray
    parts: Mapping[str, PartErrors]
    further_parts: Sequence[str]
