"""What one run of one policy leaves behind, whether it was replayed or live."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ulwe.algorithm import Unified

_ABSENT = partial(np.zeros, 0)


@dataclass(frozen=True)
class RunTotals:
    """Arrays only, so that it can be saved without pickle. One that does not apply is empty.

    Attributes:
        clicks: By resource, shape (n,).
        revenue_at: Revenue up to each mark, shape (marks,).
        offers: By type and resource, shape (L, n).
        used_at: Capacity used up to each mark, shape (marks, n).
        switch: (step, condition, resource) with -1 for none; empty if the policy never can.
        surviving: The share of Θ's candidates alive at each mark, shape (marks,).
        sums, histogram, largest: The importance weights, as ``loop.Ledger`` keeps them.
    """

    clicks: np.ndarray
    revenue_at: np.ndarray
    offers: np.ndarray
    used_at: np.ndarray
    switch: np.ndarray = field(default_factory=_ABSENT)
    surviving: np.ndarray = field(default_factory=_ABSENT)
    sums: np.ndarray = field(default_factory=_ABSENT)
    histogram: np.ndarray = field(default_factory=_ABSENT)
    largest: np.ndarray = field(default_factory=_ABSENT)

    def with_story_of(self, policy: object, marks: np.ndarray, pace: float = 1.0) -> "RunTotals":
        """Add ULwE's switch and removals. The policy took ``pace`` steps per arrival."""
        if not isinstance(policy, Unified):
            return self
        removed = np.sort(policy.state.sets.removed_at, axis=None)
        story = replace(self, surviving=1 - (removed / pace).searchsorted(marks) / len(removed))
        if not (policy.plans and policy.balances):
            return story
        switch = policy.switch
        if switch is None:
            return replace(story, switch=np.full(3, -1))
        resource = -1 if switch.resource is None else switch.resource
        return replace(
            story, switch=np.array([int(switch.step / pace), switch.condition, resource])
        )
