"""Comparisons and ratios, from paired statistics."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from replay.estimate.inference.statistic import LEVEL, Spread, Statistic, around, critical
from replay.report.policy_results import Estimate
from replay.report.results import Comparison

# More rows are counted for an 80% chance of a verdict.
_POWER_Z = 0.84
# A share of the rows, below which more would hardly change a verdict.
_FEWEST_MORE = 0.1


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
    undecided = partial(Comparison, *names, difference.estimate(), "undecided")
    size = abs(difference.value)
    # More of the same rows would not remove a bias.
    biased = difference.shown(difference.unsupported) or difference.shown(difference.unchecked)
    if rows is None or size <= 1e-9 or biased:
        return undecided(None)
    # Few replicates widen an interval too, and more rows are not the remedy for that.
    error = replace(difference, luck=Spread()).error
    reach = critical(difference.units - 1, LEVEL / pairs)

    def more_rows(true_size: float) -> int | None:
        needed = rows * (((reach + _POWER_Z) * error / max(true_size, 1e-100)) ** 2 - 1)
        return int(float(f"{max(needed, _FEWEST_MORE * rows, 1):.2g}")) if needed < 1e15 else None

    return undecided(more_rows(size), more_rows(size + error), more_rows(size - error))


def ratio_of(top: Statistic, bottom: Statistic, tests: int = 1) -> Estimate:
    """NaN unless the ``bottom`` is above 0."""
    if bottom.value <= 0:
        return Estimate(math.nan, math.nan, math.nan)
    ends = [_fieller(top, bottom, tests), _fieller(top.shifted(), bottom.shifted(), tests)]
    return spanning(top.value / bottom.value, ends)


def _fieller(top: Statistic, bottom: Statistic, tests: int) -> Estimate:
    """Fieller's interval: the ratios ρ for which top − ρ bottom could be 0."""
    reach = top.minus(bottom).critical(LEVEL / tests)
    differences = (top.minus(bottom, ratio) for ratio in (0, 1, -1))
    at_0, at_1, at_minus_1 = (each.value**2 - (reach * each.error) ** 2 for each in differences)
    square, linear = (at_1 + at_minus_1) / 2 - at_0, (at_1 - at_minus_1) / 2
    least = 0.0 if top.bounds[0] >= 0 else -math.inf
    if square <= 0 or bottom.value <= 0:
        return Estimate(math.nan, least, math.inf)  # the bottom itself could be 0
    root = math.sqrt(max(linear**2 - 4 * square * at_0, 0.0))
    low, high = (-linear - root) / (2 * square), (-linear + root) / (2 * square)
    return Estimate(top.value / bottom.value, max(low, least), high)


def spanning(value: float, ends: list[Estimate]) -> Estimate:
    return around(value, min(end.low for end in ends), max(end.high for end in ends))


def tests_left(p_values: Sequence[float]) -> int:
    """Holm's method: a test that is decided no longer counts against the others."""
    ordered = sorted(p_values)
    decided = next((k for k, p in enumerate(ordered) if p >= LEVEL / (len(ordered) - k)), None)
    return 1 if decided is None else len(ordered) - decided
