"""What a query does with the columns that it names, by its syntax tree."""

import re
from collections.abc import Iterator, Mapping, Set
from typing import Any

from replay.logs.calendars import SEVERAL_ZONES, zone_name
from replay.logs.query.row_order import Node
from replay.utils.errors import InputError
from replay.utils.phrases import listed

_BY_ORDER = ("COMPARE_LESSTHAN", "COMPARE_GREATERTHAN", "COMPARE_BETWEEN", "COMPARE_NOT_BETWEEN")
_NO_CALENDAR = re.compile(r"timezone|[-+]|count|(arg_)?(min|max)|least|greatest|epoch\w*")
_FILTERS = ("where_clause", "having", "qualify")


def ranked_columns(query: Node) -> set[str]:
    """Those of the log that it sorts by or compares by size as they are, in lower case."""
    nodes = list(_nodes(query))
    aliases = {node["alias"].lower() for node in nodes if "class" in node and "alias" in node}
    replaced = {each["key"].lower() for node in nodes for each in node.get("replace_list", ())}
    # A name that the query defines may still mean the log's column in a WHERE on the log itself.
    on_log = [n for n in nodes if n.get("from_table", {}).get("table_name", "").lower() == "log"]
    return (_ranked(query) - aliases - replaced) | _ranked([n["where_clause"] for n in on_log])


def _ranked(tree: Any) -> set[str]:
    operands = []
    for node in _nodes(tree):
        if str(node.get("type")).startswith(_BY_ORDER):
            operands += [node.get(side) for side in ("left", "right", "input", "lower", "upper")]
        elif "null_order" in node:
            operands.append(node["expression"])
        elif node.get("function_name") in ("min", "max"):
            arguments = [each["expression"] for each in node.get("arguments", ())]
            operands += arguments or node.get("children", [])
    return {_name(each) for each in operands if each and each["class"] == "COLUMN_REF"}


def filtered_columns(query: Node) -> set[str]:
    """Those that decide which rows are kept, in lower case."""
    selects = _nodes(query, skip="select_list")
    conditions = [select.get(clause) for select in selects for clause in _FILTERS]
    return {_name(node) for node in _nodes(conditions) if node.get("class") == "COLUMN_REF"}


def calendar_columns(query: Any) -> set[str]:
    """Those that it gives to a function or a cast which may read a time's hour or date."""
    operands = []
    for node in _nodes(query):
        if node.get("class") == "CAST":
            operands.append(node["child"])
        elif node.get("class") == "FUNCTION" and not _NO_CALENDAR.fullmatch(node["function_name"]):
            arguments = [each["expression"] for each in node.get("arguments", ())]
            operands += arguments or node.get("children", [])
            if node.get("schema"):  # as in time.hour()
                operands.append({"class": "COLUMN_REF", "column_names": [node["schema"]]})
    references = (node for node in _nodes_but_zoned(operands) if node.get("class") == "COLUMN_REF")
    return {name.lower() for each in references for name in each["column_names"]}


def _nodes_but_zoned(tree: Any) -> Iterator[Node]:
    """Not what a call of ``timezone`` has given a zone of the user's choice."""
    if isinstance(tree, dict) and tree.get("function_name") != "timezone":
        yield tree
        tree = list(tree.values())
    for branch in tree if isinstance(tree, list) else ():
        yield from _nodes_but_zoned(branch)


def calendar_zone(query: Any, zones: Mapping[str, Set[str]], remedy: str) -> str | None:
    """The zone in which the hours and dates of a query or a rule are local. DuckDB has only one at
    a time. ``zones`` are those of each column of times."""
    read = calendar_columns(query)
    used = {name: own for name, own in zones.items() if _is_among(name, read)}
    found = {zone_name(zone) for own in (used or zones).values() for zone in own}
    if len(found) == 1 and SEVERAL_ZONES not in found:
        return found.pop()
    if used:
        raise InputError(
            f"The times in {listed(used)} are in several zones, so their hours and dates are open. "
            f"{remedy}"
        )
    return None


def _is_among(column: str, names: set[str]) -> bool:
    return column.lower() in names or column.lower().rpartition(".")[2] in names


def _name(reference: Node) -> str:
    return str(reference["column_names"][-1]).lower()


def _nodes(tree: Any, skip: str = "") -> Iterator[Node]:
    if isinstance(tree, dict):
        yield tree
        tree = [value for name, value in tree.items() if name != skip]
    if isinstance(tree, list):
        for branch in tree:
            yield from _nodes(branch, skip)
