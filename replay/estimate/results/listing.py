"""Which resources, limits and groups of items a report lists, and each policy's use of them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from replay.engine.amounts import CLICKS, OFFERS
from replay.engine.totals import prices_of, use_by
from replay.estimate.inference.statistic import around
from replay.estimate.results.summary import Summary
from replay.logs import size_limits
from replay.report.policy_results import Estimate, GroupUse, LimitUse, ResourceUse
from replay.report.results import Budget
from ulwe import Problem

# The items are grouped by so many attributes, with so many values of each.
_MOST_ATTRIBUTES, _MOST_VALUES = 3, 10


class _Grouping(NamedTuple):
    """The leading ``values`` of an ``attribute``, and each resource's ``place`` among them. That is
    one past the last for any other."""

    attribute: str
    values: list[str]
    place: np.ndarray


class Listing:
    """Of a vast catalogue, only the items with most offers are listed, and all the limits.
    ``grouped_by`` has each resource's value of some attributes."""

    def __init__(
        self,
        problem: Problem,
        summaries: Sequence[Summary],
        prices: np.ndarray,
        grouped_by: pl.DataFrame,
    ):
        self._problem, self._profit = problem, prices_of(problem).profit
        self._offers = np.max([each.booked[:, OFFERS] for each in summaries], axis=0)
        leading = np.argsort(-self._offers, kind="stable")[: size_limits.CANDIDATES]
        self._resources = np.sort(leading)
        limits = problem.limit_table
        self._most = np.where(limits.is_floor, np.inf, limits.total)
        self._limits = self._limit_of_each_row()
        self._groupings = list(map(self._grouping, grouped_by.get_columns()[:_MOST_ATTRIBUTES]))
        self.budgets = tuple(
            self._budget(row, Estimate(*prices[k].tolist())) for row, k in enumerate(self._limits)
        )

    def _limit_of_each_row(self) -> list[int]:
        """For the report's budgets: one for each listed resource, then the rest."""
        problem, size = self._problem, len(self._problem.resources)
        own = {index: index for index in self._resources.tolist()}
        rest = [k for k in np.flatnonzero(np.isfinite(problem.capacity)).tolist() if k not in own]
        for index, limit in enumerate(problem.limits, size):
            resource = problem.index[limit.resources[0]]
            is_free = own.get(resource) == resource and problem.capacity[resource] == np.inf
            if limit.name == limit.resources[0] and is_free:
                own[resource] = index
            else:
                rest.append(index)
        return [*own.values(), *rest]

    def _budget(self, row: int, price: Estimate) -> Budget:
        problem, index = self._problem, self._limits[row]
        limit, table = problem.limit_at(index), problem.limit_table
        limited = np.isfinite(limit.capacity)
        prices = problem.revenue, problem.offer_cost, problem.click_cost
        is_priced = row < len(self._resources)
        revenue, offer_cost, click_cost = (
            float(x[self._resources[row]]) if is_priced else None for x in prices
        )
        return Budget(
            name=limit.name,
            revenue=revenue,
            capacity=float(limit.capacity) if limited and not limit.is_floor else None,
            unit=limit.unit,
            shadow_price=price if limited else None,
            offer_cost=offer_cost,
            click_cost=click_cost,
            period=limit.period,
            periods=int(table.periods[index]),
            total=float(table.capacity[index] * table.whole_periods[index]) if limited else None,
            minimum=float(limit.capacity) if limit.is_floor else None,
        )

    def _used(self, summary: Summary) -> np.ndarray:
        """Each limit's use over the whole window."""
        used, limits = use_by(summary.booked, self._problem), self._problem.limit_table
        return np.where(used > self._most * (1 - 1e-9), limits.total, used)

    def resources_of(self, summary: Summary) -> tuple[ResourceUse, ...]:
        booked, used = summary.booked[self._resources].tolist(), self._used(summary)[self._limits]
        return tuple(
            ResourceUse(
                budget.name, own[CLICKS], None if budget.minimum else budget.total, use, own[OFFERS]
            )
            for own, budget, use in zip(booked, self.budgets, used.tolist(), strict=False)
        )

    def limits_of(self, summary: Summary) -> tuple[LimitUse, ...]:
        used, run = self._used(summary), summary.mean

        def short(limit: int) -> Estimate:
            low, high = np.quantile(summary.short[:, limit], [0.025, 0.975]).tolist()
            return around(float(run.short[limit]), low, high)

        return tuple(
            LimitUse(x.name, float(used[k]), float(run.ran_out[k]), short(k) if x.minimum else None)
            for x, k in zip(self.budgets, self._limits, strict=True)
            if x.total is not None
        )

    def use_over_time(self, summary: Summary) -> np.ndarray:
        """Of each of the budgets by each mark. It ends at the table's figure, and is 0 without a
        limit."""
        limits, used = self._problem.limit_table, summary.mean.used_at
        reported = self._used(summary)[limits.finite]
        scale = np.divide(reported, used[-1], out=np.ones(len(reported)), where=used[-1] > 0)
        used = np.pad(np.minimum(used * scale, self._most[limits.finite]), ((0, 0), (0, 1)))
        is_finite = np.isfinite(limits.capacity[self._limits])
        return used[:, np.where(is_finite, limits.finite.searchsorted(self._limits), -1)]

    def _grouping(self, column: pl.Series) -> _Grouping:
        frame = pl.DataFrame({"value": column, "offers": self._offers}).drop_nulls()
        totals = frame.group_by("value").sum().sort("offers", "value", descending=[True, False])
        values = totals["value"].head(_MOST_VALUES)
        place = column.replace_strict(values, range(len(values)), default=len(values))
        return _Grouping(column.name, values.to_list(), place.to_numpy())

    def groups_of(self, summary: Summary) -> Iterator[GroupUse]:
        booked = summary.booked
        amounts = booked[:, OFFERS], booked[:, CLICKS], (booked * self._profit).sum(axis=1)
        for attribute, values, place in self._groupings:
            sums = (np.bincount(place, each, len(values)).tolist() for each in amounts)
            yield from (GroupUse(attribute, *row) for row in zip(values, *sums, strict=False))
