"""The mix of customer types over time."""

from dataclasses import dataclass, replace

import numpy as np

from replay.report.html.axis import PERCENT, Timeline
from replay.report.html.chart import Chart, Figure
from replay.report.html.words import percent
from replay.report.results import LIVE, Results

_MOST_TYPES = 16
_SHADES = 4
# Windows with fewer arrivals a band would show chance as if it were a shift.
_ARRIVALS_PER_BAND = 25
_FEWEST_WINDOWS = 10
# A band thinner than this share of the chart's height has no room for its number.
_LABELLED_SHARE = 0.03


@dataclass(frozen=True)
class Mix:
    """``types`` has every type's number, description and share of all arrivals."""

    figure: Figure
    types: list[tuple[int, str, float]]


def type_groups(report: Results) -> dict[str, np.ndarray]:
    """Type indices by label. Types count from 1, and past a limit the rarest become ``rest``."""
    totals = report._plot_data.arrived[-1]
    order = np.argsort(-totals, kind="stable")
    kept = len(order) if len(order) <= _MOST_TYPES else _MOST_TYPES - 1
    groups = {str(index + 1): np.array([index]) for index in sorted(order[:kept])}
    return groups | ({"rest": order[kept:]} if kept < len(order) else {})


def grouping_remarks(groups: dict[str, np.ndarray]) -> list[str]:
    if "rest" not in groups:
        return []
    return [f"The {len(groups['rest']):,} rarest types are pooled as “rest”."]


def arrivals(report: Results) -> Mix:
    plot_data, groups = report._plot_data, type_groups(report)
    overall = plot_data.arrived[-1] / plot_data.arrived[-1].sum()
    # The description of a cluster starts with its number already.
    types = [
        (label, description.removeprefix(f"{label}: "), overall[label - 1])
        for label, description in enumerate(plot_data.types, 1)
    ]
    if len(types) == 1:
        return Mix(Figure(remarks=["All customers are one type, so the mix never changes."]), types)
    ends = _window_ends(plot_data.marks, len(groups))
    counts = np.diff(plot_data.arrived[ends], axis=0, prepend=0)
    shares = np.array([counts[:, group].sum(axis=1) for group in groups.values()])
    shares = shares / np.maximum(shares.sum(axis=0), 1e-300)
    tops = 1 - shares.cumsum(axis=0) + shares
    time = Timeline.of(report)
    edges = time.at(np.insert(plot_data.marks[ends], 0, 0))
    middles = (edges[:-1] + edges[1:]) / 2
    moved = int(np.ptp(shares, axis=1).argmax())
    chart = Chart(
        time.axis(6),
        replace(PERCENT, title="share of arrivals"),
        f"The shares of {len(types)} types over the arrivals. Type {list(groups)[moved]} varies "
        f"most, from {percent(shares[moved].min())} to {percent(shares[moved].max())}.",
    )
    steps = np.concatenate([edges[:1], middles, edges[-1:]])
    bands = zip(groups, shares, tops, _label_windows(shares), strict=True)
    for order, (label, share, top, window) in enumerate(bands):
        low, high = (np.pad(edge, 1, mode="edge") for edge in (top - share, top))
        chart.area(steps, low, high, f"layer shade{order % _SHADES}")
        if share[window] >= _LABELLED_SHARE:
            chart.spot(middles[window], top[window] - share[window] / 2, "tag", label)
    remarks = grouping_remarks(groups)
    if report.estimator == LIVE:
        remarks.append("These are the arrivals of the first run.")
    return Mix(Figure([chart], remarks=remarks), types)


def _window_ends(marks: np.ndarray, bands: int) -> np.ndarray:
    """The indices of the marks at which a window ends."""
    windows = min(max(int(marks[-1]) // (_ARRIVALS_PER_BAND * bands), _FEWEST_WINDOWS), len(marks))
    return np.arange(1, windows + 1) * len(marks) // windows - 1


def _label_windows(shares: np.ndarray) -> np.ndarray:
    """Labels line up where the bands are most even, but one without room there goes where its
    band is thickest. ``shares`` is by band and window."""
    side = shares.shape[1] // 10
    inner = shares[:, side : shares.shape[1] - side]
    common = np.sqrt(inner).sum(axis=0).argmax()
    return side + np.where(inner[:, common] >= _LABELLED_SHARE, common, inner.argmax(axis=1))
