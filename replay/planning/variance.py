"""How uncertain one arrival leaves the lift, under each way to log it.

A logging policy μ gives the difference between two policies the variance Σ (π − π′)² σ² / μ, summed
over an arrival's candidates. The rates behind σ² are set so that the lift is the one sought. That
also takes out most of the luck in what this log shows of the new policy.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from replay.engine.tape import Tape
from replay.estimate.inference.statistic import Spread, Statistic
from replay.planning.offers import Offers, arrivals_of

# The outcome model's level counts for as much as this many clicks.
_PRIOR_CLICKS = 20
# To give the lift, rates move by at most this factor.
_MOST_TILT = 10.0


class Bend(NamedTuple):
    """Under limits, profit is no straight line in the rates. This log left the lift for an arrival
    with so much ``variance``, to which the bend added a ``share``."""

    variance: float = math.inf
    share: float = 0.0

    def more_at(self, variance: float) -> float:
        """The share grows with the variance, and so matters in a log that is shorter."""
        return min(self.share * max(variance / self.variance - 1, 0.0), 1.0)


class Variance(NamedTuple):
    """For one arrival: the ``true`` one, and that which the interval will be ``reported`` with."""

    true: float
    reported: float
    bend: Bend = Bend()

    def in_a_log_of(self, arrivals: float) -> tuple[float, float]:
        """The true and the reported one. A bend adds its variance once to the first. It adds it
        three times to the second, whose slope is itself taken from the log."""
        more = self.bend.more_at(self.true / arrivals)
        return self.true * (1 + more), self.reported * (1 + 3 * more)


class Dependence(NamedTuple):
    """
    Attributes:
        excess: A replay's variance over that of independent rows and fixed offers.
        together: What the rows of a unit add to a row's variance by moving together, over the
            square of the click rate.
    """

    excess: float
    together: float
    bend: Bend

    @classmethod
    def of(cls, offers: Offers, tape: Tape, difference: Statistic | None) -> "Dependence":
        """``difference`` is the replay's own, where that shows more than the rows' error."""
        shown, rows, arrivals = offers.mass * offers.logged, tape.rows_of(), arrivals_of(tape).sum()
        excess, together, bend = 1.0, 0.0, Bend()
        misses = shown * (offers.click * offers.miss + offers.amount_miss)
        if tape.units and (alone := _squares(rows, misses)):
            excess = max(_squares(tape.column("unit"), misses) / alone, 1.0)
            together = (excess - 1) * alone * arrivals / (shown @ offers.rate) ** 2
        credits = _click_gap(offers) * offers.miss + (offers.new - offers.old) * offers.amount_miss
        if difference and (alone := _squares(rows, arrivals * offers.mass * credits)):
            lasting = replace(difference, luck=Spread(), variance_floor=0.0)
            excess = max(lasting.error**2 / alone, 1.0)
            if (offers.new_click != offers.click).any() or (offers.old_click != offers.click).any():
                variance = excess * alone
                bend = Bend(variance / arrivals**2, lasting.misfit.variance / variance)
        return cls(excess, together, bend)


@dataclass(frozen=True)
class Outlook:
    """The offers, in a world where the new policy leads by the amount sought."""

    offers: Offers
    dependence: Dependence

    @classmethod
    def of(cls, offers: Offers, dependence: Dependence, lead: float) -> "Outlook":
        """``lead`` is in profit for each arrival. The offers that the new policy makes more often
        rise, and those that it makes less often fall by as much as keeps the baseline's profit."""
        offers = offers.with_rates_times(_baseline_level(offers))
        gap, earned = offers.mass * (offers.new - offers.old), offers.rate * offers.click
        more, less = ((offers.mass * offers.old * earned)[own].sum() for own in (gap > 0, gap < 0))
        moves = np.select([gap > 0, gap < 0], [1.0, -more / less if less > 0 else 0.0])
        gain = gap @ (moves * earned)
        step = (lead - gap @ offers.profit) / gain if gain > 0 else 0.0
        tilts = (1 + step * moves).clip(1 / _MOST_TILT, _MOST_TILT)
        return cls(offers.with_rates_times(tilts), dependence)

    def replayed(self, logging: np.ndarray) -> Variance:
        """Where each offer is logged with this probability, and both policies are replayed."""
        offers = self.offers
        squares = _click_gap(offers) ** 2 * offers.rate * (1 - offers.rate)
        squares += (offers.new - offers.old) ** 2 * offers.noise
        differs = offers.new != offers.old
        if not logging[differs].all():
            return Variance(math.inf, math.inf)
        made = logging > 0
        variance = self.dependence.excess * (offers.mass * squares)[made] @ (1 / logging[made])
        return Variance(variance, variance, self.dependence.bend)

    def in_two_arms(self) -> Variance:
        """Where each policy runs on half of the traffic, and the halves are compared. That
        comparison does not know that limits steady an arm's profit."""
        offers = self.offers
        arms = (offers.new, offers.new_click), (offers.old, offers.old_click)
        true = sum(self._of_arm(*each) for each in arms)
        return Variance(2 * true, 2 * sum(self._of_arm(each, offers.click) for each, _ in arms))

    def _of_arm(self, probability: np.ndarray, click: np.ndarray) -> float:
        offers = self.offers
        weight, kind = offers.mass * probability, offers.type.astype(int)
        means = np.bincount(kind, weight * offers.profit) / np.bincount(kind, weight).clip(1e-300)
        within = click**2 * offers.rate * (1 - offers.rate) + offers.noise
        between = (offers.profit - means[kind]) ** 2
        steadied = (weight @ click**2) / max(weight @ offers.click**2, 1e-300)
        of_units = self.dependence.together * (weight @ offers.rate) ** 2
        return weight @ within + steadied * (weight @ between + of_units)


def _baseline_level(offers: Offers) -> float:
    """The baseline's clicks over those that the outcome model expects. It may know more."""
    weight = offers.mass * offers.old
    expected = weight @ offers.rate
    if not expected:
        return 1.0
    prior = _PRIOR_CLICKS * (weight**2 @ offers.rate) / expected
    return 1 + (weight @ offers.miss) / (expected + prior)


def _click_gap(offers: Offers) -> np.ndarray:
    return offers.new * offers.new_click - offers.old * offers.old_click


def _squares(group: np.ndarray, values: np.ndarray) -> float:
    """The sum of the squares of each group's sum."""
    return float(np.square(np.bincount(group, values)).sum())
