"""Writing the valid rows as the table ``events``: one impression a row, in time order."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from replay.logs import size_limits
from replay.logs.checks.hidden import StoredUnit
from replay.logs.columns.pages import Paging
from replay.logs.columns.roles import Roles
from replay.logs.database import run
from replay.logs.logging_policy.eligibility import Eligibility, propensity_sql
from replay.logs.logging_policy.units import Unit
from replay.logs.sources.raw import Raw
from replay.utils.errors import InputError
from replay.utils.phrases import counted, shown

TABLE_ROW = "row of the table"
# Nearly all units keep their resource if no more than this share of the rows has another.
_STRAYED = 0.1
_FIRST_OFFER = "arg_min({resource: resource, propensity: propensity}, (time, source_row))"
# A row's reward is shared evenly by its clicks, or without any by its impressions.
_SHARE_OF_REWARD = (
    "CASE WHEN click = 0 THEN reward / impressions WHEN nth < click THEN reward / click ELSE 0 END"
)


class Grouped(NamedTuple):
    """The rows of the user that the average row belongs to, and the unit. None without either."""

    rows_per_user: float | None
    unit: StoredUnit | None


@dataclass
class _Rows:
    """SQL for the rows to store, their further columns, their click, and their order. That is empty
    if they need no sorting."""

    sql: str
    columns: dict[str, str]
    click: str = "click"
    order: str = "time, source_row"


def store_events(
    raw: Raw,
    roles: Roles,
    eligibility: Eligibility,
    more: Mapping[str, str | None],
    joined: bool,
    paging: Paging | None,
    unit: Unit | None,
) -> Grouped:
    """``more`` has SQL for further columns, or nothing for those that the log lacks. ``joined`` is
    whether the valid rows come from a join."""
    rows = _Rows(eligibility.rows, {name: sql for name, sql in more.items() if sql})
    grouped = _group(raw, roles, rows, paging, unit, eligibility.lists is None)
    if eligibility.lists is not None:
        rows.columns["pattern"] = "pattern"
        joined = joined or roles.propensity == "uniform"
    _arrange(raw, roles, rows, paging, joined)
    run(
        raw.connection,
        "store_log",
        code="USMALLINT" if len(eligibility.resources) < 2**16 else "INTEGER",
        click=rows.click,
        propensity=propensity_sql(roles, eligibility),
        more="".join(f", {sql} AS {name}" for name, sql in rows.columns.items()),
        rows=rows.sql,
        order=f"ORDER BY {rows.order}" if rows.order else "",
    )
    if roles.propensity == "uniform":
        among = "over the eligible resources"
        if eligibility.lists is None:
            among = f"(1/{len(eligibility.resources)})"
        raw.reading.findings.mapping["propensity"] = f"uniform {among}"
    return grouped


def _arrange(raw: Raw, roles: Roles, rows: _Rows, paging: Paging | None, joined: bool) -> None:
    """Make each of the ``rows`` one impression, and settle their order."""
    options, notes = raw.reading.options, raw.reading.findings.notes
    by_time = "time, " if roles.time else ""
    salt = f", {options.seed}" if options.shuffle else ""
    if paging:
        rows.sql = paging.rows(raw, rows.sql)
        pages = f"{by_time}hash(page_row{salt})" if options.shuffle else "time"
        rows.order = f"{pages}, page_row, slot"
        rows.columns |= {
            "slot": "least(slot, 255)::UTINYINT",
            "page_row": "page_row",
            "same_place": "same_place",
        }
    elif roles.impressions:
        rows.sql = f"(SELECT *, unnest(range(impressions::BIGINT)) AS nth FROM {rows.sql})"
        rows.click = "(nth < click)"
        rows.order = f"{by_time}hash(source_row, nth{salt})"
        among = "among those with the same time" if roles.time else "over the whole log"
        notes.append(f"Each counted impression is a row of its own, shuffled {among}.")
        if roles.reward:
            rows.columns["reward"] = _SHARE_OF_REWARD
        rows.columns |= {x: f"{x} / impressions" for x in roles.stored_outcomes.values()}
    elif options.shuffle:
        rows.order = f"{by_time}hash(source_row{salt}), source_row"
    # A join does not keep the rows' order.
    elif not joined and rows.sql == "valid":
        if run(raw.connection, "out_of_order"):
            notes.append("The rows were not in time order, and have been sorted.")
        else:
            rows.order = ""


def _group(
    raw: Raw, roles: Roles, rows: _Rows, paging: Paging | None, unit: Unit | None, all_open: bool
) -> Grouped:
    """Number the users and the units of the ``rows``. ``all_open`` is whether every resource is
    always eligible."""
    findings, rows_per_user = raw.reading.findings, None
    page = f"'on ' || {paging.column.text}" if paging and not paging.by_position else "NULL"
    is_user = bool(unit and roles.user and unit.column is roles.user and unit.period is None)
    by_first = bool(unit and unit.kept and unit.column and not unit.period and all_open)
    if roles.user:
        key = f"coalesce('=' || {roles.user.text}, {page}, source_row::VARCHAR)"
        users, rows_per_user, unnamed = _number(raw, rows, "user", key, is_user and by_first)
        findings.mapping["user"] += f" ({counted(users, 'user')})"
        if unnamed:
            findings.notes.append(
                f"Each row without a {shown(roles.user.name)} counts as a user of its own "
                f"({counted(unnamed, 'row')})."
            )
    if unit is None:
        return Grouped(rows_per_user, _rows_of_totals(raw, roles, rows))
    if is_user:
        stored = StoredUnit("user", "user_number", rows_per_user or 1.0, unit.kept)
    else:
        rows.sql = unit.rows(rows.sql)
        key = f"coalesce({unit.key}, {page}, source_row::VARCHAR)"
        units, size, _ = _number(raw, rows, "unit", key, by_first)
        findings.mapping["unit"] = f"{unit.name} ({counted(units, 'unit')})"
        is_period = unit.column is None or unit.column is roles.time
        stored = StoredUnit(unit.name, "unit_number", size, unit.kept, is_period)
    if by_first:
        _count_under_first(raw, rows, stored.column.removesuffix("_number"), unit.name)
    return Grouped(rows_per_user, stored)


def _number(raw: Raw, rows: _Rows, kind: str, key: str, with_first: bool) -> tuple[int, float, int]:
    """Add the column ``user_number`` or ``unit_number``. Returns sql/number_groups.sql's sizes."""
    first = _FIRST_OFFER if with_first else "NULL"
    parts = {"kind": kind, "key": key, "rows": rows.sql, "first": first}
    [(count, size, unnamed)] = run(raw.connection, "number_groups", **parts)
    if count > size_limits.USERS:
        raise InputError(
            f"{raw.name} has more than {size_limits.USERS:,} {kind}s, which is the limit. Keep a "
            f"random share of the {kind}s, with all of their rows."
        )
    rows.sql = f"{rows.sql} JOIN {kind}s ON {kind}_key = {key}"
    rows.columns[f"{kind}_number"] = f"{kind}_number"
    return count, float(f"{size:.9g}"), unnamed


def _count_under_first(raw: Raw, rows: _Rows, kind: str, name: str) -> None:
    """Who strays into another arm is not random, so the arm that was drawn is the one to go by."""
    first = f"{kind}_first"
    query = f"SELECT count(*) FILTER (resource <> {first}.resource), count(*) FROM {rows.sql}"
    [(strayed, count)] = raw.connection.execute(query).fetchall()
    if 0 < strayed <= _STRAYED * count:
        replaced = f"{first}.resource AS resource, {first}.propensity AS propensity"
        rows.sql = f"(SELECT * REPLACE ({replaced}) FROM {rows.sql})"
        raw.reading.findings.add(
            "first_resource",
            f"Nearly every {shown(name)} keeps its first resource. The rows that show another "
            f"({strayed:,}) count under the first, which is the one that was drawn.",
        )


def _rows_of_totals(raw: Raw, roles: Roles, rows: _Rows) -> StoredUnit | None:
    """A total hides how much its amounts vary, but the table's rows still show it."""
    totals = [x for x in (roles.reward, *roles.outcomes.values()) if x and x is not roles.click]
    if not (roles.impressions and totals):
        return None
    _, size, _ = _number(raw, rows, "unit", "source_row::VARCHAR", with_first=False)
    raw.reading.findings.add(
        "averaged_rewards",
        f"Each row's {shown(totals[0].name)} is a total, which hides how much single amounts "
        "vary. So intervals go by the table's rows. Single amounts would give narrower ones.",
    )
    return StoredUnit(TABLE_ROW, "unit_number", size)
