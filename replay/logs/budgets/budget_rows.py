"""What the rows of a budgets file mean: prices, and limits on one resource or several."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np

from replay.logs.budgets.terms import Budgets
from replay.logs.calendars import PERIODS
from replay.logs.formats.headers import is_total
from replay.logs.names import match_resource, suggestion
from replay.utils.errors import Notice
from replay.utils.phrases import listed, shown
from ulwe import Limit
from ulwe.limits import MOST_CAP

_UNITS = {"click": "clicks", "impression": "impressions", "cost": "cost"}
_PERIODS = dict(zip(("hourly", "daily", "weekly", "monthly"), PERIODS, strict=True))
_PERIODS |= {period: period for period in PERIODS}
_COSTS = ("offer_cost", "click_cost")


class BadRow(Exception):
    """What is wrong with a row, as a sentence."""


@dataclass
class BudgetRows:
    """``prices`` are by resource, and ``limits`` by row and name, those without a capacity
    included."""

    resources: Sequence[str]
    default: str | None
    has_rewards: bool
    has_costs: bool
    prices: dict[str, dict[str, float | None]] = field(default_factory=dict)
    limits: dict[tuple[int, str], Limit] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def is_for_each(self, text: str | None) -> bool:
        return (text or "").lower() == "each" and match_resource(text or "", self.resources) is None

    def add(self, row: int, values: dict[str, Any]) -> None:
        if not self.is_for_each(values["resource"]):
            self._add(row, *self._members(values["resource"]), values)
            return
        for name in (each for each in self.resources if each != self.default):
            known = {k: x for k, x in self.prices.get(name, {}).items() if x is not None}
            self._add(row, name, [name], values | known, yields=True)

    def _add(
        self, row: int, name: str, members: list[str], values: dict[str, Any], yields: bool = False
    ) -> None:
        """A row that ``yields`` leaves the resource's own limit of the same kind as it is."""
        prices = {role: values[role] for role in ("revenue", *_COSTS) if role in values}
        unit, period = _unit(values.get("unit")), _period(values.get("period"))
        if name in self.resources:
            self._add_prices(name, prices)
        elif any(price is not None for price in prices.values()):
            raise BadRow("a shared limit has no prices. Give them in each resource's own row.")
        capacity = self._capacity(values, unit, self.prices.get(name))
        if name not in self.resources and capacity == math.inf:
            raise BadRow("a shared limit needs a capacity. Give one, or remove the row.")
        if self.default in members and capacity < math.inf:
            raise BadRow(
                f"{shown(self.default)} is the default, which everyone can get, so it may have no "
                "limit. Leave it out of the limit, or choose another --default."
            )
        per = _per(values.get("per"), unit, capacity)
        limit = Limit(members, capacity, unit, name=name, period=period, per=per)
        alike = [each for each in self.limits.values() if _kind(each) == _kind(limit)]
        if alike and not yields:
            raise BadRow(
                f"{shown(name)} is listed twice. Keep one row for it, or give the second limit "
                "another unit or period."
            )
        if all(each.capacity == math.inf for each in alike):
            self.limits[row, name] = limit

    def faults(self) -> list[tuple[int, str]]:
        """What only all the rows together show."""
        found = []
        for (row, _), limit in self.limits.items():
            costs = [self._price(name, role) for name in limit.resources for role in _COSTS]
            if self.prices.get(limit.name, {}).get("revenue", 1) is None:
                found.append((row, "revenue is empty. Give the amount that a click earns."))
            elif (
                limit.unit == "cost"
                and limit.capacity < math.inf
                and not (any(costs) or self.has_costs)
            ):
                remedy = "Give an offer_cost or a click_cost, or the log's costs with --cost."
                found.append((row, f"this limits cost, but nothing under it has one. {remedy}"))
        return list(dict.fromkeys(found))

    def unlisted(self, priced: bool) -> list[str]:
        """The resources that the file leaves open. Without prices, a shared limit is enough."""
        covered = {name for limit in self.limits.values() for name in limit.resources}
        known = self.prices if priced else covered | {self.default}
        return [name for name in self.resources if name not in known]

    def unpriced(self, missing: list[str]) -> list[str]:
        """Those of the ``missing`` resources whose prices would be a guess. Where every click earns
        1, theirs do too, and the default is the offer that costs nothing."""
        if any(self._price(name, "revenue") != 1 for name in self.prices):
            return missing
        costs = any(self._price(name, role) for name in self.prices for role in _COSTS)
        return [name for name in missing if costs and name != self.default]

    def budgets(self, notes: tuple[str, ...], warnings: tuple[Notice, ...]) -> Budgets:
        own: dict[str, Limit] = {}
        further = []
        for limit in (each for each in self.limits.values() if not each.per):
            plain = limit.name in self.resources and limit.unit != "cost" and limit.period is None
            if (
                plain
                and own.get(limit.name, replace(limit, capacity=math.inf)).capacity == math.inf
            ):
                own[limit.name] = limit
            elif limit.capacity < math.inf:
                further.append(limit)
        names = Counter(name for name, limit in own.items() if limit.capacity < math.inf)
        for index, limit in enumerate(further):
            if names[limit.name]:
                each = f" per {limit.period}" if limit.period else ""
                further[index] = replace(limit, name=f"{limit.name} ({limit.unit}{each})")
            names[limit.name] += 1
        first = [own.get(name, Limit([name], math.inf)) for name in self.resources]
        revenue, offer_cost, click_cost = (
            np.array([self._price(name, role) for name in self.resources], float)
            for role in ("revenue", *_COSTS)
        )
        return Budgets(
            revenue=revenue,
            capacity=np.array([limit.capacity for limit in first], float),
            impressions=np.array([limit.unit == "impressions" for limit in first]),
            offer_cost=offer_cost,
            click_cost=click_cost,
            limits=tuple(further),
            default=self.default,
            notes=notes,
            warnings=warnings,
            caps=tuple(limit for limit in self.limits.values() if limit.per),
        )

    def _price(self, name: str, role: str) -> float:
        price = self.prices.get(name, {}).get(role)
        return float(role == "revenue") if price is None else price

    def _members(self, text: str | None) -> tuple[str, list[str]]:
        """A row's name and its resources. A resource's real name matches first."""
        if text is None:
            raise BadRow("the resource is empty. Name one from the log.")
        if match_resource(text, self.resources) is not None or not (text == "*" or "|" in text):
            return (name := self._resource(text)), [name]
        if text == "*":
            return text, [name for name in self.resources if name != self.default]
        members = [self._resource(part.strip()) for part in text.split("|")]
        return "|".join(members), list(dict.fromkeys(members))

    def _resource(self, text: str) -> str:
        name = match_resource(text, self.resources)
        if name is None and is_total(text):
            raise BadRow("this is a row of totals. Remove it, or write * for a limit on them all.")
        if name is None:
            raise BadRow(
                f"the log has no resource {shown(text)}.{suggestion(text, self.resources)} "
                f"Correct the name or remove the row. The log has {listed(self.resources)}."
            )
        if name != text:
            self.notes.append(f"The budget for {shown(text)} applies to the log's {shown(name)}.")
        return name

    def _add_prices(self, name: str, prices: dict[str, float | None]) -> None:
        known = self.prices.setdefault(name, {})
        for role, price in prices.items():
            if price is not None and not (
                math.isfinite(price) and (price >= 0 or role == "revenue")
            ):
                least = "" if role == "revenue" else ", 0 or more"
                raise BadRow(f"{role} is {price:g}. Give a finite amount{least}.")
            if known.get(role) is None:
                known[role] = price
            elif price not in (None, known[role]):
                raise BadRow(
                    f"{shown(name)} is listed twice, with another {role}. Give its prices once."
                )

    def _capacity(
        self, values: dict[str, Any], unit: str, prices: dict[str, float | None] | None
    ) -> float:
        capacity, money = values.get("capacity"), values.get("budget")
        for role, limit in (("capacity", capacity), ("budget", money)):
            if limit is not None and limit < 0:
                raise BadRow(f"{role} is {limit:g}. It must be 0 or more, or empty for no limit.")
        if values.get("in_money") and unit != "cost":
            raise BadRow(
                f"capacity is {values['in_money']}, which is money, but it counts {unit}. For a "
                "limit on what you spend, write cost under unit. For an advertiser's money that "
                "buys clicks, call the column budget."
            )
        if money is None or money == math.inf:
            return math.inf if capacity is None else capacity
        varies = self.has_rewards or self.has_costs
        if prices is None or unit == "cost" or varies or any(map(prices.get, _COSTS)):
            raise BadRow(
                "a budget buys one resource's clicks at a fixed revenue. Give a capacity instead, "
                "with the unit cost if it limits what you spend."
            )
        if unit == "impressions":
            raise BadRow("a budget is spent on clicks. To limit impressions, give a capacity.")
        if (revenue := prices["revenue"]) is None:
            raise BadRow("revenue is empty. Give the amount that a click earns.")
        if revenue <= 0:
            raise BadRow(
                f"a budget is never spent at a revenue of {revenue:g}. Give a capacity instead."
            )
        # In decimal arithmetic, so that 0.3 at 0.1 a click buys 3 clicks and not 2.999...
        bought = float(min(Fraction(repr(money)) / Fraction(repr(revenue)), Fraction(10**300)))
        if capacity is not None and not math.isclose(capacity, bought):
            raise BadRow(
                f"capacity is {capacity:g} clicks, but the budget buys {bought:g}. "
                "Give only one of them."
            )
        return bought


def _kind(limit: Limit) -> tuple[object, ...]:
    return limit.name, limit.unit, limit.period, limit.per


def _per(text: str | None, unit: str, capacity: float) -> str | None:
    if text is None:
        return None
    if text.lower().removesuffix("s") != "user":
        hint = " A day or a week goes under period." if text.lower() in _PERIODS else ""
        raise BadRow(f"per is {shown(text)}. It must be user, or empty.{hint}")
    if unit != "impressions":
        raise BadRow("a cap for each user counts impressions. Write that as its unit.")
    if capacity > MOST_CAP or capacity % 1:
        raise BadRow(
            f"a cap for each user needs a whole number as its capacity, up to {MOST_CAP:,}."
        )
    return "user"


def _unit(text: str | None) -> str:
    if (unit := _UNITS.get((text or "clicks").lower().removesuffix("s"))) is None:
        raise BadRow(f"unit is {shown(text)}. It must be clicks, impressions or cost.")
    return unit


def _period(text: str | None) -> str | None:
    if text is not None and text.lower().removesuffix("s") not in _PERIODS:
        raise BadRow(
            f"period is {shown(text)}. It must be {', '.join(PERIODS)}, or empty for the whole "
            "window."
        )
    return text and _PERIODS[text.lower().removesuffix("s")]
