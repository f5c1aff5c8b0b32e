"""A world's further outcomes: what an offer costs, and whether the customer unsubscribes."""

from dataclasses import dataclass

import numpy as np

from replay.simulation.scenario import Scenario
from ulwe._kernels import Record, kernel
from ulwe.outcomes import COST

UNSUBSCRIBED = "unsubscribed"
# The standard deviation of the logarithm of a single cost.
_COST_SPREAD = 0.5


class Truth(Record):
    """An outcome's mean is ``means[j, i, k] * exp(drivers(x) @ slopes[:, i, k])``. That is its
    chance if it ``is_event``, shape (K,)."""

    means: np.ndarray
    slopes: np.ndarray
    is_event: np.ndarray

    def at(self, types: np.ndarray, drivers: np.ndarray, resource: np.ndarray) -> np.ndarray:
        """For some arrivals, and candidates of shape (arrivals, places). The result has one more
        axis."""
        means = self.means[types[:, None], resource]
        if self.slopes.any():
            means = means * np.exp(np.einsum("sf,fspk->spk", drivers, self.slopes[:, resource]))
        return np.where(self.is_event, np.minimum(means, 1.0), means)


@dataclass(frozen=True)
class Further:
    names: tuple[str, ...]
    truth: Truth

    @classmethod
    def of(
        cls, scenario: Scenario, shape: tuple[int, int], strength: float, rng: np.random.Generator
    ) -> "Further":
        """Both differ by type and resource, and the default has neither. Only unsubscribes follow
        the continuous features."""
        sizes = {COST: scenario.costs, UNSUBSCRIBED: scenario.unsubscribes}
        means = np.stack(
            [
                x * rng.lognormal(-(scenario.spread**2) / 2, scenario.spread, shape)
                for x in sizes.values()
            ],
            -1,
        )
        means[:, np.array(scenario.resource_names) == str(scenario.default)] = 0.0
        is_event, count = np.array([name != COST for name in sizes]), scenario.continuous
        slopes = rng.normal(size=(count, shape[1], 1)) * is_event * strength / max(count, 1) ** 0.5
        kept = np.flatnonzero(list(sizes.values()))
        parts = (each.take(kept, -1) for each in (means, slopes, is_event))
        return cls(tuple(name for name, size in sizes.items() if size), Truth(*parts))

    def draw_luck(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Shape (count, K): a die for an event, and else what an amount multiplies its mean by."""
        luck = np.zeros((count, len(self.names)))
        for index, is_event in enumerate(self.truth.is_event):
            luck[:, index] = (
                rng.random(count)
                if is_event
                else rng.lognormal(-(_COST_SPREAD**2) / 2, _COST_SPREAD, count)
            )
        return luck

    def amounts(self, means: np.ndarray, luck: np.ndarray) -> np.ndarray:
        return np.where(self.truth.is_event, luck < means, means * luck)


@kernel
def draw_further(
    truth: Truth, cell: tuple[int, int], drivers: np.ndarray, luck: np.ndarray, further: np.ndarray
) -> None:
    """The same for one offer, of a type and a resource."""
    for outcome in range(len(further)):
        lift = 0.0
        for feature in range(len(drivers)):
            lift += drivers[feature] * truth.slopes[feature, cell[1], outcome]
        mean = truth.means[cell[0], cell[1], outcome] * np.exp(lift)
        is_event = truth.is_event[outcome]
        further[outcome] = (
            (1.0 if luck[outcome] < mean else 0.0) if is_event else mean * luck[outcome]
        )
