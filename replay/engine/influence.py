"""How much each independent source of error moves a run's totals.

The sources are the log's buckets, and after them some for what no row shows. The squares of a
total's influences add up to its sampling variance, and those of two policies subtract to give the
variance of their difference.
"""

from collections.abc import Callable
from dataclasses import fields

import numpy as np

from replay.engine.amounts import FURTHER, Amounts
from replay.engine.buckets import BUCKETS
from ulwe import Problem
from ulwe._kernels import Record, kernel
from ulwe.limits import LimitTable, entries_of, use_of
from ulwe.profit import Tariff, cost_of, paid_for

#: Sources for the noise of cells with too few rows. More cells than this share them.
CELL_SOURCES = 1_000
SOURCES = BUCKETS + CELL_SOURCES
# More limits than this share columns. No affordable number of replicates could tell them apart.
_MOST_COLUMNS = 32


class Influence(Record):
    """Each array has a row for each source, or none where a run keeps no influence.

    Attributes:
        clicks, revenue, cost, further: On those totals, if the offers stayed the same.
        use: On the use of the limits that count outcomes, in the columns of ``Meter``.
        by_segment: On each segment's profit.
        weight: On the sum of the importance weights.
        omitted: On the amounts that the estimator leaves out, in the ledger's columns.
    """

    clicks: np.ndarray
    revenue: np.ndarray
    cost: np.ndarray
    further: np.ndarray
    use: np.ndarray
    by_segment: np.ndarray
    weight: np.ndarray
    omitted: np.ndarray

    @classmethod
    def zeros(
        cls, sources: int = 0, meter: "Meter | None" = None, segments: int = 0
    ) -> "Influence":
        columns, outcomes = (meter.columns, meter.limits.outcomes) if meter else (0, 0)
        return cls(
            clicks=np.zeros(sources),
            revenue=np.zeros(sources),
            cost=np.zeros(sources),
            further=np.zeros((sources, outcomes)),
            use=np.zeros((sources, columns)),
            by_segment=np.zeros((sources, segments)),
            weight=np.zeros(sources),
            omitted=np.zeros((sources, FURTHER + outcomes)),
        )

    @property
    def profit(self) -> np.ndarray:
        return self.revenue - self.cost

    def map(self, change: Callable[..., np.ndarray], *others: "Influence") -> "Influence":
        """``change`` of each array, with the same array of the ``others``."""
        names = [each.name for each in fields(self)]
        return Influence(*(change(*(getattr(x, name) for x in (self, *others))) for name in names))


class Meter(Record):
    """Turns an offer's amounts into influence.

    Attributes:
        column: Each limit's column in ``Influence.use``, shape (m,). It is -1 for a limit that is
            infinite or counts only offers, since no luck in the outcomes can change its use.
    """

    tariff: Tariff
    limits: LimitTable
    column: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> "Meter":
        limits = problem.limit_table
        counted = limits.by_outcomes & np.isfinite(limits.capacity) & (limits.capacity > 0)
        column = np.where(counted, (counted.cumsum() - 1) % _MOST_COLUMNS, -1)
        return cls(problem.tariff, limits, column)

    @property
    def columns(self) -> int:
        return int(self.column.max()) + 1

    def by_column(self, by_limit: np.ndarray) -> np.ndarray:
        """Sums over the limits that share each column."""
        counted = self.column >= 0
        return np.bincount(self.column[counted], by_limit[counted], self.columns)


@kernel
def add_influence(
    influence: Influence, meter: Meter, source: int, resource: int, amounts: Amounts
) -> float:
    """Add these amounts of a resource, and return the profit that they make."""
    clicks, reward, further = amounts
    revenue = meter.tariff.revenue[resource] * reward
    cost = cost_of(meter.tariff, resource, clicks, 0.0, paid_for(meter.tariff, further))
    influence.clicks[source] += clicks
    influence.revenue[source] += revenue
    influence.cost[source] += cost
    for outcome in range(len(further)):
        influence.further[source, outcome] += further[outcome]
    first, last = entries_of(meter.limits, resource)
    for entry in range(first, last):
        column = meter.column[meter.limits.limit[entry]]
        if column >= 0:
            influence.use[source, column] += use_of(meter.limits, entry, 0.0, clicks, further)
    return revenue - cost
