"""The allocation problem, one arrival, and the interface that every policy has."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np


@dataclass(frozen=True, eq=False)
class Problem:
    """What a policy knows before the first customer arrives.

    Attributes:
        resources: The n resource names.
        revenue: r, revenue per click, shape (n,).
        capacity: c, shape (n,); ``inf`` where unlimited. A resource is offered while any is
            left, so round it down where a click cannot be split.
        horizon: T, the number of arrivals.
        arrivals: λ, the expected arrivals of each of the L types, shape (L,).
        candidates: Θ as click rates, shape (L, n, K); None without Θ.
        impressions: True where a capacity counts offers and not clicks, shape (n,).
            Left out, every capacity counts clicks.
        eligible: The share of each type's arrivals that may be offered each resource,
            shape (L, n). Left out, all of them.
    """

    resources: tuple[str, ...]
    revenue: np.ndarray
    capacity: np.ndarray
    horizon: int
    arrivals: np.ndarray
    candidates: np.ndarray | None = None
    impressions: np.ndarray = field(default_factory=lambda: np.array(False))
    eligible: np.ndarray = field(default_factory=lambda: np.array(1.0))

    def __post_init__(self) -> None:
        object.__setattr__(self, "resources", tuple(self.resources))
        types, resources = np.size(self.arrivals), len(self.resources)
        if min(types, resources) < 1 or not 1 <= self.horizon < np.inf:
            raise ValueError("A problem needs at least one resource, one type and one arrival.")
        if len(set(self.resources)) < resources:
            raise ValueError("Two resources have the same name. Each needs its own.")
        self._freeze("revenue", (resources,), highest=np.finfo(float).max)
        self._freeze("capacity", (resources,), highest=np.inf)
        self._freeze("arrivals", (types,), highest=np.finfo(float).max)
        self._freeze("impressions", (resources,), highest=1, dtype=bool)
        self._freeze("eligible", (types, resources), highest=1)
        if self.candidates is not None:
            self._freeze("candidates", (types, resources, *np.shape(self.candidates)[-1:]), 1)
            if self.candidates.size == 0:
                raise ValueError("There must be at least one candidate. Without Θ, pass None.")

    def _freeze(
        self, name: str, shape: tuple[int, ...], highest: float, dtype: type = float
    ) -> None:
        """Keep a checked, read-only copy: runs share a problem, so none may alter it."""
        given = np.asarray(getattr(self, name), dtype=float)
        if given.ndim and given.shape != shape:
            raise ValueError(f"{name} has shape {given.shape}. It must have shape {shape}.")
        if not np.all((given >= 0) & (given <= highest)):
            limit = "between 0 and 1" if highest == 1 else "a number, 0 or more"
            raise ValueError(f"Every value of {name} must be {limit}.")
        array: np.ndarray = np.broadcast_to(given, shape).astype(dtype, order="C")
        array.flags.writeable = False
        object.__setattr__(self, name, array)


@dataclass(frozen=True, eq=False, slots=True)
class Arrival:
    """One customer, and the state of the budgets when they come.

    Attributes:
        step: How many arrivals came before this one.
        type: The customer's type, an index into ``Problem.arrivals``.
        features: The customer's features by name.
        remaining: Capacity left, shape (n,).
        available: True where a resource is eligible and not exhausted, shape (n,).
    """

    step: int
    type: int
    features: Mapping[str, Any]
    remaining: np.ndarray
    available: np.ndarray


@runtime_checkable
class Policy(Protocol):
    """Any object with these three methods is a policy."""

    def start(self, problem: Problem, rng: np.random.Generator) -> None:
        """Forget everything and get ready for a run."""

    def choose(self, arrival: Arrival) -> np.ndarray:
        """Return a probability per resource. The rest of 1 offers nothing."""

    def learn(self, arrival: Arrival, resource: int, click: bool) -> None:
        """See whether the resource that was offered got a click."""
