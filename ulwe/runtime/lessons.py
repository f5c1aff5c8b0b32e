"""Holding lessons back, as a system does that learns late and in batches."""

from typing import NamedTuple

import numpy as np

from ulwe._kernels import Record, kernel
from ulwe.limits import NEVER
from ulwe.runtime.compiled import Kernels, learn
from ulwe.runtime.offer import Offer


class Updates(NamedTuple):
    """Before the arrival at position ``at[k]``, a policy learns from those before ``upto[k]``."""

    at: np.ndarray
    upto: np.ndarray

    @classmethod
    def of(
        cls, steps: int, starts: np.ndarray | None, times: np.ndarray | None, delay: float
    ) -> "Updates":
        """Lessons come at the positions ``starts``, or at any, once they are ``delay`` old by the
        ``times`` of the steps."""
        at = upto = np.arange(1, steps) if starts is None else starts[starts > 0]
        if times is not None and delay:
            upto = np.minimum(times.searchsorted(times[at] - delay, "right"), at)
        news = np.diff(upto, prepend=0) > 0
        return cls(np.append(at[news], NEVER), np.append(upto[news], 0))

    @property
    def number(self) -> int:
        """How many there are. The last entry only marks the end."""
        return len(self.at) - 1


class Backlog(Record):
    """The lessons that wait, in a ring.

    Attributes:
        at, upto: As in ``Updates``. If they are empty, each lesson is given at once.
        upcoming: The index of the next update.
        taught: The first position whose lesson has not been given.
        pairs, steps, types, resources, clicks, rewards, further: Of each waiting lesson.
    """

    at: np.ndarray
    upto: np.ndarray
    upcoming: np.ndarray
    taught: np.ndarray
    pairs: np.ndarray
    steps: np.ndarray
    types: np.ndarray
    resources: np.ndarray
    clicks: np.ndarray
    rewards: np.ndarray
    further: np.ndarray

    @classmethod
    def empty(cls, updates: Updates | None, offer: Offer) -> "Backlog":
        at, upto = updates or np.zeros((2, 0), np.int64)
        waiting = (at - np.insert(upto, 0, 0)[:-1])[:-1].max(initial=1)
        size = 1 << int(waiting - 1).bit_length()
        offer.update[0] = at[0] if len(at) else -1
        return cls(
            at=np.array(at),
            upto=np.array(upto),
            upcoming=np.array([0]),
            taught=np.array([0]),
            pairs=np.zeros(size, np.int64),
            steps=np.zeros(size, np.int64),
            types=np.zeros(size, np.int64),
            resources=np.zeros(size, np.int64),
            clicks=np.zeros(size, bool),
            rewards=np.zeros(size),
            further=np.zeros((size, len(offer.further))),
        )


@kernel
def teach(
    policy: Kernels,
    backlog: Backlog,
    offer: Offer,
    step: int,
    type_index: int,
    outcome: tuple[int, bool, float],
) -> None:
    """Note this arrival's resource (negative for none), click and reward, with the offer's
    ``further``, and give the policy the lessons that are due before the next. It must be one that
    learns."""
    position, mask = offer.position[0], len(backlog.rewards) - 1
    pair = offer.pair[0] + offer.stock.place[max(outcome[0], 0)]
    if not len(backlog.at):
        if outcome[0] >= 0:
            learn(policy, offer, (position, pair, step, type_index), outcome)
        return
    at = position & mask
    backlog.pairs[at], backlog.steps[at], backlog.types[at] = pair, step, type_index
    backlog.resources[at], backlog.clicks[at], backlog.rewards[at] = outcome
    for each in range(len(offer.further)):
        backlog.further[at, each] = offer.further[each]
    if position + 1 < backlog.at[backlog.upcoming[0]]:
        return
    for then in range(backlog.taught[0], backlog.upto[backlog.upcoming[0]]):
        at = then & mask
        if backlog.resources[at] >= 0:
            outcome = backlog.resources[at], backlog.clicks[at], backlog.rewards[at]
            arrival = then, backlog.pairs[at], backlog.steps[at], backlog.types[at]
            for each in range(len(offer.further)):
                offer.further[each] = backlog.further[at, each]
            learn(policy, offer, arrival, outcome)
    backlog.taught[0] = backlog.upto[backlog.upcoming[0]]
    backlog.upcoming[0] += 1
    offer.update[0] = backlog.at[backlog.upcoming[0]]
