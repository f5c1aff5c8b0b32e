"""Intervals and verdicts from paired draws."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import stdtrit

from replay.estimate.resampling import REPLICATES_PER_RUN
from replay.report.results import Comparison, Estimate
from replay.utils import defaults

LEVEL = 0.05
# Rows of Statistic.biases: the worth of the offers that the weights do not add up to, and of the
# corrections that were clipped or left to the pooled rates.
UNSUPPORTED, UNCHECKED = range(2)
_BIAS_LEVEL, _ANY_BIAS_LEVEL = 1e-3, 1e-2
_POWER_Z = 0.84  # more rows are counted for an 80% chance of a verdict
# A share of the rows, below which more would hardly change a verdict.
_FEWEST_MORE = 0.1


@dataclass(frozen=True)
class Statistic:
    """A number with what is known of its error.

    Attributes:
        value: The estimate.
        draws: Values that vary as the estimate would. Draw k of two statistics is paired.
        twins: What another seed adds to each draw that has a twin. They are paired too.
        runs: How many runs the estimate is the mean of.
        optimism: What the bootstrap correction took off. It is itself uncertain.
        biases: Amounts that the estimate leaves out and that should be 0, a row each: first as
            observed, then in each draw. See UNSUPPORTED and UNCHECKED.
        variance_floor: Variance that the draws cannot show.
        skew: The third moment of its error over the second: what one click adds to a sum.
        bounds: The least and the most that it can be.
        units: How many independent units stand behind it.
        freedom: The degrees of freedom of its variance, which are few if a few units hold most.
            By default they are one less than the units.
        model_error: How much less a learner earns on rows that its teacher never saw.
        shift: How much more it would be under a teacher that may be nearer the truth. The interval
            and the verdict must hold with and without it.
        unsettled: The part of ``model_error`` that is too large for a verdict to rest on.
    """

    value: float
    draws: np.ndarray
    twins: np.ndarray = field(default_factory=lambda: np.zeros(1))
    runs: float = 1
    optimism: float = 0.0
    biases: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))
    variance_floor: float = 0.0
    skew: float = 0.0
    bounds: tuple[float, float] = (-math.inf, math.inf)
    units: float = math.inf
    freedom: float = math.inf
    model_error: float = 0.0
    shift: float = 0.0
    unsettled: float = 0.0

    @property
    def error(self) -> float:
        """The standard error. docs/method.md has the formula."""
        shared, biases = self._share_of_the_log(), self.significant_biases()
        # Units seem closer to their own mean than they are to the true one.
        sampling = shared * self._spread() * (1 + 1 / max(self.units - 1, 0.25))
        # The correction takes the runs' mean twice.
        luck = (1 - shared) * self.draws.var(ddof=1) * (4 if self.optimism else 1) / self.runs
        correction, omitted, teacher = self.optimism**2, biases @ biases, self.model_error**2 / 4
        return math.sqrt(sampling + luck + correction + self.variance_floor + omitted + teacher)

    def _spread(self) -> float:
        """The draws' variance. A limit cuts them off on one side, so the wider side counts."""
        variance, gaps = self.draws.var(ddof=1), self.draws - np.median(self.draws)
        if not self.optimism:
            return variance
        return max(variance, *(2 * np.mean((side * gaps).clip(0) ** 2) for side in (-1, 1)))

    def _share_of_the_log(self) -> float:
        """The correlation between twins. The rest of the draws' variance is the policy's luck."""
        if not self.twins.any():
            return 1.0
        first = self.draws[::REPLICATES_PER_RUN] - self.draws.mean()
        second = first + self.twins
        return max(2 * (first @ second) / (first @ first + second @ second), 0.0)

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
        return _critical(min(len(self.draws) - 1, self._freedom), level)

    @property
    def _freedom(self) -> float:
        return self.units - 1 if self.freedom == math.inf else self.freedom

    def _freedom_of_difference(self, other: "Statistic", times: float) -> float:
        """Welch's, as far as the two rest on different units, and otherwise the lesser.

        A single total's is halved to allow for its skew. In a difference the skews offset."""
        least = min(self._freedom, other._freedom)
        variances = np.array([self.draws.var(), times**2 * other.draws.var()])
        if least == math.inf or not variances.all():
            return least
        own = np.array([max(min(2 * x._freedom, x.units - 1), 1) for x in (self, other)])
        welch = variances.sum() ** 2 / (variances**2 / own).sum()
        apart = min((self.draws - times * other.draws).var() / variances.sum(), 1.0)
        return float(1 / (apart / welch + (1 - apart) / max(least, 1)))

    def minus(self, other: "Statistic", times: float = 1.0) -> "Statistic":
        """This less ``times`` the other. Skew can point either way, so it widens both sides."""
        return Statistic(
            self.value - times * other.value,
            self.draws - times * other.draws,
            self.twins - times * other.twins,
            max(self.runs, other.runs),
            self.optimism - times * other.optimism,
            self.biases - times * other.biases,
            self.variance_floor + self.skew**2 + times**2 * (other.variance_floor + other.skew**2),
            units=min(self.units, other.units),
            freedom=self._freedom_of_difference(other, times),
            model_error=self.model_error - times * other.model_error,
            shift=self.shift - times * other.shift,
            unsettled=self.unsettled + (other.unsettled if times else 0.0),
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
        """The truth is anywhere in the bracket, which so counts as four standard errors."""
        bias = (self.upper.value - self.lower.value) / 4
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
    runs = max(difference.runs, defaults.REPLICATES / REPLICATES_PER_RUN)
    error = replace(difference, runs=runs).error
    critical = _critical(difference.units - 1, LEVEL / pairs)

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


def _critical(freedom: float, level: float) -> float:
    return float(stdtrit(min(max(freedom, 1), 1e9), 1 - level / 2))


def _spanning(value: float, ends: list[Estimate]) -> Estimate:
    return _around(value, min(end.low for end in ends), max(end.high for end in ends))


def _around(value: float, low: float, high: float) -> Estimate:
    return Estimate(value, min(low, value), max(high, value))
