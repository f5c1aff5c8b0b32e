"""Who was offered what: for each policy, a shaded table of resources by types."""

from dataclasses import dataclass

import numpy as np

from replay.report.answer import ranked
from replay.report.html.mix import grouping_remarks, type_groups
from replay.report.results import Results

_MOST_RESOURCES = 10
# A smaller share would show as 0%.
_LEAST_SHARE = 0.005


@dataclass(frozen=True)
class Row:
    """A share for each column. A ``pooled`` row stands for no single resource."""

    label: str
    shares: list[float]
    pooled: bool = False


@dataclass(frozen=True)
class Heatmaps:
    """``columns`` has each type's description by its label, and ``rows`` a table by policy.
    Shares are of a type's arrivals, or of its offers where ``of_offers`` is set. The share
    ``darkest`` is the largest of any single resource."""

    columns: dict[str, str]
    rows: dict[str, list[Row]]
    of_offers: bool
    darkest: float
    remarks: list[str]


def heatmaps(report: Results) -> Heatmaps:
    plot_data, groups = report._plot_data, type_groups(report)
    # Rejection sampling counts offers on the rows that it keeps, and live runs can each have
    # arrivals of their own. Neither number is known by type.
    of_offers = not plot_data.offers_by_arrival
    if not all(np.isfinite(curves.offers).all() for curves in plot_data.curves):
        remark = "The runs have different customer types, so their offers cannot be averaged."
        return Heatmaps({}, {}, of_offers, 1.0, [remark])
    arrivals = np.array([plot_data.arrived[-1, group].sum() for group in groups.values()])
    names = plot_data.resources
    rows = {}
    for policy, curves in zip(report.policies, plot_data.curves, strict=True):
        offers = np.array([curves.offers[group].sum(axis=0) for group in groups.values()]).T
        rows[policy.name] = _rows(names, offers, offers.sum(axis=0) if of_offers else arrivals)
    columns = {
        label: plot_data.types[group[0]] if len(group) == 1 else f"{len(group):,} types"
        for label, group in groups.items()
    }
    remarks = grouping_remarks(groups)
    if len(names) > _MOST_RESOURCES + 1:
        remarks.append(f"Each table names up to {_MOST_RESOURCES} resources, the most offered.")
    best_first = {policy.name: rows[policy.name] for policy in ranked(report.policies)}
    single = [max(row.shares) for table in rows.values() for row in table if not row.pooled]
    return Heatmaps(columns, best_first, of_offers, max(single, default=1.0), remarks)


def _rows(names: tuple[str, ...], offers: np.ndarray, totals: np.ndarray) -> list[Row]:
    """``offers`` is by resource and column."""
    shares = np.divide(offers, totals, out=np.zeros(offers.shape), where=totals > 0)
    shown, rest = np.arange(len(names)), np.arange(0)
    if len(names) > _MOST_RESOURCES + 1:
        overall = offers.sum(axis=1)
        named = min(int(np.count_nonzero(overall)), _MOST_RESOURCES)
        shown, rest = np.split(np.argsort(-overall, kind="stable"), [named])
    rows = [Row(names[index], shares[index].tolist()) for index in shown]
    if len(rest):
        rows.append(Row(f"{len(rest):,} others", shares[rest].sum(axis=0).tolist(), pooled=True))
    nothing = (totals > 0) - shares.sum(axis=0)
    if nothing.max() >= _LEAST_SHARE:
        rows.append(Row("no offer", nothing.clip(0).tolist(), pooled=True))
    return rows
