"""What the rows of a budgets file mean: prices, and limits on one resource or several."""

import math
from collections.abc import Callable, Container, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from replay.logs.budgets.bounds import (
    check_bounds,
    clicks_for,
    minimum_of,
    per_of,
    period_of,
    unit_of,
)
from replay.logs.budgets.sheet import Sheet
from replay.logs.budgets.targets import BadRow, Target, Targets
from replay.logs.budgets.terms import Budgets, Offering
from replay.logs.catalogue import NAME, PRICES
from replay.utils.errors import Notice
from replay.utils.phrases import shown
from ulwe import Limit

_COSTS = ("offer_cost", "click_cost")


class BudgetRows:
    """A price comes from the first of these that gives one: the resource's own row, a row for its
    attribute, the table of items, and a row for each."""

    def __init__(self, offers: Offering, sheet: Sheet):
        self.offers, self.sheet, self.targets = offers, sheet, Targets(offers, sheet)
        self._resources, self._index = offers.catalogue.resources, offers.catalogue.spellings.index
        self._prices = {role: np.full(len(self._resources), np.nan) for role in PRICES}
        self._has_prices = np.zeros(len(self._resources), bool)
        # The row by which each resource has a price for its attribute.
        self._priced_by: dict[tuple[str, int], int] = {}
        self._own_rows: dict[str, int] = {}
        # By what they are on and their kind, those without a capacity included.
        self._limits: dict[tuple[object, ...], tuple[int, Target, Limit]] = {}

    def in_order(self) -> Iterator[int]:
        """Add each row before the next is asked for."""
        rows = [self.sheet.row(index) for index in range(self.sheet.rows)]
        for_each = [self.targets.is_for_each(cells.get("resource"), named) for cells, named in rows]
        shared = [cells.get("resource") in (None, "*") for cells, _ in rows]
        filled = [
            k
            for k, (cells, named) in enumerate(rows)
            if named or any(x is not None for x in cells.values())
        ]
        yield from sorted((k for k in filled if not for_each[k]), key=shared.__getitem__)
        self._take_the_items_prices()
        yield from (k for k in filled if for_each[k])

    def _take_the_items_prices(self) -> None:
        table = self.offers.catalogue.table
        for role in (each for each in PRICES if each in table):
            own, known = table[role].to_numpy(), self._prices[role]
            known[:] = np.where(np.isnan(known), own, known)
        if self.offers.catalogue.has_prices:
            self._has_prices |= (
                table["revenue" if "revenue" in table else NAME].is_not_null().to_numpy()
            )

    def add(self, row: int) -> None:
        cells, attributes = self.sheet.row(row)
        yields = self.targets.is_for_each(cells.get("resource"), attributes)
        for target in self.targets.of(cells.get("resource"), attributes):
            self._add_prices(row, target, cells, yields, bool(attributes))
            self._add_limits(row, target, cells, yields, bool(attributes))

    def _add_prices(
        self, row: int, target: Target, cells: dict[str, Any], yields: bool, by_attribute: bool
    ) -> None:
        prices = {role: cells[role] for role in PRICES if cells.get(role) is not None}
        if prices and not (target.is_own or by_attribute):
            raise BadRow("a shared limit has no prices. Give them in each resource's own row.")
        if target.is_own:
            self._own_rows.setdefault(target.name, row)
        members = [self._index[name] for name in target.members] if prices or target.is_own else []
        self._has_prices[members] |= "revenue" in prices or "revenue" not in (
            *cells,
            *self.offers.catalogue.items.columns,
        )
        for role, price in prices.items():
            if not (math.isfinite(price) and (price >= 0 or role == "revenue")):
                least = "" if role == "revenue" else ", 0 or more"
                raise BadRow(f"{role} is {price:g}. Give a finite amount{least}.")
            for member in members:
                known = self._prices[role][member]
                if math.isnan(known):
                    self._prices[role][member] = price
                    if not target.is_own:
                        self._priced_by[role, member] = row
                elif (
                    known != price
                    and not yields
                    and (target.is_own or (role, member) in self._priced_by)
                ):
                    name = shown(self._resources[member])
                    raise BadRow(
                        f"{name} is listed twice, with another {role}. Give its prices once."
                    )

    def _add_limits(
        self, row: int, target: Target, cells: dict[str, Any], yields: bool, by_attribute: bool
    ) -> None:
        unit = unit_of(cells.get("unit"), self.offers.outcomes)
        check_bounds(cells, unit)
        capacity, counted = self._capacity(cells, unit, target)
        minimum = minimum_of(cells, unit, capacity)
        bounded = capacity < math.inf or minimum > 0
        if not (bounded or target.is_own or by_attribute):
            raise BadRow("a shared limit needs a capacity. Give one, or remove the row.")
        if self.offers.default in target.members and bounded:
            raise BadRow(
                f"{shown(self.offers.default)} is the default, which everyone can get, so it may "
                "have no limit. Leave it out of the limit, or choose another --default."
            )
        period, per = period_of(cells.get("period")), per_of(cells.get("per"), counted, capacity)
        name = cells.get("name") if bounded else None
        if name and yields:
            name = f"{name}: {target.name}"
        limit = Limit(
            target.members, capacity, counted, name=name or target.name, period=period, per=per
        )
        if capacity < math.inf or not minimum:
            self._keep(row, target, limit, yields)
        if minimum:
            self._keep(
                row, target, replace(limit, capacity=minimum, unit=unit, is_floor=True), yields
            )

    def _keep(self, row: int, target: Target, limit: Limit, yields: bool) -> None:
        """A row that ``yields`` leaves an earlier limit of the same kind as it is."""
        kind = target.name, limit.unit, limit.period, limit.per, limit.is_floor
        if kind in self._limits and not yields:
            raise BadRow(
                f"{shown(target.name)} is listed twice. Keep one row for it, or give the second "
                "limit another unit or period."
            )
        if kind not in self._limits or self._limits[kind][2].capacity == math.inf:
            self._limits[kind] = row, target, limit

    def _capacity(self, cells: dict[str, Any], unit: str, target: Target) -> tuple[float, str]:
        """With what it counts."""
        capacity, money = cells.get("capacity"), cells.get("budget")
        has_money = money is not None and money < math.inf
        if has_money and (
            unit == "cost" or (target.is_own and unit != "revenue" and self._has_costs(target))
        ):
            raise BadRow(
                "a budget buys clicks at their revenue, and here there are costs too. Give a "
                "capacity instead, with the unit cost if it limits what you spend, or revenue."
            )
        if has_money and unit not in ("clicks", "revenue"):
            raise BadRow(f"a budget is spent on clicks. To limit {unit}, give a capacity.")
        if (has_money or unit == "revenue") and self.offers.has_rewards:
            raise BadRow(
                "a budget buys clicks at a fixed revenue, and this log's rewards vary. Give a "
                "capacity instead, in clicks, impressions or cost."
            )
        if unit == "revenue" and "revenue" not in (
            *self.sheet.cells,
            *self.offers.catalogue.items.columns,
        ):
            raise BadRow(
                "this counts revenue, and nothing says what a click earns. Call the column of "
                "prices revenue, here or in --items. If each click earns 1, the unit is clicks."
            )
        if not has_money:
            return math.inf if capacity is None else capacity, unit
        assert money is not None
        bought = money
        if target.is_own and unit == "clicks":
            bought = clicks_for(money, self._price_so_far("revenue", target.name))
        else:
            unit = "revenue"
        if capacity is not None and not math.isclose(capacity, bought):
            raise BadRow(
                f"capacity is {capacity:g}{' clicks' * (unit == 'clicks')}, but the budget buys "
                f"{bought:g}. Give only one of them."
            )
        return bought, unit

    def _has_costs(self, target: Target) -> bool:
        return self.offers.has_costs or any(self._price_so_far(x, target.name) > 0 for x in _COSTS)

    def _price_so_far(self, role: str, name: str) -> float:
        """NaN if neither a row nor the table of items gives one."""
        index, items = self._index[name], self.offers.catalogue.items
        price = float(self._prices[role][index])
        if math.isnan(price) and role in items and items[role][index] is not None:
            return float(items[role][index])
        return price

    def faults(self) -> list[tuple[int, str]]:
        """What only all the rows together show."""
        found, has_revenue = [], ~np.isnan(self._prices["revenue"])
        for name, row in self._own_rows.items() if "revenue" in self.sheet.cells else ():
            if not has_revenue[self._index[name]]:
                found.append((row, "revenue is empty. Give the amount that a click earns."))
        has_costs = (
            self._price("offer_cost") + self._price("click_cost") > 0
        ) | self.offers.has_costs
        for row, _, limit in self._limits.values():
            limits_cost = limit.unit == "cost" and limit.capacity < math.inf
            if limits_cost and not any(has_costs[self._index[x]] for x in limit.resources):
                remedy = "Give an offer_cost or a click_cost, or the log's costs with --cost."
                found.append((row, f"this limits cost, but nothing under it has one. {remedy}"))
        return list(dict.fromkeys(found))

    def unlisted(self, priced: bool) -> list[str]:
        """The resources that are left open. Without prices, a shared limit is enough."""
        if priced:
            return [self._resources[index] for index in np.flatnonzero(~self._has_prices)]
        covered = {name for _, target, _ in self._limits.values() for name in target.members}
        return [x for x in self._resources if x not in covered and x != self.offers.default]

    def unpriced(self, missing: list[str]) -> list[str]:
        """Those of the ``missing`` resources whose prices would be a guess. Where every click earns
        1, theirs do too, and the default is the offer that costs nothing."""
        if (self._price("revenue") != 1).any():
            return missing
        costs = any(self._price(role).any() for role in _COSTS)
        return [name for name in missing if costs and name != self.offers.default]

    def budgets(
        self, notes: tuple[str, ...], warnings: tuple[Notice, ...], where: Callable[[int], str]
    ) -> Budgets:
        capacity, impressions = (
            np.full(len(self._resources), np.inf),
            np.zeros(len(self._resources), bool),
        )
        unnamed, caps, rows = [], [], dict[str, int]()
        for row, target, limit in self._limits.values():
            is_plain = limit.name in self._index and limit.unit in ("clicks", "impressions")
            if limit.per:
                caps.append(limit)
            elif (
                target.is_own
                and is_plain
                and not (limit.period or limit.is_floor)
                and capacity[self._index[target.name]] == math.inf
            ):
                capacity[self._index[target.name]] = limit.capacity
                impressions[self._index[target.name]] = limit.unit == "impressions"
                rows |= {limit.name: row} if limit.capacity < math.inf else {}
            elif limit.capacity < math.inf:
                unnamed.append((row, limit))
        further = []
        for row, limit in sorted(unnamed, key=lambda each: each[1].is_floor):
            further.append(replace(limit, name=_free_name(limit, rows)))
            rows[further[-1].name] = row
        return Budgets(
            revenue=self._price("revenue"),
            capacity=capacity,
            impressions=impressions,
            offer_cost=self._price("offer_cost"),
            click_cost=self._price("click_cost"),
            limits=tuple(further),
            default=self.offers.default,
            notes=notes,
            warnings=warnings,
            caps=tuple(caps),
            sheet=self.sheet,
            rows={name: where(row) for name, row in rows.items()}
            if any(x.is_floor for x in further)
            else {},
        )

    def _price(self, role: str) -> np.ndarray:
        return np.nan_to_num(self._prices[role], nan=float(role == "revenue"))


def _free_name(limit: Limit, taken: Container[str]) -> str:
    """Its own, or that with what sets it apart."""
    kind = f"{limit.unit} per {limit.period}" if limit.period else limit.unit
    details = ["minimum", f"minimum {kind}"] if limit.is_floor else [kind]
    names = [limit.name, *(f"{limit.name} ({each})" for each in details)]
    return next((name for name in names if name not in taken), names[-1])
