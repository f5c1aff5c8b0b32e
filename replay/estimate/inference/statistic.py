"""An estimate with what is known of its error. docs/method.md has the formula."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from replay.report.policy_results import Estimate

LEVEL = 0.05
# A bias counts if chance would show it this rarely, alone and in any of a report's tests.
_BIAS_LEVEL, _ANY_BIAS_LEVEL = 1e-3, 1e-2
# Replicates show a misfit if they vary more than plain runs do by this many standard errors.
_BEYOND_LUCK = 2.0
_NOTHING = np.zeros(0)


def _less(first: np.ndarray, second: np.ndarray, times: float) -> np.ndarray:
    """Where one is shorter, it counts as 0."""
    difference = np.zeros(max(len(first), len(second)))
    difference[: len(first)] = first
    difference[: len(second)] -= times * second
    return difference


class Spread(NamedTuple):
    """One cause of error, in independent ``parts`` whose squares add up to its variance. That has
    so many degrees of ``freedom``. Part k of two statistics is paired."""

    parts: np.ndarray = _NOTHING
    freedom: float = math.inf

    @classmethod
    def of_mean(cls, values: np.ndarray) -> "Spread":
        """The error of the mean of independent ``values``."""
        if (count := len(values)) < 2 or not np.ptp(values):
            return cls()
        return cls((values - values.mean()) / math.sqrt(count * (count - 1)), count - 1)

    @property
    def variance(self) -> float:
        return float(self.parts @ self.parts)

    def with_variance(self, variance: float) -> "Spread":
        if not (variance and self.variance):
            return Spread()
        return self._replace(parts=self.parts * math.sqrt(variance / self.variance))

    def as_long_as(self, other: "Spread") -> "Spread":
        """The same variance, in only those parts that both have."""
        if not 0 < len(other.parts) < len(self.parts) or not self.parts[: len(other.parts)].any():
            return self
        return self._replace(parts=self.parts[: len(other.parts)]).with_variance(self.variance)

    def minus(self, other: "Spread", times: float) -> "Spread":
        """The degrees of freedom are Welch's, as far as the two are apart, and else the lesser."""
        parts = _less(self.parts, other.parts, times)
        first, second = self.variance, times**2 * other.variance
        if not (first and second):
            return Spread(parts, self.freedom if first else other.freedom)
        apart = min(parts @ parts / (first + second), 1.0)
        welch = _welch([(first, self.freedom), (second, other.freedom)])
        inverse = apart / welch + (1 - apart) / min(self.freedom, other.freedom)
        return Spread(parts, 1 / inverse if inverse else math.inf)


class Misfit(NamedTuple):
    """What replicates show of the log's own error, and the credits do not.

    Attributes:
        residuals: How far the replicates miss the credits' prediction.
        plain: How runs on the log as it is vary. That much of the residuals is luck.
    """

    residuals: Spread = Spread()
    plain: Spread = Spread()

    @property
    def variance(self) -> float:
        noise = math.sqrt(2 / self.plain.freedom + 2 / self.freedom)
        return max(self.residuals.variance - (1 + _BEYOND_LUCK * noise) * self.plain.variance, 0.0)

    @property
    def freedom(self) -> float:
        return self.residuals.freedom

    def minus(self, other: "Misfit", times: float) -> "Misfit":
        pairs = zip(self, other, strict=True)
        return Misfit(*(a.as_long_as(b).minus(b.as_long_as(a), times) for a, b in pairs))


class Bias(NamedTuple):
    """An amount that the estimate leaves out and that should be 0, with the parts of its error."""

    value: float = 0.0
    parts: np.ndarray = _NOTHING

    def minus(self, other: "Bias", times: float) -> "Bias":
        return Bias(self.value - times * other.value, _less(self.parts, other.parts, times))


@dataclass(frozen=True)
class Statistic:
    """
    Attributes:
        value: The estimate.
        sampling: The error from the log's own luck, as the credits give it.
        misfit: What replicates add to that.
        luck: The error that more runs would remove.
        optimism: What the replicates' correction took off. It is itself uncertain.
        unsupported: The worth of the offers that the weights do not add up to.
        unchecked: The corrections that were clipped, or left to the outcome model.
        variance_floor: Variance that no row can show.
        skew: The third moment of its error over the second: what one click adds to a sum.
        bounds: The least and the most that it can be.
        units: How many independent units stand behind it.
        model_error: How much less a learner earns on rows that its teacher never saw.
        shift: How much more it would be under a teacher that may be nearer the truth. The interval
            and the verdict must hold with and without it.
        unsettled: The part of ``model_error`` that is too large for a verdict to rest on.
    """

    value: float
    sampling: Spread = Spread()  # noqa: RUF009
    misfit: Misfit = Misfit()  # noqa: RUF009
    luck: Spread = Spread()  # noqa: RUF009
    optimism: float = 0.0
    unsupported: Bias = Bias()  # noqa: RUF009
    unchecked: Bias = Bias()  # noqa: RUF009
    variance_floor: float = 0.0
    skew: float = 0.0
    bounds: tuple[float, float] = (-math.inf, math.inf)
    units: float = math.inf
    model_error: float = 0.0
    shift: float = 0.0
    unsettled: float = 0.0

    @cached_property
    def _variances(self) -> list[tuple[float, float]]:
        """Each with its degrees of freedom."""
        # Units seem closer to their own mean than they are to the true one.
        sampling = self.sampling.variance * (1 + 1 / max(self.units - 1, 0.25))
        biases = self.shown(self.unsupported) ** 2 + self.shown(self.unchecked) ** 2
        # The model's error is a bound, so it counts as two standard errors.
        allowances = self.optimism**2 + self.variance_floor + biases + (self.model_error / 2) ** 2
        return [
            (sampling + allowances, self.sampling.freedom),
            (self.misfit.variance, self.misfit.freedom),
            (self.luck.variance, self.luck.freedom),
        ]

    @property
    def error(self) -> float:
        """The standard error."""
        return math.sqrt(sum(variance for variance, _ in self._variances))

    @property
    def is_zero(self) -> bool:
        """As is the difference between two runs that are the same on any log."""
        spreads = self.sampling, self.misfit, self.luck
        return abs(self.value) < 1e-6 and all(each.variance < 1e-12 for each in spreads)

    def critical(self, level: float = LEVEL) -> float:
        return critical(_welch(self._variances), level)

    def shown(self, bias: Bias, tests: int = 1) -> float:
        """Its value, or 0 where chance explains it. In a difference, the rows on which two policies
        agree cancel, so a bias too small to see in either alone stands out. Among many ``tests``,
        chance explains more."""
        if abs(bias.value) <= 1e-6:
            return 0.0
        reach = critical(self.sampling.freedom, min(_BIAS_LEVEL, _ANY_BIAS_LEVEL / tests))
        return bias.value if abs(bias.value) > reach * np.linalg.norm(bias.parts) + 1e-6 else 0.0

    def minus(self, other: "Statistic", times: float = 1.0) -> "Statistic":
        """This less ``times`` the other. Skew can point either way, so it widens both sides."""
        floors = [each.variance_floor + each.skew**2 for each in (self, other)]
        return Statistic(
            value=self.value - times * other.value,
            sampling=self._unskewed().minus(other._unskewed(), times),
            misfit=self.misfit.minus(other.misfit, times),
            luck=self.luck.minus(other.luck, times),
            optimism=self.optimism - times * other.optimism,
            unsupported=self.unsupported.minus(other.unsupported, times),
            unchecked=self.unchecked.minus(other.unchecked, times),
            variance_floor=floors[0] + times**2 * floors[1],
            units=min(self.units, other.units),
            model_error=self.model_error - times * other.model_error,
            shift=self.shift - times * other.shift,
            unsettled=self.unsettled + (other.unsettled if times else 0.0),
        )

    def _unskewed(self) -> Spread:
        """A total's degrees of freedom are halved for its skew, which offsets in a difference."""
        freedom = max(min(2 * self.sampling.freedom, self.units - 1), 1)
        return self.sampling._replace(freedom=freedom)

    def with_more_runs(self, times: float) -> "Statistic":
        """What to expect from so many ``times`` the runs."""
        luck = Spread(self.luck.parts / math.sqrt(times), self.luck.freedom * times)
        residuals = self.misfit.residuals.with_variance(self.misfit.variance)
        misfit = Misfit(residuals._replace(freedom=residuals.freedom * times))
        return replace(self, luck=luck, misfit=misfit)

    def move_if_doubled(self) -> float:
        """The share by which twice the runs would change the interval's width: what it would
        lose, and how far the variances that the runs estimate would move by chance."""
        if not self.error:
            return 0.0
        doubled = self.with_more_runs(2)
        narrowing = 1 - doubled.critical() * doubled.error / (self.critical() * self.error)
        noise = sum(x.variance**2 / x.freedom for x in (self.misfit, self.luck))
        return math.hypot(narrowing, math.sqrt(noise) / (2 * self.error**2))

    def estimate(self, tests: int = 1) -> Estimate:
        """A t interval, moved and widened as a score interval is for a count of clicks. Those of so
        many ``tests`` all hold together."""
        centre = self.value + 2 * self.skew
        reach = math.hypot(self.critical(LEVEL / tests) * self.error, 2 * self.skew)
        low = centre - reach + min(self.shift, 0.0)
        high = centre + reach + max(self.shift, 0.0)
        return Estimate(self.value, low, high)

    def shifted(self) -> "Statistic":
        return replace(self, value=self.value + self.shift, shift=0.0)

    def bounded(self, tests: int = 1) -> Estimate:
        """The interval, held within the bounds. The value stands."""
        whole, (least, most) = self.estimate(tests), self.bounds
        return around(whole.value, max(whole.low, least), min(whole.high, most))

    @property
    def p_value(self) -> float:
        """For a true value of 0."""
        least = abs(self.value) + min(math.copysign(1, self.value) * self.shift, 0.0)
        least -= self.unsettled
        if least <= 1e-9:
            return 1.0
        freedom = _usable(_welch(self._variances))
        return float(2 * stdtr(freedom, -least / max(self.error, 1e-300)))

    def sign(self, tests: int = 1) -> int:
        """1 or -1 where it is shown, else 0. By Bonferroni's correction, the chance of any wrong
        sign among ``tests`` is at most 5%."""
        return int(math.copysign(1, self.value)) if self.p_value < LEVEL / tests else 0


def critical(freedom: float, level: float) -> float:
    """Of Student's t, on both sides."""
    return float(stdtrit(_usable(freedom), 1 - level / 2))


def around(value: float, low: float, high: float) -> Estimate:
    return Estimate(value, min(low, value), max(high, value))


def _usable(freedom: float) -> float:
    return min(max(freedom, 1), 1e9)


def _welch(variances: list[tuple[float, float]]) -> float:
    """The degrees of freedom of a sum of variances, each of which has its own."""
    total = sum(variance for variance, _ in variances)
    noise = sum((variance / total) ** 2 / freedom for variance, freedom in variances if variance)
    return 1 / noise if noise else math.inf
