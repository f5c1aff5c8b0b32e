"""From the budgets file and the items' own prices to ``Budgets``."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from replay.logs.budgets.budget_rows import BudgetRows
from replay.logs.budgets.sheet import COLUMNS, Sheet, read_sheet
from replay.logs.budgets.targets import BadRow
from replay.logs.budgets.terms import Budgets, Offering
from replay.logs.catalogue import PRICES
from replay.logs.columns.side_tables import open_table
from replay.logs.findings import Findings
from replay.logs.formats.decoding import EncodingError
from replay.logs.names import key
from replay.logs.options import LogOptions
from replay.utils.errors import InputError
from replay.utils.phrases import listed

_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950")
_NO_ROWS = Sheet({"resource": []}, {})


def read_budgets(source: Any, offers: Offering, scheduled: bool = False) -> Budgets:
    """Budgets from a file, a table in memory or a list of dicts. None limits nothing. ``scheduled``
    is whether the resources' dates were given apart."""
    if source is None:
        budgets, each = budgets_of(_NO_ROWS, offers), offers.earned_for
        prices = (
            "the items' prices hold" if offers.catalogue.has_prices else f"revenue is 1 per {each}"
        )
        note = f"No budgets were given: {prices} and every resource is unlimited."
        return replace(budgets, notes=(note,))
    try:
        return _read(source, offers, None, scheduled)
    except EncodingError:
        # Excel saves CSV in a code page. Where only one reading gives the log's own names,
        # taking it is no guess.
        readings = {}
        for encoding in _CODE_PAGES:
            with suppress(InputError):
                budgets = _read(source, offers, encoding, scheduled)
                readings[repr(budgets.sheet)] = budgets
        if len(readings) != 1:
            raise
        return readings.popitem()[1]


def _read(source: Any, offers: Offering, encoding: str | None, scheduled: bool) -> Budgets:
    columns = offers.catalogue.items.columns
    expected = frozenset[str]().union(*COLUMNS.values(), map(key, columns))
    with open_table(source, expected, LogOptions(encoding=encoding)) as table:
        sheet = read_sheet(table, columns, scheduled)
        return _interpreted(sheet, offers, table.reading.findings, table.name, table.where)


def budgets_of(sheet: Sheet, offers: Offering) -> Budgets:
    """From cells that were read earlier, perhaps for other items."""
    name = "The budgets' table"
    return _interpreted(sheet, offers, Findings(), name, lambda row: f"{name}, row {row + 1:,}")


def _interpreted(
    sheet: Sheet, offers: Offering, findings: Findings, name: str, where: Callable[[int], str]
) -> Budgets:
    rows, faults = BudgetRows(offers, sheet), []
    for row in rows.in_order():
        try:
            rows.add(row)
        except BadRow as error:
            faults.append((row, str(error)))
    for row, fault in sorted(faults or rows.faults())[:20]:
        findings.add("invalid_budget", f"{where(row)}: {fault}")
    if not faults:
        priced = offers.catalogue.has_prices or any(role in sheet.cells for role in PRICES)
        _report_unlisted(name, rows, priced, findings)
    if unmet := rows.targets.unmet:
        findings.add(
            "unlogged_budget",
            f"{name} has rows for {listed(unmet)}, which limit nothing: no item here matches.",
        )
    findings.ask()
    return rows.budgets((*findings.notes, *rows.targets.notes), tuple(findings.warnings), where)


def _report_unlisted(name: str, rows: BudgetRows, priced: bool, findings: Findings) -> None:
    offers, missing = rows.offers, rows.unlisted(priced)
    each, unpriced = offers.earned_for, rows.unpriced(missing)
    if unpriced and offers.catalogue.has_prices:
        findings.add(
            "unpriced_resource",
            f"The items have prices, but none for {listed(unpriced)}. Give what a {each} earns "
            "there, and any cost: in the table of items, or in a row of the budgets. A row for the "
            "resource each prices all that are left but the default.",
        )
    elif unpriced:
        default = " The default needs one too, and each does not cover it."
        findings.add(
            "unpriced_resource",
            f"{name} has prices, but no row for {listed(unpriced)}. Add one, with what a "
            f"{each} earns there and any cost.{default * (offers.default in unpriced)}",
        )
    elif missing and rows.sheet.rows and not (offers.catalogue.is_large or rows.sheet.attributes):
        findings.add(
            "unbudgeted_resource",
            f"{name} has no row for {listed(missing)}: revenue is 1 per {each}, with no cost "
            "and no limit of its own. Add a row to say otherwise.",
        )
