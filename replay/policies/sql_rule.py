"""A policy that is one DuckDB expression over the features."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import duckdb
import numpy as np
import polars as pl

from replay.logs.columns.times import set_timezone
from replay.logs.database import Connection, connect, first_line, syntax_trees
from replay.logs.formats.decoding import read_sql
from replay.logs.query.mentions import calendar_zone
from replay.policies.answers import UNNAMED
from replay.policies.customers import Customers, Reader, Scope
from replay.utils.errors import InputError
from replay.utils.phrases import listed

_FORM = "Give one expression, such as CASE WHEN age > 30 THEN 'mail' END, without SELECT or FROM."
_OTHER_ROWS = (
    "looks at other rows, which a live policy cannot do. Write any threshold as a number. To give "
    "a budget to the highest scores, use the policy scores."
)
_NAME_A_ZONE = "Give each its zone, as in hour(timezone('Europe/Paris', time))."
_CLAUSES = ("where_clause", "group_expressions", "having", "qualify", "modifiers")


@dataclass(frozen=True)
class SqlRule:
    expression: str

    @classmethod
    def from_file(cls, where: str, path: str) -> "SqlRule":
        return cls(read_sql(where, path))

    def reader(self, where: str, scope: Scope) -> Reader:
        connection, text = connect(), self.expression.strip().rstrip(";")
        nodes = _parsed(where, connection, text)
        columns = _columns(where, nodes, scope)
        zones = {
            name: {zone}
            for name in columns
            if (zone := getattr(scope.own_types.dtypes.get(name), "time_zone", None))
        }
        set_timezone(connection, calendar_zone(nodes[0], zones, _NAME_A_ZONE))
        # On one thread, random() gives the same numbers for the same seed.
        connection.execute("SET threads = 1; SET enable_external_access = false")
        seed = np.random.default_rng(scope.seed).random()
        connection.execute("SELECT setseed(?)", [seed]).fetchall()

        def answer(customers: Customers) -> pl.DataFrame:
            rows = pl.Series(UNNAMED, customers.source_row)
            frame = pl.DataFrame([*customers.features, rows])
            connection.register("customers", frame.to_arrow())
            try:
                found = connection.sql(f"SELECT ({text}\n) AS choice FROM customers").pl()
            except duckdb.Error as error:
                raise InputError(f"{where} failed: {_explained(error, frame, scope)}") from error
            if len(found) != len(rows):
                raise InputError(f"{where} {_OTHER_ROWS}")
            return found.rename({found.columns[0]: UNNAMED})

        return Reader(columns, answer)


def _explained(error: Exception, frame: pl.DataFrame, scope: Scope) -> str:
    problem = first_line(error).rstrip(".!")
    if "Referenced column" in problem:
        readable = listed(scope.columns, 30) or "no feature"
        hint = "Put text, such as a resource's name, in single quotes."
        return f"{problem}. It can read {readable}. {hint}"
    types = ", ".join(f"{each.name} is {each.dtype}" for each in frame.drop(UNNAMED))
    return f"{problem}. Of its columns, {types}." if types else f"{problem}."


def _parsed(where: str, connection: Connection, text: str) -> list[dict[str, Any]]:
    """Every node of the expression's syntax tree."""
    try:
        query, *more = (each["node"] for each in syntax_trees(connection, f"SELECT {text}"))
    except ValueError as error:
        raise InputError(f"{where} is not valid SQL: {error}. {_FORM}") from None
    bare = query["type"] == "SELECT_NODE" and query["from_table"]["type"] == "EMPTY"
    if more or not bare or len(query["select_list"]) > 1 or any(map(query.get, _CLAUSES)):
        raise InputError(f"{where} is more than an expression. {_FORM}")
    nodes = list(_nodes(query["select_list"]))
    if any(node.get("class") in ("WINDOW", "SUBQUERY") for node in nodes):
        raise InputError(f"{where} {_OTHER_ROWS}")
    return nodes


def _nodes(tree: Any) -> Iterator[dict[str, Any]]:
    if isinstance(tree, dict):
        yield tree
        tree = list(tree.values())
    for branch in tree if isinstance(tree, list) else ():
        yield from _nodes(branch)


def _columns(where: str, nodes: list[dict[str, Any]], scope: Scope) -> list[str]:
    """The columns that it names. To DuckDB, letter case does not count."""
    references = (node["column_names"] for node in nodes if node.get("class") == "COLUMN_REF")
    paths = [[name.lower() for name in reference] for reference in references]
    named = {".".join(path[:length]) for path in paths for length in range(1, len(path) + 1)}
    named |= {path[-1] for path in paths}
    whole = {".".join(path) for path in paths}
    columns = [name for name in scope.columns if name.lower() in named]
    if len(columns) > len({name.lower() for name in columns}):
        raise InputError(
            f"{where} reads {listed(columns)}, two of which SQL takes for one. Rename one."
        )
    unmet = named - {name.lower() for name in columns}
    scope.require(where, [x for x in (*scope.withheld, *scope.of_offers) if x.lower() in unmet])
    structs = tuple(f"{name}." for name in whole)
    columns += [
        x for x in scope.own_types.paths if x.lower().startswith(structs) and x not in columns
    ]
    columns = [name for name in columns if name in scope.columns]
    return list(scope.columns) if any(node.get("class") == "STAR" for node in nodes) else columns
