"""Regret and the competitive ratio, against the optimum or against the best plan by type."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from replay.estimate.inference.intervals import ratio_of, spanning
from replay.estimate.inference.statistic import LEVEL, Statistic, around, critical
from replay.report.policy_results import Estimate

# Only so many allocations, those with the highest lower ends, are set against each policy.
_MOST_WITNESSES = 8


@dataclass(frozen=True)
class Optimum:
    """The most that any allocation could earn under the true rates.

    Attributes:
        guess: The outcome model's estimate of it.
        above: How much more than that the model could be missing.
        allocations: What some are estimated to earn, each without optimism. None can pass it.
        is_floor: Whether nothing bounds it from above.
        least: Its value is no lower than this.
        is_known: Whether the guess is the truth, as in a simulated world.
    """

    guess: Statistic
    above: float
    allocations: Sequence[Statistic]
    is_floor: bool = False
    least: float = -math.inf
    is_known: bool = False

    @classmethod
    def known(cls, optimum: Statistic) -> "Optimum":
        return cls(optimum, 0.0, [optimum], is_known=True)

    def among(self, profits: Sequence[Statistic]) -> "Optimum":
        """Knowing that these allocations keep its limits too. One that is shown to earn more than
        the model allows for proves the model short."""
        if self.is_known:
            return self
        top = replace(self.guess, value=self.guess.value + self.above)
        passed = any(each.minus(top).sign(len(profits)) > 0 for each in profits)
        return replace(
            self, allocations=[*self.allocations, *profits], is_floor=self.is_floor or passed
        )

    @cached_property
    def value(self) -> float:
        return max(self.least, *(each.value for each in (self.guess, *self.allocations)))

    def estimate(self) -> Estimate:
        low = max(each.bounded(len(self.allocations)).low for each in self._witnesses)
        high = self.value + self._reach(self.guess)
        return around(self.value, low, high if self.is_floor else min(high, self.guess.bounds[1]))

    def regret(self, profit: Statistic) -> Estimate:
        """It is at least the lead of every allocation, and the policy's own lead is 0."""
        value = max(self.value - profit.value, 0.0)
        low = max(self._least_lead(self._witness_against(profit), profit), 0.0)
        return around(value, low, value + self._reach(self.guess.minus(profit)))

    def ratio(self, profit: Statistic) -> Estimate:
        if self.value <= 0:
            return Estimate(math.nan, math.nan, math.nan)
        doubt = (self.above / critical(math.inf, LEVEL)) ** 2
        best = replace(
            self.guess,
            value=max(self.value, profit.value),
            variance_floor=self.guess.variance_floor + doubt,
        )
        usual = ratio_of(profit, best)
        witnessed = ratio_of(profit, self._witness_against(profit), len(self.allocations))
        # A smaller optimum takes a ratio further from 0, on whichever side the profit is.
        low = usual.low if usual.low >= 0 else min(usual.low, witnessed.low)
        high = max(witnessed.high, usual.high if usual.high < 0 else 0.0)
        if self.is_floor:
            low, high = min(low, 0.0), max(high, 0.0)
        return around(usual.value, low, high if high < 1 else 1.0)

    @cached_property
    def _witnesses(self) -> list[Statistic]:
        return sorted(self.allocations, key=lambda each: -each.estimate().low)[:_MOST_WITNESSES]

    def _witness_against(self, profit: Statistic) -> Statistic:
        return max(self._witnesses, key=lambda each: self._least_lead(each, profit))

    def _least_lead(self, allocation: Statistic, profit: Statistic) -> float:
        """It allows for picking the best of the allocations."""
        return allocation.minus(profit).estimate(len(self.allocations)).low

    def _reach(self, statistic: Statistic) -> float:
        """From the value to the upper end, for the guess or for its lead over a policy."""
        if self.is_floor:
            return math.inf
        return math.hypot(statistic.estimate().high - statistic.value, self.above)


@dataclass(frozen=True)
class BestByType:
    """The best fixed allocation by type, which a policy may pass: the best guess, and the two
    statistics that bracket it."""

    guess: Statistic
    upper: Statistic
    lower: Statistic
    is_floor = False

    def among(self, profits: Sequence[Statistic]) -> "BestByType":
        return self

    @property
    def value(self) -> float:
        return self.guess.value

    def estimate(self) -> Estimate:
        return spanning(self.value, [x.bounded() for x in (self.guess, self.upper, self.lower)])

    def regret(self, profit: Statistic) -> Estimate:
        return self._allowing_for_bias().minus(profit).estimate()

    def ratio(self, profit: Statistic) -> Estimate:
        return ratio_of(profit, self._allowing_for_bias())

    def _allowing_for_bias(self) -> Statistic:
        """The truth is anywhere in the bracket, which so counts as four standard errors."""
        bias = (self.upper.value - self.lower.value) / 4
        return replace(self.guess, variance_floor=self.guess.variance_floor + bias**2)


Benchmark = Optimum | BestByType
