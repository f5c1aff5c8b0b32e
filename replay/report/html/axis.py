"""From values to places along a plot's edge."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from replay.report.numbers import number
from replay.report.results import Results

_ROUND_STEPS = (1, 2, 5, 10)
# In characters, along an interval plot in a table.
_ROOM_FOR_LABELS = 42
_CALENDAR_STEPS = [
    *(("s", every, "%H:%M:%S") for every in (1, 5, 15)),
    *(("m", every, "%H:%M") for every in (1, 5, 15, 30)),
    *(("h", every, "%H:%M") for every in (1, 3, 6, 12)),
    *(("D", every, "%d %b") for every in (1, 2, 3, 7, 14)),
    *(("M", every, "%b %Y") for every in (1, 2, 3, 6)),
    ("Y", 1, "%Y"),
]
_SUFFIXES = ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k"))
# Dates draw nothing useful unless this share of them differ, and a calendar holds them all.
_DISTINCT_DATES, _FURTHEST_SECONDS = 0.8, 6e10


@dataclass(frozen=True)
class Axis:
    """``ticks`` pairs each labelled value with its label."""

    low: float
    high: float
    ticks: Sequence[tuple[float, str]]
    title: str = ""

    def share(self, values: ArrayLike) -> np.ndarray:
        """From 0 at ``low`` to 1 at ``high``. Values beyond, infinite ones too, stop at the end."""
        return np.clip((np.asarray(values, float) - self.low) / (self.high - self.low), 0, 1)

    def at(self, value: float) -> float:
        """The same in percent, for one value."""
        return round(100 * float(self.share(value)), 2)

    @property
    def widest(self) -> int:
        return max((len(label) for _, label in self.ticks), default=0)


PERCENT = Axis(0, 1, ((0, "0"), (0.5, "50%"), (1, "100%")))


def covering(values: ArrayLike, steps: int, title: str) -> Axis:
    """An axis a little wider than the finite values, cut by ticks into at most ``steps``."""
    low, high = _extent(values)
    step, margin = _round_step((high - low) / steps), 0.04 * (high - low)
    if low != 0:
        low -= margin
    high += margin
    return Axis(low, high, _ticks(math.ceil(low / step), math.floor(high / step), step), title)


def rounded(values: ArrayLike) -> Axis:
    """An axis with a tick at each end, so that a narrow plot can drop the ticks between."""
    low, high = _extent(values)
    step = _round_step((high - low) / 4)
    ticks = _ticks(math.floor(low / step), math.ceil(high / step), step)
    axis = Axis(ticks[0][0], ticks[-1][0], ticks)
    crowded = len(ticks) * (axis.widest + 2) > _ROOM_FOR_LABELS
    return replace(axis, ticks=[ticks[0], ticks[-1]]) if crowded else axis


def _extent(values: ArrayLike) -> tuple[float, float]:
    finite = np.asarray(values, float)
    finite = finite[np.isfinite(finite)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    return (min(low, 0), max(high, 1)) if math.isclose(low, high, abs_tol=1e-9) else (low, high)


def arrivals_axis(horizon: float, steps: int) -> Axis:
    """An axis that ends exactly at the last arrival."""
    step = max(_round_step(horizon / steps), 1)
    return Axis(0, horizon, _ticks(0, int(horizon // step), step), "arrivals so far")


def dates(first: np.datetime64, last: np.datetime64, steps: int) -> Axis:
    """An axis in seconds since 1970, with ticks at round times of the calendar."""
    low, high = (int(each.astype("datetime64[s]").astype(int)) for each in (first, last))
    for unit, every, label in _CALENDAR_STEPS:
        kind = f"datetime64[{unit}]"
        start, stop = (int(each.astype(kind).astype(int)) for each in (first, last))
        if (stop - start) / every <= steps - 1 or unit == "Y":
            every *= math.ceil(max((stop - start) / every / (steps - 1), 1))
            moments = np.arange(start - start % every, stop + 1, every).astype(kind)
            ticks = [(m.astype(int), m.item().strftime(label)) for m in moments.astype("M8[s]")]
            break
    days = dict.fromkeys(str(each.astype("datetime64[D]")) for each in (first, last))
    inside = [
        (float(at), text.lstrip("0") if " " in text else text) for at, text in ticks if at >= low
    ]
    return Axis(low, high, inside, " to ".join(days))


def _round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(each * power for each in _ROUND_STEPS if each * power >= least * (1 - 1e-9))


def _ticks(first: int, last: int, step: float) -> list[tuple[float, str]]:
    values = [index * step for index in range(first, last + 1)]
    if step >= 1000:
        return [(value, compact(value)) for value in values]
    digits = max(-math.floor(math.log10(step) + 1e-9), 0)
    return [(value, number(value, digits)) for value in values]


def compact(value: float) -> str:
    """``25k`` for 25,000."""
    size, suffix = next((each for each in _SUFFIXES if abs(value) >= each[0]), (1, ""))
    return f"{value / size:.12g}{suffix}"


@dataclass(frozen=True)
class Timeline:
    """Where each step lies along a plot: at its date if the log has dates, else at its number.
    ``steps`` are 0 and the marks, and ``places`` their values along the axis."""

    steps: np.ndarray
    places: np.ndarray
    times: np.ndarray | None

    @classmethod
    def of(cls, report: Results) -> "Timeline":
        steps, times = np.insert(report._plot_data.marks, 0, 0), report._plot_data.times
        if times is not None:
            seconds = times.astype("datetime64[s]").astype(np.int64)
            moving = len(np.unique(seconds)) >= _DISTINCT_DATES * len(seconds)
            if moving and np.abs(seconds).max() < _FURTHEST_SECONDS:
                return cls(steps, np.maximum.accumulate(seconds), times)
        return cls(steps, steps, None)

    def axis(self, ticks: int) -> Axis:
        if self.times is None:
            return arrivals_axis(self.steps[-1], ticks)
        return dates(self.times[0], self.times.max(), ticks)

    def at(self, steps: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(steps), self.steps, self.places)
