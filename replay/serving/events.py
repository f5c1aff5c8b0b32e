"""What happens to a server. Its whole state follows from these, in order."""

from collections.abc import Mapping
from typing import NamedTuple


class Choice(NamedTuple):
    """One decision.

    Attributes:
        features: As JSON.
        eligible, ran_out: The resources that the customer may get, or None for all, and those of
            them that a limit or a cap kept back.
        resource: -1 for no offer. ``may_skip`` says whether that had a chance.
        clock: The step of the policy's plan, or None where that is the decision's id.
        rate: A high guess of its chance of a click.
        paid: What it was expected to be paid for, which is charged until that is known.
    """

    id: int
    time: int
    features: str
    eligible: list[int] | None
    user: str | None
    resource: int = -1
    propensity: float = 1.0
    may_skip: bool = False
    ran_out: list[int] | None = None
    clock: int | None = None
    rate: float = 0.0
    paid: float = 0.0


class Outcome(NamedTuple):
    """The ``number``-th thing that was told, of a ``decision``, ``after`` so many had been made.
    It has a click with its reward, some ``further`` outcomes by name, or both."""

    number: int
    after: int
    decision: int
    click: bool | None
    reward: float | None
    further: Mapping[str, float]
