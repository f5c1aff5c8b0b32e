"""The table ``log`` that a query reads: the user's own, with its types and its structs."""

import re
from itertools import groupby
from pathlib import Path

from replay.logs.columns.spelt import Typed, as_it_is, as_spelt
from replay.logs.database import MEMORY_MB, identifier, limit_memory, literal, path_text
from replay.logs.sources.raw import Column, Raw

_READS_EVERY_COLUMN = re.compile(r"(?i)\bcolumns\s*\(|\border\s+by\s+(all\b|\d)")
_TO_INTERVAL = {"ms": "to_milliseconds({})", "us": "to_microseconds({})"}


def typed_columns(log: Raw, query: str, ranked: set[str]) -> dict[str, Typed]:
    """Text from a file is typed only if the query names it, since that takes a pass over it."""
    typed = {}
    for column in log.columns:
        named = any(_mentions(query, name) for name in (column.name, *column.path[:1]))
        if column.spelt and (named or _READS_EVERY_COLUMN.search(query)):
            is_ranked = {name.lower() for name in (column.name, *column.path[-1:])} & ranked
            typed[column.name] = as_spelt(log, column, bool(is_ranked))
        elif (unit := _duration_unit(column)) is not None:
            interval = _TO_INTERVAL.get(unit, "to_microseconds({} // 1000)")
            typed[column.name] = Typed(interval.format(column.own))
        else:
            typed[column.name] = as_it_is(column)
    return typed


def _duration_unit(column: Column) -> str | None:
    """Parquet holds a duration as a plain count."""
    declared = column.declared
    return getattr(declared, "time_unit", None) if column.kind == "integer" else None


def _mentions(query: str, name: str) -> bool:
    written = re.escape(name.replace('"', '""'))
    return re.search(rf"(?i)(?<!\w){written}(?!\w)", query) is not None


def write_table(log: Raw, query: str, typed: dict[str, Typed], path: Path) -> None:
    """A struct is given as its fields if the query names one of them as ``"outer.inner"``."""
    names = {column.name for column in log.columns}
    nested = [column for column in log.columns if column.path]
    flat = {each.path[0] for each in nested if identifier(each.name).lower() in query.lower()}
    selected = {}
    for column in log.columns:
        outer = column.path[0] if column.path else None
        if outer is None or outer in flat or outer in names:
            selected[column.name] = typed[column.name].sql
        elif outer not in selected:
            selected[outer] = _struct([each for each in nested if each.path[0] == outer], typed, 1)
    columns = ", ".join(f"{sql} AS {identifier(name)}" for name, sql in selected.items())
    limit_memory(log.connection, len(log.columns), MEMORY_MB // 3)
    log.connection.execute(
        f"ATTACH {literal(path_text(path))} AS for_query (STORAGE_VERSION 'latest'); "
        f"CREATE TABLE for_query.log AS SELECT {columns} FROM {log.view} "
        "WHERE fault IS NULL AND skipped IS NULL; CHECKPOINT for_query; DETACH for_query"
    )


def _struct(fields: list[Column], typed: dict[str, Typed], depth: int) -> str:
    """SQL for the struct that these columns are in, at that ``depth``."""
    order = list(dict.fromkeys(each.path[depth] for each in fields))
    in_order = sorted(fields, key=lambda each: order.index(each.path[depth]))
    members = []
    for name, group in groupby(in_order, lambda each: each.path[depth]):
        inside = list(group)
        deeper = [each for each in inside if len(each.path) > depth + 1]
        sql = _struct(deeper, typed, depth + 1) if deeper else typed[inside[0].name].sql
        members.append(f"{literal(name)}: {sql}")
    return f"CASE WHEN {fields[0].gap} <> {depth} THEN {{{', '.join(members)}}} END"
