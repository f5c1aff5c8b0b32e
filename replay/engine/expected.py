"""What the outcome model expects of an offer on a row, beside what the row shows.

Every credit is a blend of three things: the expected amounts q, what one more click would add to
them, and the row's own amounts y. So an estimator is written once, for any number of outcomes.
"""

from typing import NamedTuple

import numpy as np

from replay.engine.amounts import Amounts
from replay.engine.tape import Chunk, cell_of, logged_place, reward_of
from ulwe._kernels import Record, kernel, optional_kernel

_USUAL, _PER_CLICK, _OBSERVED, _BLENDED = range(4)


class Outcomes(Record):
    """The outcome model, by type and resource. Where a chunk has a prediction for each row, a rate
    here multiplies it, and any other amount here is added to it.

    Attributes:
        rates: q, shape (L, n).
        noise: What a resample adds to q beyond what the rows show, shape (L, n).
        rewards: The mean reward without and with a click, shape (L, n, 2).
        residuals: How single rewards differ from their mean, all equally likely, shape (2, any).
        relative: Whether those are shares of the mean.
        further: The further outcomes' means without and with a click, shape (L, n, 2, K).
        dispersion: As in ``Outcome``, for each of those.
    """

    rates: np.ndarray
    noise: np.ndarray
    rewards: np.ndarray
    residuals: np.ndarray
    relative: bool
    further: np.ndarray
    dispersion: np.ndarray


class Blend(NamedTuple):
    """How much there is of q, of what a click adds, and of y."""

    usual: float
    per_click: float
    observed: float


class Pair(NamedTuple):
    """One offer on one row: q's click ``rate`` and ``reward``, what a click adds to that, and y's
    ``click`` and what it ``earned``. The ``room`` has the same three of the further outcomes."""

    rate: float
    reward: float
    per_click: float
    click: float
    earned: float
    room: np.ndarray


def room_for(outcomes: int) -> np.ndarray:
    return np.zeros((_BLENDED + 1, outcomes))


@kernel
def plus(start: Blend, times: float, more: Blend) -> Blend:
    return Blend(
        start.usual + times * more.usual,
        start.per_click + times * more.per_click,
        start.observed + times * more.observed,
    )


@kernel
def expected(
    outcomes: Outcomes, chunk: Chunk, index: int, resource: int, place: int
) -> tuple[float, float, float]:
    """A candidate's click rate, and its mean reward without and with a click."""
    rate, missed, clicked = outcomes.rates[chunk.type[index], resource], 0.0, 1.0
    if len(chunk.reward):
        rewards = outcomes.rewards[chunk.type[index], resource]
        missed, clicked = rewards[0], rewards[1]
    if len(chunk.rate):
        rate = min(rate * chunk.rate[cell_of(chunk, index, place)], 1.0)
    if len(chunk.missed):
        missed += chunk.missed[cell_of(chunk, index, place)]
    if len(chunk.clicked):
        clicked += chunk.clicked[cell_of(chunk, index, place)]
    return rate, missed, clicked


@kernel
def expected_further(
    outcomes: Outcomes, chunk: Chunk, index: int, offered: tuple[int, int], outcome: int
) -> tuple[float, float]:
    """An outcome's mean without and with a click, for a candidate's resource and place."""
    means = outcomes.further[chunk.type[index], offered[0]]
    missed, clicked = means[0, outcome], means[1, outcome]
    if len(chunk.predicted):
        predicted = chunk.predicted[cell_of(chunk, index, offered[1])]
        missed += predicted[outcome]
        clicked += predicted[len(chunk.further) + outcome]
    return missed, clicked


@kernel
def pair_at(
    outcomes: Outcomes, chunk: Chunk, index: int, resource: int, place: int, room: np.ndarray
) -> Pair:
    """It lasts until the ``room`` is used again."""
    rate, missed, clicked = expected(outcomes, chunk, index, resource, place)
    _fill(room, outcomes, chunk, index, (resource, place), rate)
    added, click = clicked - missed, float(chunk.click[index])
    return Pair(rate, missed + rate * added, added, click, reward_of(chunk, index), room)


@optional_kernel
def _fill(
    room: np.ndarray,
    outcomes: Outcomes,
    chunk: Chunk,
    index: int,
    offered: tuple[int, int],
    rate: float,
) -> None:
    for outcome in range(room.shape[1]):
        least, most = expected_further(outcomes, chunk, index, offered, outcome)
        room[_USUAL, outcome] = least + rate * (most - least)
        room[_PER_CLICK, outcome] = most - least
        room[_OBSERVED, outcome] = chunk.further[outcome, index]


@kernel
def logged_pair(outcomes: Outcomes, chunk: Chunk, index: int, room: np.ndarray) -> Pair:
    return pair_at(outcomes, chunk, index, chunk.resource[index], logged_place(chunk, index), room)


@kernel
def amounts_of(pair: Pair, times: float, blend: Blend) -> Amounts:
    """They last until the next call."""
    usual, per_click, observed = (
        times * blend.usual,
        times * blend.per_click,
        times * blend.observed,
    )
    room = pair.room
    _blend_further(room, usual, per_click, observed)
    return Amounts(
        usual * pair.rate + per_click + observed * pair.click,
        usual * pair.reward + per_click * pair.per_click + observed * pair.earned,
        room[_BLENDED],
    )


@optional_kernel
def _blend_further(room: np.ndarray, usual: float, per_click: float, observed: float) -> None:
    for outcome in range(room.shape[1]):
        room[_BLENDED, outcome] = (
            usual * room[_USUAL, outcome]
            + per_click * room[_PER_CLICK, outcome]
            + observed * room[_OBSERVED, outcome]
        )


USUAL, PER_CLICK, OBSERVED = Blend(1.0, 0.0, 0.0), Blend(0.0, 1.0, 0.0), Blend(0.0, 0.0, 1.0)
#: y − q.
SURPRISE = Blend(-1.0, 0.0, 1.0)
