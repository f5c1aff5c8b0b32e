"""What a query does with the columns that it names, by its syntax tree."""

from collections.abc import Iterator
from typing import Any

from replay.logs.query.row_order import Node

_BY_ORDER = ("COMPARE_LESSTHAN", "COMPARE_GREATERTHAN", "COMPARE_BETWEEN", "COMPARE_NOT_BETWEEN")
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


def _name(reference: Node) -> str:
    return str(reference["column_names"][-1]).lower()


def _nodes(tree: Any, skip: str = "") -> Iterator[Node]:
    if isinstance(tree, dict):
        yield tree
        tree = [value for name, value in tree.items() if name != skip]
    if isinstance(tree, list):
        for branch in tree:
            yield from _nodes(branch, skip)
