"""The switch: when, and on which condition, ULwE gave up its LP for its fallback."""

from dataclasses import dataclass

import numpy as np

from ulwe._kernels import Record, kernel
from ulwe.limits import NEVER


@dataclass(frozen=True)
class Switch:
    """The first ``step`` under the fallback, the ``condition`` (1 or 2) that failed, and the index
    of the ``resource`` that ran ahead of its plan, if that was the cause."""

    step: int
    condition: int
    resource: int | None = None


class SwitchState(Record):
    """A ``Switch`` in arrays of one element. Before one, the step is NEVER, the condition 0 and the
    resource -1. Unless it is ``allowed``, the conditions are not tested."""

    step: np.ndarray
    condition: np.ndarray
    resource: np.ndarray
    allowed: bool

    @classmethod
    def at_start(cls, plans: bool, allowed: bool) -> "SwitchState":
        """A policy that never ``plans`` is in its fallback from the first step."""
        return cls(np.array([NEVER if plans else 0]), np.array([0]), np.array([-1]), allowed)

    @property
    def made(self) -> Switch | None:
        if not self.condition.item():
            return None
        resource = self.resource.item()
        return Switch(self.step.item(), self.condition.item(), None if resource < 0 else resource)


@kernel
def switch_at(switch: SwitchState, step: int, condition: int, resource: int) -> None:
    switch.step[0] = step
    switch.condition[0] = condition
    switch.resource[0] = resource


@kernel
def switched(switch: SwitchState, step: int) -> bool:
    return step >= switch.step[0]
