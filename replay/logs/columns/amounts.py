"""Columns that look like money and have no role, so that a profit would leave them out."""

import re
import shlex

from replay.logs.columns.numbers import click_sql, is_numeric, number_sql
from replay.logs.columns.roles import COSTS, ID_NAME, USUAL, Roles, named_features
from replay.logs.database import identifier
from replay.logs.names import key, keys
from replay.logs.sources.raw import Column, Raw
from replay.utils.phrases import shown

_EARNINGS = keys(
    "revenue revenue_usd revenue_eur profit margin gmv sales earnings order_value order_total "
    "order_amount conversion_value purchase_value purchase_amount purchase_revenue"
)
# Beside an impression these may describe the customer. Beside a click they are what it brought.
_SUMS = _EARNINGS | keys("amount amount_usd amount_eur value spend total price reward payout")
_NOT_MONEY = re.compile(
    r"(?i)time|date|stamp|dwell|delay|lag|durat|sec|minute|depth|scroll|position|pages|"
    r"(^|_)(at|ts|ms|s|x|y)$"
)
_SAMPLED_ROWS, _SAMPLED_CELLS, _FEWEST_AMOUNTS = 100_000, 1_000_000, 10
_NEARLY_ALL = 0.9


def ask_about_costs(raw: Raw, roles: Roles) -> None:
    if raw.reading.options.cost is not None:
        return
    for column in _free(raw, roles):
        if key(column.name) in COSTS and _holds_amounts(raw, column, levels=1):
            raw.reading.findings.add(
                "uncounted_cost",
                f"{raw.name}: is {shown(column.name)} what each impression cost? To take it off "
                f"the profit, pass --cost {shlex.quote(column.name)}. If not, pass --cost none.",
            )
            return


def ask_about_amounts(raw: Raw, roles: Roles) -> None:
    """Where neither the click nor a reward was named, the log does not say which counts."""
    options = raw.reading.options
    if options.click is not None or options.reward is not None or roles.reward:
        return
    free = [column for column in _free(raw, roles) if key(column.name) not in COSTS]
    by_name = [x for x in free if key(x.name) in _EARNINGS and _holds_amounts(raw, x)]
    if (
        by_name
        and roles.click
        and not roles.impressions
        and _is_price(raw, by_name[0], roles.click)
    ):
        _ask_about_price(raw, by_name[0], roles.click)
    elif found := by_name or _only_where_clicked(raw, roles, free):
        _ask(raw, found[0])


def ask_about_amounts_of_clicks(clicks: Raw) -> None:
    options = clicks.reading.options
    if options.click is None and options.reward is None:
        for column in [x for x in clicks.among(_SUMS) if _holds_amounts(clicks, x)][:1]:
            _ask(clicks, column)


def _ask(raw: Raw, column: Column) -> None:
    raw.reading.findings.add(
        "uncounted_amount",
        f"{raw.name}: is {shown(column.name)} what each click earned? To compare policies by it, "
        f"pass --reward {shlex.quote(column.name)}. To count clicks, pass --reward none.",
    )


def _is_price(raw: Raw, column: Column, click: Column) -> bool:
    """Whether nearly every row without a click has an amount too."""
    rows = f"(FROM {raw.view} WHERE {click_sql(raw, click)} = 0 LIMIT {_SAMPLED_ROWS})"
    filled = f"count(*) FILTER ({number_sql(raw, column)} <> 0) > {_NEARLY_ALL} * count(*)"
    return bool(raw.connection.execute(f"SELECT {filled} FROM {rows}").fetchall()[0][0])


def _ask_about_price(raw: Raw, column: Column, click: Column) -> None:
    earned = f"{identifier(column.name)} * {identifier(click.name)}::BOOLEAN::INTEGER"
    query = shlex.quote(f"SELECT *, {earned} AS earned FROM log")
    raw.reading.findings.add(
        "uncounted_amount",
        f"{raw.name}: {shown(column.name)} has amounts on rows without a click too. If it is what "
        f"a click would earn, pass --query {query} --reward earned. If it is what each row did "
        f"earn, pass --reward {shlex.quote(column.name)}. To count clicks, pass --reward none.",
    )


def _free(raw: Raw, roles: Roles) -> list[Column]:
    taken = [column for _, column in roles.columns()]
    taken += [column for name in named_features(raw) or () for column in raw.named(name)]
    return [column for column in raw.columns if column not in taken]


def _holds_amounts(raw: Raw, column: Column, levels: int = 3) -> bool:
    """Mostly numbers, with at least so many different ones or with one that is not 0 or 1."""
    if column.kind not in ("integer", "float", "text"):
        return False
    number = column.sql
    if column.kind == "text":
        number = f"coalesce(as_number({column.sql}, '.'), as_number({column.sql}, ','))"
    cells = f"SELECT {number} AS x FROM {raw.view} WHERE {column.text} IS NOT NULL"
    query = (
        f"SELECT 2 * count(x) > count(*) AND (count(DISTINCT x) >= {levels} OR max(abs(x)) > 1) "
        f"FROM ({cells} LIMIT {_SAMPLED_ROWS})"
    )
    return bool(raw.connection.execute(query).fetchall()[0][0])


def _only_where_clicked(raw: Raw, roles: Roles, free: list[Column]) -> list[Column]:
    """The columns of numbers that vary among the clicked rows, and are 0 or empty elsewhere."""
    columns = [
        column
        for column in free
        if column.kind != "flag"
        and is_numeric(raw, column)
        and not (_NOT_MONEY.search(column.name) or ID_NAME.search(column.name))
        and not any(key(column.name) in tier for tier in USUAL["click"])
    ]
    if roles.click is None or not columns:
        return []
    click = number_sql(raw, roles.click) if roles.impressions else click_sql(raw, roles.click)
    tests = ", ".join(
        f"count(*) FILTER ({x} <> 0 AND {click} = 0) = 0 AND count(*) FILTER ({click} = 0) > 0 "
        f"AND count(*) FILTER ({x} <> 0) >= {_FEWEST_AMOUNTS} AND max(abs({x})) NOT IN (0, 1)"
        for x in (number_sql(raw, column) for column in columns)
    )
    rows = f"(FROM {raw.view} LIMIT {min(_SAMPLED_ROWS, _SAMPLED_CELLS // len(columns))})"
    [passed] = raw.connection.execute(f"SELECT {tests} FROM {rows}").fetchall()
    return [column for column, is_amount in zip(columns, passed, strict=True) if is_amount]
