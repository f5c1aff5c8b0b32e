"""The switch: when, and on which condition, ULwE gave up its LP for its fallback."""

from dataclasses import dataclass

import numpy as np

from ulwe._kernels import Record, kernel


@dataclass(frozen=True)
class Switch:
    """The first ``step`` under the fallback, the ``condition`` (1 or 2) that failed, and the index
    of the ``resource`` that ran ahead of its plan, if that was the cause."""

    step: int
    condition: int
    resource: int | None = None


class SwitchState(Record):
    """``fields`` holds those of a ``Switch``, with the step NEVER before one and -1 for no
    resource. Unless it is ``allowed``, the conditions are not tested."""

    fields: np.ndarray
    allowed: bool


@kernel
def switch_at(switch: SwitchState, step: int, condition: int, resource: int) -> None:
    switch.fields[0], switch.fields[1], switch.fields[2] = step, condition, resource


@kernel
def switched(switch: SwitchState, step: int) -> bool:
    return step >= switch.fields[0]
