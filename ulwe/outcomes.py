"""Further outcomes: what an offer brings besides its click and its reward.

The logged cost is one, and the only one that comes off the profit. Any may have a limit. Arrays
that hold all K of them have those on their last axis, and are called ``further``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ulwe.beliefs.model import Model

COST = "cost"


@dataclass(frozen=True, eq=False)
class Outcome:
    """What is known of one before the first customer arrives. Its amounts are 0 or more.

    Attributes:
        name: What a limit on it has as its unit.
        means: Its mean without and with a click, shape (L, n, 2).
        counts: How many offers each mean is worth. If that is infinite, nothing is to be learnt.
        dispersion: The variance of single amounts over their mean. It is near 1 for a rare event.
        model: By what share an arrival's own mean is above ``base``, from its context.
    """

    name: str
    means: np.ndarray
    counts: np.ndarray = field(default_factory=lambda: np.array(np.inf))
    dispersion: float = 0.0
    model: Model | None = None

    @property
    def base(self) -> np.ndarray:
        """Each resource's means for any type, shape (n, 2)."""
        return self.means.mean(axis=0)

    def checked(self, types: int, resources: int) -> "Outcome":
        """With read-only arrays of the full shape."""
        shape = types, resources, 2
        try:
            means, counts = (
                np.broadcast_to(np.array(each, float), shape) for each in (self.means, self.counts)
            )
        except ValueError:
            raise ValueError(
                f"The means and counts of {self.name} must have shape {shape}."
            ) from None
        if not (np.isfinite(means).all() and means.min() >= 0 and counts.min() >= 0):
            raise ValueError(f"Every mean and count of {self.name} must be a number, 0 or more.")
        return replace(self, means=means, counts=counts)


def means_of(outcomes: Sequence[Outcome], types: int, resources: int) -> np.ndarray:
    """Those of all, shape (L, n, 2, K)."""
    means = np.zeros((types, resources, 2, len(outcomes)))
    for index, outcome in enumerate(outcomes):
        means[..., index] = outcome.means
    return means


def at_rates(means: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """What offers with these click ``rates`` are expected to bring, from ``means`` (..., 2, K)."""
    return means[..., 0, :] + rates[..., None] * (means[..., 1, :] - means[..., 0, :])
