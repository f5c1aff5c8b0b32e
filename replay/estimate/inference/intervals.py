"""Intervals and verdicts from paired draws."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import stdtrit

from replay.report.results import Comparison, Estimate

LEVEL = 0.05
# Rows of Statistic.biases: the worth of the offers that the weights do not add up to, and of the
# corrections that were clipped or left to the pooled rates.
UNSUPPORTED, UNCHECKED = range(2)
_BIAS_LEVEL, _ANY_BIAS_LEVEL = 1e-3, 1e-2
# A corrected estimate's variance over an uncorrected one's, as measured on simulated logs.
_CORRECTED_VARIANCE = 1.25
# A policy's own randomness adds variance to each replicate. Each pair gives that variance as a
# multiple of the plain runs', and the largest share of the replicates' variance that it may
# explain. The second is for a learner that reads features which say nothing. Both were measured on
# simulated logs.
_LUCK, _LUCK_ON_NOISE = (1.0, 0.5), (3.0, 0.8)
# With this many users or fewer, a corrected estimate has half as much variance again: resampling
# them misses the rare keen ones.
_FEW_USERS = 150
# The best guess of the benchmark can be off by this share of its bracket, measured in the same way.
_BRACKET_SHARE = 0.25
_POWER_Z = 0.84  # more rows are counted for an 80% chance of a verdict
# A share of the rows, below which more would hardly change a verdict.
_FEWEST_MORE = 0.1


@dataclass(frozen=True)
class Statistic:
    """A number with what is known of its error.

    Attributes:
        value: The estimate.
        draws: Values that vary as the estimate would. Draw k of two statistics is paired.
        runs: The runs whose mean is the estimate, less that mean. They differ only by the
            policy's own luck, and are paired too.
        optimism: What the bootstrap correction took off. It is itself uncertain.
        biases: Amounts that the estimate leaves out and that should be 0, a row each: first as
            observed, then in each draw. See UNSUPPORTED and UNCHECKED.
        variance_floor: Variance that the draws cannot show.
        skew: The third moment of its error over the second: what one click adds to a sum.
        bounds: The least and the most that it can be.
        users: How many independent users stand behind it.
        model_error: How much less a learner earns on rows that its teacher never saw.
        shift: How much more it would be under a teacher that may be nearer the truth. The interval
            and the verdict must hold with and without it.
        unsettled: The part of ``model_error`` that is too large for a verdict to rest on.
        reads_noise: Whether it is of a learner known to read features, which is taught by type.
    """

    value: float
    draws: np.ndarray
    runs: np.ndarray = field(default_factory=lambda: np.zeros(1))
    optimism: float = 0.0
    biases: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))
    variance_floor: float = 0.0
    skew: float = 0.0
    bounds: tuple[float, float] = (-math.inf, math.inf)
    users: float = math.inf
    model_error: float = 0.0
    shift: float = 0.0
    unsettled: float = 0.0
    reads_noise: bool = False

    @property
    def error(self) -> float:
        spread, luck = self.draws.var(ddof=1), self.runs.var()
        # A draw is one run and has all of its luck, which the estimate averages out. Only up to
        # a share is taken off, because both variances are estimates.
        times, most = _LUCK_ON_NOISE if self.reads_noise else _LUCK
        sampling = spread - min(times * luck, most * spread)
        # Users seem closer to their own mean than they are to the true one.
        sampling *= 1 + 1 / max(self.users - 1, 0.25)
        left = luck / len(self.runs)
        if self.optimism:
            # The correction doubles what luck is left, and has a sampling error of its own.
            sampling, left = _CORRECTED_VARIANCE * sampling, 4 * left
            sampling *= 1 + 0.5 * min(_FEW_USERS / self.users, 1.0)
        biases = self.significant_biases()
        return math.sqrt(
            sampling
            + left
            + (0.0 if self.reads_noise else self.optimism**2 / 2)
            + self.variance_floor
            + biases @ biases
            + (self.model_error / 2) ** 2
        )

    def significant_biases(self, tests: int = 1) -> np.ndarray:
        """Each bias, or 0 where chance explains it. In a difference, the rows on which two policies
        agree cancel, so a bias too small to see in either alone stands out. Among many ``tests``,
        chance explains more."""
        observed = self.biases[:, 0]
        if self.biases.shape[1] == 1:
            return observed
        threshold = self.critical(min(_BIAS_LEVEL, _ANY_BIAS_LEVEL / tests)) * self.biases[
            :, 1:
        ].std(axis=1, ddof=1)
        return np.where(np.abs(observed) > threshold + 1e-6, observed, 0.0)

    def critical(self, level: float = LEVEL) -> float:
        return float(stdtrit(min(len(self.draws) - 1, max(self.users - 1, 1)), 1 - level / 2))

    def minus(self, other: "Statistic", times: float = 1.0) -> "Statistic":
        """This less ``times`` the other. Skew can point either way, so it widens both sides."""
        return Statistic(
            self.value - times * other.value,
            self.draws - times * other.draws,
            self.runs - times * other.runs,
            self.optimism - times * other.optimism,
            self.biases - times * other.biases,
            self.variance_floor + self.skew**2 + times**2 * (other.variance_floor + other.skew**2),
            users=min(self.users, other.users),
            model_error=self.model_error - times * other.model_error,
            shift=self.shift - times * other.shift,
            unsettled=self.unsettled + (other.unsettled if times else 0.0),
            reads_noise=self.reads_noise or (other.reads_noise and times != 0),
        )

    def estimate(self) -> Estimate:
        """A t interval, moved and widened as a score interval is for a count of clicks."""
        centre = self.value + 2 * self.skew
        reach = math.hypot(self.critical() * self.error, 2 * self.skew)
        low, high = centre - reach + min(self.shift, 0.0), centre + reach + max(self.shift, 0.0)
        return Estimate(self.value, low, high)

    def shifted(self) -> "Statistic":
        return replace(self, value=self.value + self.shift, shift=0.0)

    def bounded(self) -> Estimate:
        """The interval, held within the bounds. The value stands."""
        whole, (least, most) = self.estimate(), self.bounds
        return _around(whole.value, max(whole.low, least), min(whole.high, most))

    def sign(self, tests: int = 1) -> int:
        """1 or -1 where it is shown, else 0. By Bonferroni's correction, the chance of any wrong
        sign among ``tests`` is at most 5%."""
        sign = math.copysign(1, self.value)
        least = abs(self.value) + min(sign * self.shift, 0.0) - self.unsettled
        return int(sign) if least > max(self.critical(LEVEL / tests) * self.error, 1e-9) else 0


@dataclass(frozen=True)
class Benchmark:
    """The best guess, and the two statistics that bracket the truth. Where nothing was picked
    by its luck, all three are the same."""

    guess: Statistic
    upper: Statistic
    lower: Statistic

    @property
    def value(self) -> float:
        return self.guess.value

    def estimate(self) -> Estimate:
        return _spanning(self.value, [self.upper.bounded(), self.lower.bounded()])

    def regret(self, profit: Statistic) -> Estimate:
        return self._allowing_for_bias().minus(profit).estimate()

    def ratio(self, profit: Statistic) -> Estimate:
        return ratio_of(profit, self._allowing_for_bias())

    def _allowing_for_bias(self) -> Statistic:
        bias = _BRACKET_SHARE * (self.upper.value - self.lower.value)
        return replace(self.guess, variance_floor=self.guess.variance_floor + bias**2)


def compare(
    names: tuple[str, str],
    difference: Statistic,
    pairs: int,
    rows: int | None,
    withheld_by: str | None,
) -> Comparison:
    """There is no verdict if it is ``withheld_by`` a warning."""
    if withheld_by is not None:
        return Comparison(*names, difference.estimate(), "undecided", None, withheld_by=withheld_by)
    if sign := difference.sign(pairs):
        return Comparison(*names, difference.estimate(), "a" if sign > 0 else "b", None)
    undecided, size = (
        partial(Comparison, *names, difference.estimate(), "undecided"),
        abs(difference.value),
    )
    # More of the same rows would not remove a bias.
    if rows is None or size <= 1e-9 or difference.significant_biases().any():
        return undecided(None)
    # Few replicates widen an interval too, and more rows are not the remedy for that.
    error = replace(difference, runs=np.tile(difference.runs, 100)).error
    critical = stdtrit(max(min(difference.users - 1, 1e9), 1), 1 - LEVEL / pairs / 2)

    def more_rows(true_size: float) -> int | None:
        needed = rows * (((critical + _POWER_Z) * error / max(true_size, 1e-100)) ** 2 - 1)
        return int(float(f"{max(needed, _FEWEST_MORE * rows, 1):.2g}")) if needed < 1e15 else None

    return undecided(more_rows(size), more_rows(size + error), more_rows(size - error))


def ratio_of(top: Statistic, bottom: Statistic) -> Estimate:
    """NaN unless the ``bottom`` is above 0."""
    if bottom.value <= 0:
        return Estimate(math.nan, math.nan, math.nan)
    ends = [_fieller(top, bottom), _fieller(top.shifted(), bottom.shifted())]
    return _spanning(top.value / bottom.value, ends)


def _fieller(top: Statistic, bottom: Statistic) -> Estimate:
    """Fieller's interval: the ratios ρ for which top − ρ bottom could be 0."""
    critical = top.minus(bottom).critical()
    differences = (top.minus(bottom, ratio) for ratio in (0, 1, -1))
    at_0, at_1, at_minus_1 = (each.value**2 - (critical * each.error) ** 2 for each in differences)
    square, linear = (at_1 + at_minus_1) / 2 - at_0, (at_1 - at_minus_1) / 2
    least = 0.0 if top.bounds[0] >= 0 else -math.inf
    if square <= 0 or bottom.value <= 0:
        return Estimate(math.nan, least, math.inf)  # the bottom itself could be 0
    root = math.sqrt(max(linear**2 - 4 * square * at_0, 0.0))
    low, high = (-linear - root) / (2 * square), (-linear + root) / (2 * square)
    return Estimate(top.value / bottom.value, max(low, least), high)


def _spanning(value: float, ends: list[Estimate]) -> Estimate:
    return _around(value, min(end.low for end in ends), max(end.high for end in ends))


def _around(value: float, low: float, high: float) -> Estimate:
    return Estimate(value, min(low, value), max(high, value))
