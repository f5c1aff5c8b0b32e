"""Reading and checking the budgets file."""

import difflib
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from replay.logs import size_limits
from replay.logs.budgets.budget_rows import BadRow, BudgetRows
from replay.logs.budgets.terms import Budgets
from replay.logs.columns.roles import ID_NAME, UNNAMED_COLUMN
from replay.logs.columns.side_tables import (
    RESOURCE_NAMES,
    number_column,
    one_column,
    open_table,
    text_column,
)
from replay.logs.formats.decoding import EncodingError
from replay.logs.names import key, keys, suggestion
from replay.logs.sources.raw import Column, Raw
from replay.utils.errors import InputError
from replay.utils.phrases import listed, shown

# A column whose name is this like a missing one's is taken for a slip of the pen.
_SIMILAR = 0.8
_COLUMNS = {
    "resource": RESOURCE_NAMES,
    "revenue": keys("revenue revenue_per_click cpc"),
    "capacity": keys("capacity"),
    "budget": keys("budget"),
    "unit": keys("unit units"),
    "offer_cost": keys("offer_cost cost_per_offer cost_per_impression"),
    "click_cost": keys("click_cost cost_per_click"),
    "period": keys("period"),
    "per": keys("per"),
}
_PRICES = ("revenue", "offer_cost", "click_cost")
# A slip in one of these names would leave a file without its point.
_ESSENTIAL = {"resource", "revenue", "capacity", "budget", "unit"}
_CURRENCY = re.compile("[$€£¥₹]")
_AMOUNT_OR_PERIOD = (
    r"^([-+(]?[$€£¥₹]? ?[\d.,' ]*\d(e[-+]?\d+)? ?([$€£¥₹%)km]|usd|eur|gbp)?"
    r"|(hour|week|month)(ly)?|day|daily)$"
)
_UNLIMITED = ("unlimited", "no limit", "none", "∞")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950")


def read_budgets(
    source: Any,
    resources: Sequence[str],
    default: str | None = None,
    has_rewards: bool = False,
    has_costs: bool = False,
    scheduled: bool = False,
) -> Budgets:
    """Budgets from a file, a table in memory or a list of dicts. None limits nothing. ``scheduled``
    is whether the resources' dates were given apart."""
    if source is None:
        count, each = len(resources), "unit of reward" if has_rewards else "click"
        note = f"No budgets were given: revenue is 1 per {each} and every resource is unlimited."
        return Budgets(
            revenue=np.ones(count),
            capacity=np.full(count, np.inf),
            impressions=np.zeros(count, bool),
            default=default,
            notes=(note,),
        )
    try:
        return _read(
            source, BudgetRows(resources, default, has_rewards, has_costs), None, scheduled
        )
    except EncodingError:
        # Excel saves CSV in a code page. Where only one reading gives the log's own names,
        # taking it is no guess.
        readings = {}
        for encoding in _CODE_PAGES:
            with suppress(InputError):
                rows = BudgetRows(resources, default, has_rewards, has_costs)
                budgets = _read(source, rows, encoding, scheduled)
                readings[repr((rows.prices, rows.limits))] = budgets
        if len(readings) != 1:
            raise
        return readings.popitem()[1]


def _read(source: Any, rows: BudgetRows, encoding: str | None, scheduled: bool) -> Budgets:
    with open_table(source, frozenset[str]().union(*_COLUMNS.values()), encoding) as table:
        findings = table.reading.findings
        columns = _columns(table)
        _report_columns(table, columns, scheduled)
        texts = {role: text_column(table, column).to_list() for role, column in columns.items()}
        cells = {role: _cells(table, role, columns[role], texts[role]) for role in columns}
        if "capacity" in columns:
            written = texts["capacity"]
            cells["in_money"] = [text if _CURRENCY.search(text or "") else None for text in written]
        faults = []
        # A row for each resource fills in what their own rows leave open, so it comes last.
        for row in sorted(range(table.rows), key=lambda k: rows.is_for_each(cells["resource"][k])):
            values = {role: column[row] for role, column in cells.items()}
            try:
                if any(value is not None for value in values.values()):
                    rows.add(row, values)
            except BadRow as error:
                faults.append((row, str(error)))
        for row, fault in sorted(faults or rows.faults())[:20]:
            findings.add("invalid_budget", f"{table.where(row)}: {fault}")
        if not faults:
            _report_unlisted(table, rows, priced=any(role in cells for role in _PRICES))
    return rows.budgets((*findings.notes, *rows.notes), tuple(findings.warnings))


def _report_unlisted(table: Raw, rows: BudgetRows, priced: bool) -> None:
    missing = rows.unlisted(priced)
    each = "unit of reward" if rows.has_rewards else "click"
    if unpriced := rows.unpriced(missing):
        default = " The default needs one too, and each does not cover it."
        table.reading.findings.add(
            "unpriced_resource",
            f"{table.name} has prices, but no row for {listed(unpriced)}. Add one, with what a "
            f"{each} earns there and any cost.{default * (rows.default in unpriced)}",
        )
    elif missing:
        table.reading.findings.add(
            "unbudgeted_resource",
            f"{table.name} has no row for {listed(missing)}: revenue is 1 per {each}, with no cost "
            "and no limit of its own. Add a row to say otherwise.",
        )


def _columns(table: Raw) -> dict[str, Column]:
    found = {role: one_column(table, names, role) for role, names in _COLUMNS.items()}
    columns = {role: column for role, column in found.items() if column is not None}
    others = [column.name for column in table.columns if column not in columns.values()]
    for name in others:
        for role in sorted(_ESSENTIAL - columns.keys()):
            similar = difflib.SequenceMatcher(None, key(name), role).ratio() >= _SIMILAR
            limited = role in ("capacity", "budget") and columns.keys() & {"capacity", "budget"}
            if similar or (role in key(name) and role != "unit" and not limited):
                raise InputError(
                    f"{table.name}: the column {shown(name)} is not one that is read. "
                    f"Did you mean {role}? Rename or remove it."
                )
    if "resource" not in columns or not columns.keys() & {*_PRICES, "capacity", "budget"}:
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
    return columns


def _report_columns(table: Raw, columns: dict[str, Column], scheduled: bool) -> None:
    findings = table.reading.findings
    defaults = []
    if "revenue" not in columns:
        defaults.append(f"{table.name} has no revenue column: revenue is 1 per click or reward.")
    if not columns.keys() & {"capacity", "budget"}:
        defaults.append(f"{table.name} has no capacity or budget column: nothing is limited.")
    others = [
        column
        for column in table.columns
        if column not in columns.values() and not UNNAMED_COLUMN.fullmatch(column.name)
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
    return f" Those are {', '.join(_COLUMNS)}."


def _cells(table: Raw, role: str, column: Column, texts: list[Any]) -> list[Any]:
    if role in ("resource", "unit", "period", "per"):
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
    return number_column(table, column, () if role in _PRICES else _UNLIMITED).to_list()
