"""Reading the budgets file's cells, before anything is known of what they are for."""

import difflib
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from replay.logs import size_limits
from replay.logs.catalogue import NAME, OF_ITEM, PRICES
from replay.logs.columns.roles import ID_NAME, UNNAMED_COLUMN
from replay.logs.columns.side_tables import (
    RESOURCE_NAMES,
    number_column,
    one_column,
    text_column,
)
from replay.logs.names import key, keys, suggestion
from replay.logs.sources.raw import Column, Raw
from replay.utils.errors import InputError
from replay.utils.phrases import listed, shown

# A column whose name is this like a missing one's is taken for a slip of the pen.
_SIMILAR = 0.8
COLUMNS = {
    "resource": RESOURCE_NAMES,
    "revenue": keys("revenue revenue_per_click cpc"),
    "capacity": keys("capacity"),
    "budget": keys("budget"),
    "minimum": keys("minimum"),
    "unit": keys("unit units"),
    "offer_cost": keys("offer_cost cost_per_offer cost_per_impression"),
    "click_cost": keys("click_cost cost_per_click"),
    "period": keys("period"),
    "per": keys("per"),
}
# A slip in one of these names would leave a file without its point.
_ESSENTIAL = {"resource", "revenue", "capacity", "budget", "minimum", "unit"}
_BOUNDS = {"capacity", "budget", "minimum"}
#: The cells that keep a bound as it was written, if that was with a currency's sign.
IN_MONEY = {"capacity": "in_money", "minimum": "minimum_in_money"}
_CURRENCY = re.compile("[$€£¥₹]")
_AMOUNT_OR_PERIOD = (
    r"^([-+(]?[$€£¥₹]? ?[\d.,' ]*\d(e[-+]?\d+)? ?([$€£¥₹%)km]|usd|eur|gbp)?"
    r"|(hour|week|month)(ly)?|day|daily)$"
)
_UNLIMITED = ("unlimited", "no limit", "none", "∞")


@dataclass(frozen=True)
class Sheet:
    """The budgets as they were written. JSON can hold them.

    Attributes:
        cells: Each column that is read, by its role.
        attributes: Those that are called as a column of the items, by its name there.
    """

    cells: dict[str, list[str | float | None]]
    attributes: dict[str, list[str | None]]

    @property
    def rows(self) -> int:
        return len(next(iter(self.cells.values())))

    def row(self, index: int) -> tuple[dict[str, Any], dict[str, str]]:
        """Its cells by role, and the attributes that it names a value of."""
        attributes = {name: x for name, each in self.attributes.items() if (x := each[index])}
        return {role: column[index] for role, column in self.cells.items()}, attributes


def read_sheet(table: Raw, item_columns: Collection[str], scheduled: bool) -> Sheet:
    """``scheduled`` is whether the resources' dates were given apart."""
    attributes = _attributes(table, item_columns)
    columns = _columns(table, list(attributes.values()), "revenue" in item_columns)
    _report_columns(table, columns, list(attributes.values()), scheduled, item_columns)
    texts = {role: text_column(table, column).to_list() for role, column in columns.items()}
    cells = {role: _cells(table, role, columns[role], texts[role]) for role in columns}
    for role, marks in IN_MONEY.items():
        if role in columns:
            cells[marks] = [x if _CURRENCY.search(x or "") else None for x in texts[role]]
    return Sheet(cells, {name: text_column(table, x).to_list() for name, x in attributes.items()})


def _attributes(table: Raw, item_columns: Collection[str]) -> dict[str, Column]:
    roles = keys("name").union(*(names for role, names in COLUMNS.items() if role != "resource"))
    free = [name for name in item_columns if name != NAME and key(name) not in roles]
    found = {name: table.named(name) or table.named(name.removeprefix(OF_ITEM)) for name in free}
    return {name: columns[0] for name, columns in found.items() if columns}


def _columns(table: Raw, attributes: list[Column], has_revenue: bool) -> dict[str, Column]:
    """A column called name is the resource's, unless another says what the rows are for."""
    named = table.among(keys("name"))[:1]
    rest = replace(table, columns=[x for x in table.columns if x not in (*attributes, *named)])
    found = {role: one_column(rest, names, role) for role, names in COLUMNS.items()}
    columns = {role: column for role, column in found.items() if column is not None}
    if named:
        columns["name" if attributes or "resource" in columns else "resource"] = named[0]
    for name in (column.name for column in rest.columns if column not in columns.values()):
        for role in sorted(_ESSENTIAL - columns.keys()):
            similar = difflib.SequenceMatcher(None, key(name), role).ratio() >= _SIMILAR
            limited = role in ("capacity", "budget") and columns.keys() & {"capacity", "budget"}
            if similar or (role in key(name) and role != "unit" and not limited):
                raise InputError(
                    f"{table.name}: the column {shown(name)} is not one that is read. "
                    f"Did you mean {role}? Rename or remove it."
                )
    if not (attributes or "resource" in columns) or not columns.keys() & {*PRICES, *_BOUNDS}:
        raise InputError(
            f"{table.name} must have the columns resource, revenue (per click), and capacity "
            f"(clicks) or budget (money). It has {listed(c.name for c in table.columns)}. An "
            "attribute from --items may stand for resource."
        )
    if not 0 < table.rows <= 10 * size_limits.RESOURCES:
        raise InputError(f"{table.name} has {table.rows or 'no'} rows. Give one a resource.")
    if "budget" in columns and not ("revenue" in columns or has_revenue):
        raise InputError(
            f"{table.name} has a budget but no revenue column. Add the revenue per click, "
            "which turns money into clicks."
        )
    return columns


def _report_columns(
    table: Raw,
    columns: dict[str, Column],
    attributes: list[Column],
    scheduled: bool,
    item_columns: Collection[str],
) -> None:
    findings = table.reading.findings
    defaults = []
    if "revenue" not in (*columns, *item_columns):
        defaults.append(f"{table.name} has no revenue column: revenue is 1 per click or reward.")
    if not columns.keys() & _BOUNDS:
        defaults.append(f"{table.name} has no capacity or budget column: nothing is limited.")
    others = [
        column
        for column in table.columns
        if column not in (*columns.values(), *attributes)
        and not UNNAMED_COLUMN.fullmatch(column.name)
    ]
    for column in others:
        if _would_change_figures(table, column, scheduled):
            findings.add(
                "unread_budget_column",
                f"{table.name}: the column {shown(column.name)} is not one that is read."
                f"{_hint(column.name)} If it plays no part, remove it.",
            )
    if others:
        names = listed(column.name for column in others)
        defaults.append(f"Not read from {table.name}: {names}.")
        findings.add("ignored_column", " ".join(defaults))
    else:
        findings.notes += defaults


def _would_change_figures(table: Raw, column: Column, scheduled: bool) -> bool:
    """Whether it holds numbers that are no ids, dates that nothing else applies, or periods."""
    cells = text_column(table, column).drop_nulls().str.to_lowercase()
    if cells.is_empty() or ID_NAME.search(column.name):
        return False
    if key(column.name).startswith(("start", "end")):
        return not scheduled
    return 2 * cells.str.contains(_AMOUNT_OR_PERIOD).sum() > len(cells)


def _hint(name: str) -> str:
    if key(name).startswith(("start", "end")):
        return " Start and end take effect only through --schedule, which may name this file too."
    if "cost" in key(name):
        return " Call a cost offer_cost if each offer pays it, or click_cost if each click does."
    if key(name).startswith("per"):
        return suggestion(name, ["period"])
    return f" Those are {', '.join(COLUMNS)}."


def _cells(table: Raw, role: str, column: Column, texts: list[Any]) -> list[Any]:
    if role in ("resource", "name", "unit", "period", "per"):
        return texts
    if len(set(_CURRENCY.findall("".join(filter(None, texts))))) > 1:
        raise InputError(f"{table.name}: {shown(column.name)} mixes currencies. Use only one.")
    if any("%" in text for text in texts if text):
        raise InputError(f"{table.name}: {shown(column.name)} holds a percentage. Give an amount.")
    named = next((text for text in texts if text and text.isidentifier()), None)
    if role in ("offer_cost", "click_cost") and named and named.lower() not in ("nan", "inf"):
        raise InputError(
            f"{table.where(texts.index(named))}: {shown(column.name)} is {shown(named)}. Write a "
            f"number. For costs in a column of the log, leave it empty and pass --cost {named}."
        )
    return number_column(
        table, column, () if role in (*PRICES, "minimum") else _UNLIMITED
    ).to_list()
