"""Reading and checking the budgets file."""

import difflib
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from replay.logs import size_limits
from replay.logs.columns.side_tables import (
    RESOURCE_NAMES,
    number_column,
    one_column,
    open_table,
    text_column,
)
from replay.logs.findings import Findings
from replay.logs.formats.decoding import EncodingError
from replay.logs.formats.headers import is_total
from replay.logs.names import key, keys, match_resource, suggestion
from replay.logs.sources.raw import Column, Raw
from replay.utils.errors import InputError
from replay.utils.phrases import listed, shown

_COLUMNS = {
    "resource": RESOURCE_NAMES,
    "revenue": keys("revenue revenue_per_click cpc"),
    "capacity": keys("capacity"),
    "budget": keys("budget"),
    "unit": keys("unit units"),
}
_UNLIMITED = ("unlimited", "no limit", "none", "∞")
_UNITS = {"click": False, "impression": True}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950")


@dataclass(frozen=True)
class BudgetRow:
    """One resource's terms."""

    revenue: float = 1.0
    capacity: float = math.inf
    impressions: bool = False


class _BadRow(Exception):
    """What is wrong with a row, as a sentence."""


def read_budget_table(source: Any, resources: Sequence[str]) -> tuple[list[BudgetRow], Findings]:
    """One budget for each resource, and what there is to say about the file."""
    try:
        return _read(source, resources, None)
    except EncodingError:
        # Excel saves CSV in a code page. Where only one reading gives the log's own names,
        # taking it is no guess.
        readings = {}
        for encoding in _CODE_PAGES:
            with suppress(InputError):
                budgets, findings = _read(source, resources, encoding)
                readings[tuple(budgets)] = budgets, findings
        if len(readings) != 1:
            raise
        return readings.popitem()[1]


def _read(
    source: Any, resources: Sequence[str], encoding: str | None
) -> tuple[list[BudgetRow], Findings]:
    with open_table(source, frozenset[str]().union(*_COLUMNS.values()), encoding) as table:
        findings = table.reading.findings
        cells = {role: _cells(table, role, column) for role, column in _columns(table).items()}
        budgets: dict[str, BudgetRow] = {}
        for row in range(table.rows):
            values = {role: column[row] for role, column in cells.items()}
            if len(findings.errors) >= 20 or all(value is None for value in values.values()):
                continue
            try:
                name = _resource(values["resource"], resources, findings)
                if name in budgets:
                    raise _BadRow(f"{shown(name)} is listed twice. Keep one row for it.")
                budgets[name] = _budget(values)
            except _BadRow as error:
                findings.fail("invalid_budget", f"{table.where(row)}: {error}")
    if missing := [name for name in resources if name not in budgets]:
        findings.warn(
            "unbudgeted_resource",
            f"{table.name} has no row for {listed(missing)}: revenue is 1 per click and there is "
            "no limit. Add a row to say otherwise.",
        )
    return [budgets.get(name, BudgetRow()) for name in resources], findings


def _columns(table: Raw) -> dict[str, Column]:
    found = {role: one_column(table, names, role) for role, names in _COLUMNS.items()}
    columns = {role: column for role, column in found.items() if column is not None}
    others = [column.name for column in table.columns if column not in columns.values()]
    for name in others:
        for role in _COLUMNS.keys() - columns.keys():
            similar = difflib.SequenceMatcher(None, key(name), role).ratio() >= 0.8
            limited = role in ("capacity", "budget") and columns.keys() & {"capacity", "budget"}
            if similar or (role in key(name) and role != "unit" and not limited):
                raise InputError(
                    f"{table.name}: the column {shown(name)} is not one that is read. "
                    f"Did you mean {role}? Rename or remove it."
                )
    if "resource" not in columns or not columns.keys() & {"revenue", "capacity", "budget"}:
        raise InputError(
            f"{table.name} must have the columns resource, revenue (per click), and capacity "
            f"(clicks) or budget (money). It has {listed(c.name for c in table.columns)}."
        )
    if not 0 < table.rows <= 10 * size_limits.RESOURCES:
        raise InputError(f"{table.name} has {table.rows or 'no'} rows. Give one a resource.")
    if "budget" in columns and "revenue" not in columns:
        raise InputError(
            f"{table.name} has a budget but no revenue column. Add the revenue per click, "
            "which turns money into clicks."
        )
    _report_columns(table, columns, [name for name in others if not name.startswith("(column ")])
    return columns


def _report_columns(table: Raw, columns: dict[str, Column], others: list[str]) -> None:
    findings, defaults = table.reading.findings, []
    if "revenue" not in columns:
        defaults.append(f"{table.name} has no revenue column: revenue is 1 per click.")
    if not columns.keys() & {"capacity", "budget"}:
        defaults.append(f"{table.name} has no capacity or budget column: nothing is limited.")
    dated = any(key(name).startswith(("start", "end")) for name in others)
    if others:
        schedule = " Start and end take effect only through --schedule." if dated else ""
        defaults.append(f"Not read from {table.name}: {listed(others)}.{schedule}")
    if others and (dated or len(defaults) > 1):
        findings.warn("ignored_column", " ".join(defaults))
    else:
        findings.notes += defaults


def _cells(table: Raw, role: str, column: Column) -> list[Any]:
    texts = text_column(table, column).to_list()
    if role in ("resource", "unit"):
        return texts
    if len(set(re.findall("[$€£¥₹]", "".join(filter(None, texts))))) > 1:
        raise InputError(f"{table.name}: {shown(column.name)} mixes currencies. Use only one.")
    if any("%" in text for text in texts if text):
        raise InputError(f"{table.name}: {shown(column.name)} holds a percentage. Give an amount.")
    return number_column(table, column, () if role == "revenue" else _UNLIMITED).to_list()


def _resource(text: str | None, resources: Sequence[str], findings: Findings) -> str:
    if text is None:
        raise _BadRow("the resource is empty. Name one from the log.")
    name = match_resource(text, resources)
    if name is None and is_total(text):
        raise _BadRow("this is a row of totals. Remove it: each limit is for one resource.")
    if name is None:
        raise _BadRow(
            f"the log has no resource {shown(text)}.{suggestion(text, resources)} "
            f"Correct the name or remove the row. The log has {listed(resources)}."
        )
    if name != text:
        findings.notes.append(f"The budget for {shown(text)} applies to the log's {shown(name)}.")
    return name


def _budget(values: dict[str, Any]) -> BudgetRow:
    revenue = values.get("revenue", 1.0)
    capacity, money = values.get("capacity"), values.get("budget")
    if revenue is None or not 0 <= revenue < math.inf:
        written = "empty" if revenue is None else f"{revenue:g}"
        raise _BadRow(f"revenue is {written}. Give the amount that a click earns, 0 or more.")
    for role, limit in (("capacity", capacity), ("budget", money)):
        if limit is not None and limit < 0:
            raise _BadRow(f"{role} is {limit:g}. It must be 0 or more, or empty for no limit.")
    unit = (values.get("unit") or "clicks").lower().removesuffix("s")
    if unit not in _UNITS:
        raise _BadRow(f"unit is {shown(values['unit'])}. It must be clicks or impressions.")
    if money is not None and money < math.inf:
        if _UNITS[unit]:
            raise _BadRow("a budget is spent on clicks. To limit impressions, give a capacity.")
        if revenue == 0:
            raise _BadRow("a budget is never spent at a revenue of 0. Give a capacity instead.")
        # In decimal arithmetic, so that 0.3 at 0.1 a click buys 3 clicks and not 2.999...
        bought = float(min(Fraction(repr(money)) / Fraction(repr(revenue)), Fraction(10**300)))
        if capacity is not None and not math.isclose(capacity, bought):
            raise _BadRow(
                f"capacity is {capacity:g} clicks, but the budget buys {bought:g}. "
                "Give only one of them."
            )
        capacity = bought
    return BudgetRow(revenue, math.inf if capacity is None else capacity, _UNITS[unit])
