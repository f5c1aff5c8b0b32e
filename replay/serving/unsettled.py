"""Offers whose further outcomes are not all in. They may be told long after the click.

Until one is told, the limits are charged what was expected of it. After the wait, an outcome that
was never told counts as 0. A cost does not, since every offer has one: its charge stands.
"""

import math
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from ulwe import Arrival
from ulwe.outcomes import COST


@dataclass
class Open:
    """What was ``expected`` of each outcome that is not yet ``told``. ``click`` is None until that
    is known. After a snapshot, or where it is large, the ``arrival`` is read again when needed."""

    time: int
    expected: dict[str, float]
    told: dict[str, float]
    click: bool | None = None
    arrival: Arrival | None = None

    @property
    def is_complete(self) -> bool:
        return self.click is not None and not self.expected

    def tell(self, amounts: Mapping[str, float]) -> dict[str, float]:
        """Return how much more each is than was expected."""
        self.told |= amounts
        return {name: amount - self.expected.pop(name, 0.0) for name, amount in amounts.items()}

    def give_up(self) -> dict[str, float]:
        return self.tell({name: 0.0 for name in self.expected if name != COST})

    def amounts(self, names: tuple[str, ...]) -> list[float]:
        return [self.told.get(name, math.nan) for name in names]


class Unsettled(OrderedDict[int, Open]):
    """By decision, the oldest first."""

    def as_old_as(self, time: int) -> Iterator[int]:
        """Each is to be removed before the next is asked for."""
        while self and self[first := next(iter(self))].time <= time:
            yield first

    def untold(self, time: int) -> Iterator[int]:
        """Those after ``time`` with an outcome to come that a log would show as 0."""
        return (k for k, each in self.items() if each.time > time and each.expected.keys() - {COST})
