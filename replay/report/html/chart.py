"""The parts of a plot.

Shapes are SVG that stretches to fit, and words are HTML laid over them. A picture from a plotting
library would shrink its text on a phone and lack glyphs for some of the names in a log.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from replay.report.html.axis import Axis
from replay.report.policy_results import Estimate

# Paths have whole coordinates in a square of this side.
GRID = 1000


@dataclass(frozen=True)
class Spot:
    """A marker or a label, in percent from the bottom left."""

    x: float
    y: float
    css: str
    text: str = ""


@dataclass
class Chart:
    """One pair of axes. ``alternative`` says in words what it shows.

    Each method adds a part with the CSS classes ``css`` on top of the earlier ones, and leaves out
    points that are NaN.
    """

    x: Axis
    y: Axis
    alternative: str
    title: str = ""
    subtitle: str = ""
    paths: list[tuple[str, str]] = field(default_factory=list)
    spots: list[Spot] = field(default_factory=list)

    def line(self, x: ArrayLike, y: ArrayLike, css: str) -> None:
        self._add(f"line {css}", self._points(x, y))

    def area(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, css: str) -> None:
        x = np.where(np.isnan(low) | np.isnan(high), np.nan, x)
        self._add(css, self._points(x, low) + self._points(x, high)[::-1])

    def whisker(self, x: float, estimate: Estimate, css: str) -> None:
        self._add(f"whisker {css}", self._points([x, x], [estimate.low, estimate.high]))
        self.spot(x, estimate.value, f"dot {css}")

    def spot(self, x: float, y: float, css: str, text: str = "") -> None:
        if np.isfinite([x, y]).all():
            self.spots.append(Spot(self.x.at(x), self.y.at(y), css, text))

    def _points(self, x: ArrayLike, y: ArrayLike) -> list[list[int]]:
        places = np.column_stack(np.broadcast_arrays(self.x.share(x), 1 - self.y.share(y)))
        return np.rint(GRID * places[~np.isnan(places).any(axis=1)]).astype(int).tolist()

    def _add(self, css: str, points: list[list[int]]) -> None:
        if any(point != points[0] for point in points):
            self.paths.append((css, "M" + " ".join(f"{x},{y}" for x, y in points)))


@dataclass(frozen=True)
class Key:
    """A legend entry. Pointing at a ``policy`` entry fades the other policies."""

    css: str
    label: str
    detail: str = ""
    policy: bool = True


@dataclass(frozen=True)
class Figure:
    """Charts that share a legend. ``remarks`` say what is left out, or why there is no chart."""

    charts: Sequence[Chart] = ()
    keys: Sequence[Key] = ()
    remarks: Sequence[str] = ()
