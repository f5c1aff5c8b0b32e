"""What an offer is worth at a given click rate, and what it gains over offering nothing."""

import math
from typing import Any

import numpy as np

from ulwe._kernels import (
    OftenEmpty,
    Record,
    kernel,
    optional_kernel,
    pick,
    quick_entry,
)
from ulwe.beliefs.outlook import Outlook, by_type, learn_outcomes
from ulwe.outcomes import at_rates
from ulwe.problem import Problem
from ulwe.profit import EVERY, Tariff, cost_of, no_offer_under_losses, profit_of
from ulwe.runtime.offer import Lesson, Offer

_BLANK_COUNT, _TINY = 3.0, 1e-9


class Worth(Record):
    """An offer is expected to earn ``per_offer + per_click * rate``; both have shape (L, n).

    Attributes:
        rewards: The mean reward without and with a click, as learnt so far, shape (L, n, 2).
        counts: How many rewards each mean is worth. Infinite if it is known.
        spread: The standard deviation of single rewards, shape (n, 2).
        optimism: By how many standard errors each mean is taken to be better than it seems.
        default: The default's index, or -1.
        eligible: The share of each type that may get the default, shape (L,).
        losses: Whether an outcome can be expected to bring negative revenue.
        scratch: Room for one arrival's profits, shape (n,).
        every: Each resource's index.
        expected: Room for one offer's further outcomes, shape (K,).
    """

    tariff: Tariff
    outlook: Outlook
    per_offer: np.ndarray
    per_click: np.ndarray
    rewards: np.ndarray
    counts: np.ndarray
    spread: np.ndarray
    optimism: float
    default: int
    eligible: np.ndarray
    losses: np.ndarray
    scratch: np.ndarray
    every: np.ndarray
    expected: OftenEmpty

    @classmethod
    def of(cls, problem: Problem, optimism: float = 0.0, by_context: bool = False) -> "Worth":
        """``by_context`` is for a policy that is shown each arrival's."""
        errors, default = problem.reward_errors, problem.default_index
        counts = np.full(errors.shape, np.inf)
        np.divide(problem.reward_spread**2, errors**2, out=counts, where=errors > 0)
        types = len(problem.arrivals)
        worth = cls(
            tariff=problem.tariff,
            outlook=Outlook.of(problem, by_context),
            per_offer=np.zeros(problem.eligible.shape),
            per_click=np.zeros(problem.eligible.shape),
            rewards=problem.rewards.copy(),
            counts=np.maximum(counts, 1e-3),
            spread=problem.reward_spread.copy(),
            optimism=float(optimism),
            default=default,
            eligible=problem.eligible[:, default].copy() if default >= 0 else np.zeros(types),
            losses=np.array([False]),
            scratch=np.zeros(len(problem.resources)),
            every=np.arange(len(problem.resources)),
            expected=np.zeros(len(problem.outcomes)),
        )
        if optimism:
            # A mean that rests on nothing starts high, so that one poor reward rules nothing out.
            blank = worth.counts <= 1
            worth.rewards[:] += np.where(blank, worth._better * worth.spread, 0.0)
            worth.counts[blank] = _BLANK_COUNT
        worth.assume(worth.hoped)
        return worth

    @property
    def errors(self) -> np.ndarray:
        """The standard errors of the mean rewards."""
        return self.spread / np.sqrt(self.counts)

    @property
    def hoped(self) -> np.ndarray:
        """The mean rewards, with the optimism added."""
        return self.rewards + self.optimism * self._better * self.errors

    @property
    def _better(self) -> np.ndarray:
        """The direction in which a reward earns more, shape (n, 1)."""
        return np.sign(self.tariff.revenue)[:, None]

    def assume(self, rewards: np.ndarray) -> None:
        """Value offers as if these were the mean rewards."""
        _value(self, EVERY, EVERY, rewards[..., 0], rewards[..., 1])
        self.losses[0] = self.tariff.has_losses(np.moveaxis(rewards, -1, 0))

    def at(self, rates: np.ndarray) -> np.ndarray:
        """The expected profit of each offer, at click ``rates`` of shape (..., L, n)."""
        return worth_of(self, EVERY, EVERY, rates)

    def further_at(self, rates: np.ndarray) -> np.ndarray:
        """Each offer's further outcomes at those rates, by type, shape (..., L, n, K)."""
        return at_rates(self.outlook.means, rates)

    def gains(self, rates: np.ndarray) -> np.ndarray:
        """What each offer adds to offering nothing, at click ``rates`` of shape (..., L, n)."""
        gains = np.ascontiguousarray(self.at(rates))
        if self.default >= 0 or self.losses[0]:
            for index in np.ndindex(gains.shape[:-2]):
                _take_off_baselines(self, np.array(rates[index], order="C"), gains[index])
        return gains


@kernel
def _value(worth: Worth, type_index: Any, resource: Any, missed: Any, clicked: Any) -> None:
    """Set an offer's worth from its mean rewards without and with a click."""
    tariff, cell, paid, more = worth.tariff, (type_index, resource), 0.0, 0.0
    for outcome in range(len(tariff.charges)):
        without = worth.outlook.means[type_index, resource, 0, outcome]
        added = worth.outlook.means[type_index, resource, 1, outcome] - without
        paid, more = (
            paid + tariff.charges[outcome] * without,
            more + tariff.charges[outcome] * added,
        )
    worth.per_offer[cell] = profit_of(tariff, resource, missed, 0.0, 1.0, paid)
    worth.per_click[cell] = profit_of(tariff, resource, clicked - missed, 1.0, 0.0, more)


@kernel
def worth_of(worth: Worth, type_index: Any, resource: Any, rate: Any) -> Any:
    return worth.per_offer[type_index, resource] + worth.per_click[type_index, resource] * rate


@kernel
def further_of(worth: Worth, type_index: int, resource: int, rate: float) -> np.ndarray:
    """An offer's further outcomes, by type. They last until the next call."""
    by_type(worth.expected, worth.outlook, type_index, resource, rate)
    return worth.expected


@kernel
def worth_by_model(worth: Worth, resource: int, rate: float, reward: float, paid: float) -> float:
    """An offer's profit, from a model's expected reward.

    A linear model can predict below 0 where no reward is. Such values are squeezed to just above
    0, in the same order, so that a free offer is still made.
    """
    revenue = worth.tariff.revenue[resource] * reward
    squeezed = (revenue < _TINY) & (not worth.losses[0])
    revenue = pick(squeezed, _TINY * _TINY / (2 * _TINY - revenue), revenue)
    return revenue - cost_of(worth.tariff, resource, rate, 1.0, paid)


@kernel
def baseline(worth: Worth, type_index: int, rates: np.ndarray, eligible: float) -> float:
    """What offering nothing is taken to earn, if the share ``eligible`` then gets the default."""
    if worth.default >= 0:
        return eligible * worth_of(worth, type_index, worth.default, rates[worth.default])
    if not worth.losses[0]:
        return 0.0
    for resource in range(len(rates)):
        worth.scratch[resource] = worth_of(worth, type_index, resource, rates[resource])
    return no_offer_under_losses(worth.tariff, len(rates), worth.every, worth.scratch, rates)


@kernel
def baseline_now(worth: Worth, type_index: int, rates: np.ndarray, offer: Offer) -> float:
    """What offering this arrival nothing is taken to earn."""
    eligible = worth.default >= 0 and offer.stock.available[worth.default]
    return baseline(worth, type_index, rates, 1.0 if eligible else 0.0)


@quick_entry
def _take_off_baselines(worth: Worth, rates: np.ndarray, gains: np.ndarray) -> None:
    for type_index in range(len(rates)):
        nothing = baseline(worth, type_index, rates[type_index], worth.eligible[type_index])
        for resource in range(rates.shape[1]):
            gains[type_index, resource] -= nothing
        if worth.default >= 0:
            gains[type_index, worth.default] = 0.0


@kernel
def best_available(
    worth: Worth, type_index: int, rates: np.ndarray, offer: Offer, discount: np.ndarray
) -> int:
    """The first available resource with the highest gain times ``discount``, or -1 if all lose."""
    nothing, best, highest = baseline_now(worth, type_index, rates, offer), -1, -1.0
    for resource in range(len(rates)):
        gain = worth_of(worth, type_index, resource, rates[resource]) - nothing
        if offer.stock.available[resource]:
            score = pick(gain >= 0, gain * discount[resource], -1.0)
            best, highest = pick(score > highest, resource, best), max(score, highest)
    return best


@kernel
def learn_amounts(worth: Worth, lesson: Lesson) -> None:
    """Move the means toward the reward and the further outcomes. NaN stands for one not seen."""
    type_index, resource, reward = lesson.type, lesson.resource, lesson.reward
    rewards, counts = worth.rewards[type_index, resource], worth.counts[type_index, resource]
    outcome = 1 if lesson.click else 0
    if counts[outcome] < np.inf and not math.isnan(reward):
        counts[outcome] += 1
        rewards[outcome] += (reward - rewards[outcome]) / counts[outcome]
        _value_again(worth, type_index, resource)
    learn_further(worth, lesson)


@kernel
def learn_further(worth: Worth, lesson: Lesson) -> None:
    _learn_further(worth.expected, worth, lesson)


@optional_kernel
def _learn_further(expected: np.ndarray, worth: Worth, lesson: Lesson) -> None:
    learn_outcomes(worth.outlook, lesson)
    _value_again(worth, lesson.type, lesson.resource)


@kernel
def _value_again(worth: Worth, type_index: int, resource: int) -> None:
    rewards, counts = worth.rewards[type_index, resource], worth.counts[type_index, resource]
    revenue = worth.tariff.revenue[resource]
    hope = math.copysign(worth.optimism, revenue)
    missed = rewards[0] + hope * worth.spread[resource, 0] / math.sqrt(counts[0])
    clicked = rewards[1] + hope * worth.spread[resource, 1] / math.sqrt(counts[1])
    _value(worth, type_index, resource, missed, clicked)
    worth.losses[0] |= min(revenue * missed, revenue * clicked) < 0
