"""Where each step lies along a plot: at its date if the log has dates, else at its number."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from replay.report.html.axis import Axis, arrivals_axis, dates
from replay.report.results import Results


@dataclass(frozen=True)
class Timeline:
    """``steps`` are 0 and the marks, and ``places`` their values along the axis."""

    steps: np.ndarray
    places: np.ndarray
    times: np.ndarray | None

    @classmethod
    def of(cls, report: Results) -> "Timeline":
        steps, times = np.insert(report._plot_data.marks, 0, 0), report._plot_data.times
        if times is not None:
            seconds = times.astype("datetime64[s]").astype(np.int64)
            # Dates that hardly move, or that no calendar holds, would draw nothing useful.
            if len(np.unique(seconds)) >= 0.8 * len(seconds) and np.abs(seconds).max() < 6e10:
                return cls(steps, np.maximum.accumulate(seconds), times)
        return cls(steps, steps, None)

    def axis(self, ticks: int) -> Axis:
        if self.times is None:
            return arrivals_axis(self.steps[-1], ticks)
        return dates(self.times[0], self.times.max(), ticks)

    def at(self, steps: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(steps), self.steps, self.places)
