"""What an offer is worth at a given click rate, and what it gains over offering nothing."""

import math

import numpy as np

from ulwe._kernels.compiling import brief_kernel, kernel
from ulwe._kernels.intrinsics import pick
from ulwe._kernels.records import Record
from ulwe.problem import Problem
from ulwe.runtime.compiled import Lesson, Offer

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
    """

    per_offer: np.ndarray
    per_click: np.ndarray
    revenue: np.ndarray
    offer_cost: np.ndarray
    click_cost: np.ndarray
    rewards: np.ndarray
    counts: np.ndarray
    spread: np.ndarray
    optimism: float
    default: int
    eligible: np.ndarray
    losses: np.ndarray
    scratch: np.ndarray

    @classmethod
    def of(cls, problem: Problem, optimism: float = 0.0) -> "Worth":
        errors, default = problem.reward_errors, problem.default_index
        counts = np.full(errors.shape, np.inf)
        np.divide(problem.reward_spread**2, errors**2, out=counts, where=errors > 0)
        worth = cls(
            per_offer=np.zeros(problem.eligible.shape),
            per_click=np.zeros(problem.eligible.shape),
            revenue=problem.revenue.copy(),
            offer_cost=problem.offer_cost.copy(),
            click_cost=problem.click_cost.copy(),
            rewards=problem.rewards.copy(),
            counts=np.maximum(counts, 1e-3),
            spread=problem.reward_spread.copy(),
            optimism=float(optimism),
            default=default,
            eligible=problem.eligible[:, default] * (default >= 0),
            losses=np.array([False]),
            scratch=np.zeros(len(problem.resources)),
        )
        if optimism:
            # A mean that rests on nothing starts high, so that one poor reward rules nothing out.
            blank = worth.counts <= 1
            worth.rewards[:] += blank * np.sign(worth.revenue)[:, None] * worth.spread
            worth.counts[blank] = _BLANK_COUNT
        worth.assume(worth.hoped)
        return worth

    @property
    def errors(self) -> np.ndarray:
        return self.spread / np.sqrt(self.counts)

    @property
    def hoped(self) -> np.ndarray:
        """The mean rewards, with the optimism added."""
        return self.rewards + self.optimism * np.sign(self.revenue)[:, None] * self.errors

    def assume(self, rewards: np.ndarray) -> None:
        """Value offers as if these were the mean rewards."""
        missed, clicked = rewards[..., 0] * self.revenue, rewards[..., 1] * self.revenue
        self.per_offer[:] = missed - self.offer_cost
        self.per_click[:] = clicked - missed - self.click_cost
        self.losses[0] = min(missed.min(), clicked.min()) < 0

    def at(self, rates: np.ndarray) -> np.ndarray:
        """The expected profit of each offer, at click ``rates`` of shape (..., L, n)."""
        return self.per_offer + self.per_click * rates

    def gains(self, rates: np.ndarray) -> np.ndarray:
        """What each offer adds to offering nothing, at click ``rates`` of shape (..., L, n)."""
        gains = np.ascontiguousarray(self.at(rates))
        if self.default >= 0 or self.losses[0]:
            for index in np.ndindex(gains.shape[:-2]):
                _take_off_baselines(self, np.array(rates[index], order="C"), gains[index])
        return gains


@kernel
def worth_of(worth: Worth, type_index: int, resource: int, rate: float) -> float:
    return worth.per_offer[type_index, resource] + worth.per_click[type_index, resource] * rate


@kernel
def baseline(worth: Worth, type_index: int, rates: np.ndarray, eligible: float) -> float:
    """What offering nothing is taken to earn, if the share ``eligible`` then gets the default.

    Without a default it earns 0, unless outcomes are losses. A customer who is turned away may
    still leave or complain, so that is then taken to be worse than any offer.
    """
    if worth.default >= 0:
        return eligible * worth_of(worth, type_index, worth.default, rates[worth.default])
    if not worth.losses[0]:
        return 0.0
    for resource in range(len(rates)):
        worth.scratch[resource] = worth_of(worth, type_index, resource, rates[resource])
    return below_all(worth, worth.scratch, rates)


@kernel
def below_all(worth: Worth, profits: np.ndarray, rates: np.ndarray) -> float:
    """A little less than the worst offer, if any brings no revenue, and else 0."""
    lowest, size, losing = 0.0, 1e-12, False
    for resource in range(len(rates)):
        costs = worth.offer_cost[resource] + worth.click_cost[resource] * rates[resource]
        losing |= profits[resource] + costs <= 0
        lowest, size = min(lowest, profits[resource]), max(size, abs(profits[resource]))
    return lowest - 0.01 * size if losing else 0.0


@kernel
def profit_of(worth: Worth, resource: int, rate: float, reward: float) -> float:
    """From a model's expected reward. A linear one can dip below 0 where no reward does: such
    values are squeezed above it, in the same order, so that a free offer is still made."""
    revenue = worth.revenue[resource] * reward
    squeezed = (revenue < _TINY) & (not worth.losses[0])
    revenue = pick(squeezed, _TINY * _TINY / (2 * _TINY - revenue), revenue)
    return revenue - worth.click_cost[resource] * rate - worth.offer_cost[resource]


@kernel
def baseline_now(worth: Worth, type_index: int, rates: np.ndarray, offer: Offer) -> float:
    eligible = worth.default >= 0 and offer.available[worth.default]
    return baseline(worth, type_index, rates, 1.0 if eligible else 0.0)


@brief_kernel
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
        score = pick((gain >= 0) & offer.available[resource], gain * discount[resource], -1.0)
        best, highest = pick(score > highest, resource, best), max(score, highest)
    return best


@kernel
def learn_reward(worth: Worth, lesson: Lesson) -> None:
    """Move the mean toward the reward. NaN stands for one that was not seen."""
    type_index, resource, reward = lesson.type, lesson.resource, lesson.reward
    rewards, counts = worth.rewards[type_index, resource], worth.counts[type_index, resource]
    outcome = 1 if lesson.click else 0
    if counts[outcome] == np.inf or math.isnan(reward):
        return
    counts[outcome] += 1
    rewards[outcome] += (reward - rewards[outcome]) / counts[outcome]
    revenue, bonus = worth.revenue[resource], worth.optimism * abs(worth.revenue[resource])
    missed = revenue * rewards[0] + bonus * worth.spread[resource, 0] / math.sqrt(counts[0])
    clicked = revenue * rewards[1] + bonus * worth.spread[resource, 1] / math.sqrt(counts[1])
    worth.per_offer[type_index, resource] = missed - worth.offer_cost[resource]
    worth.per_click[type_index, resource] = clicked - missed - worth.click_cost[resource]
    worth.losses[0] |= min(missed, clicked) < 0
