"""The mix of customer types over time."""

from dataclasses import dataclass, replace

import numpy as np

from replay.report.html.axis import PERCENT, timeline
from replay.report.html.chart import Chart, Figure
from replay.report.html.tables import percent
from replay.report.model import Report

_MOST_TYPES = 16
_SHADES = 4
# A band thinner than this share of the chart's height has no room for its number.
_LABELLED_SHARE = 0.04


@dataclass(frozen=True)
class Mix:
    """``types`` has every type's number, description and share of all arrivals."""

    figure: Figure
    types: list[tuple[int, str, float]]


def type_groups(report: Report) -> dict[str, np.ndarray]:
    """Type indices by label. Types count from 1, and past a limit the rarest become ``rest``."""
    totals = report._exhibits.arrived[-1]
    order = np.argsort(-totals, kind="stable")
    kept = len(order) if len(order) <= _MOST_TYPES else _MOST_TYPES - 1
    groups = {str(index + 1): np.array([index]) for index in sorted(order[:kept])}
    return groups | ({"rest": order[kept:]} if kept < len(order) else {})


def grouping_remark(groups: dict[str, np.ndarray]) -> str:
    if "rest" not in groups:
        return ""
    return f"The {len(groups['rest']):,} rarest types are pooled as “rest”."


def arrivals(report: Report) -> Mix:
    exhibits, groups = report._exhibits, type_groups(report)
    overall = exhibits.arrived[-1] / exhibits.arrived[-1].sum()
    types = [(index + 1, name, overall[index]) for index, name in enumerate(exhibits.types)]
    if len(types) == 1:
        return Mix(Figure(remark="All customers are one type, so the mix never changes."), types)
    counts = np.diff(exhibits.arrived, axis=0, prepend=0)
    shares = np.array([counts[:, group].sum(axis=1) for group in groups.values()])
    shares = shares / np.maximum(shares.sum(axis=0), 1e-300)
    tops = 1 - shares.cumsum(axis=0) + shares
    edges = np.insert(exhibits.marks, 0, 0)
    middles = (edges[:-1] + edges[1:]) / 2
    moved = int(np.ptp(shares, axis=1).argmax())
    chart = Chart(
        timeline(edges[-1], 6),
        replace(PERCENT, title="share of arrivals"),
        f"The shares of {len(types)} types over the arrivals. Type {list(groups)[moved]} varies "
        f"most, from {percent(shares[moved].min())} to {percent(shares[moved].max())}.",
    )
    steps = np.concatenate([[0], middles, edges[-1:]])
    for order, (label, share, top) in enumerate(zip(groups, shares, tops, strict=True)):
        low, high = (np.pad(edge, 1, mode="edge") for edge in (top - share, top))
        chart.area(steps, low, high, f"layer shade{order % _SHADES}")
        place = _roomiest(share)
        if share[place] >= _LABELLED_SHARE:
            chart.spot(middles[place], top[place] - share[place] / 2, "tag", label)
    return Mix(Figure([chart], remark=grouping_remark(groups)), types)


def _roomiest(share: np.ndarray) -> int:
    """Where a band stays thick for three windows on end, away from the chart's sides."""
    padded = np.pad(share, 1)
    return int(np.min([padded[:-2], padded[1:-1], padded[2:]], axis=0).argmax())
