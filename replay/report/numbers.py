"""How numbers are written for people."""

import math

from replay.report.policy_results import Estimate

# A percentage gets a decimal if an end of its interval, or its width, is under the first share,
# unless the interval is as wide as the second.
_FINE, _WIDE = 0.02, 0.2


def number(value: float, digits: int | None = None) -> str:
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else "∞" if value > 0 else "-∞"
    digits = digits_for(value) if digits is None else digits
    return f"{value:z,.{digits}f}"


def digits_for(size: float) -> int:
    """Decimals that show about three significant figures."""
    if size == 0 or not math.isfinite(size):
        return 0
    return min(max(2 - math.floor(math.log10(abs(size))), 0), 6)


def span(estimate: Estimate, digits: int | None = None) -> str:
    """``1,204 (1,110 to 1,302)``."""
    if math.isnan(estimate.low):
        return "n/a"
    parts = estimate.value, estimate.low, estimate.high
    digits = digits_for(max(abs(estimate.low), abs(estimate.high))) if digits is None else digits
    value, low, high = (number(part, digits) for part in parts)
    return f"{value} ({low} to {high})"


def is_bounded(estimate: Estimate) -> bool:
    return math.isfinite(estimate.value + estimate.high - estimate.low)


def percents(change: Estimate, sign: str = "+") -> list[str]:
    """The value and the ends of a relative change. With the ``sign`` "-", a gain has no plus."""
    nearest = min(abs(change.low), abs(change.high), change.high - change.low)
    digits = 0 if nearest >= _FINE or change.high - change.low >= _WIDE else 1
    return [f"{part:{sign}z,.{digits}%}" for part in (change.value, change.low, change.high)]


def percent_span(change: Estimate) -> str:
    """``+38% (+33% to +43%)``."""
    if not is_bounded(change):
        return "n/a"
    value, low, high = percents(change)
    return f"{value} ({low} to {high})"
