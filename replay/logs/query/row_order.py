"""Making a query keep the order of the log's rows, which SQL does not promise.

The query's syntax tree gets one more column, which carries each row's place in the log from the
table up through the subqueries. A group of rows takes the place of its first.
"""

import json
from typing import Any

from replay.logs.database import Connection, identifier, syntax_trees

PLACE = "_place_in_log"
Node = dict[str, Any]


class Sorted(Exception):
    """A subquery sets an order of its own."""


class Untraceable(Exception):
    """The query's rows cannot be traced to the log's."""


def sorts(query: Node) -> bool:
    return any(each["type"] == "ORDER_MODIFIER" for each in query["modifiers"])


def with_places(connection: Connection, text: str) -> str:
    """The query with the column ``PLACE``, which also breaks the ties of its own ``ORDER BY``."""
    [statement] = syntax_trees(connection, text)
    _Carrier(connection).carry(statement["node"], {})
    tree = json.dumps({"error": False, "statements": [statement]})
    return str(connection.execute("SELECT json_deserialize_sql(?)", [tree]).fetchall()[0][0])


class _Carrier:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._done: list[Node] = []

    def carry(self, query: Node, named: dict[str, Node]) -> None:
        """``named`` has the ``WITH`` queries that this one can see."""
        if any(query is each for each in self._done):
            return
        self._done.append(query)
        for entry in query["cte_map"]["map"]:
            value = entry["value"]
            named = named | {
                entry["key"].lower(): value.get("query_node") or value["query"]["node"]
            }
        if query["type"] == "SELECT_NODE":
            self._select(query, named)
        elif query["type"] == "CTE_NODE":
            self.carry(query["child"], named)
        elif query.get("setop_all") and query["setop_type"].startswith("UNION"):
            for branch in query.get("children") or (query["left"], query["right"]):
                self._inner(branch, named)
        else:
            raise Untraceable

    def _inner(self, query: Node, named: dict[str, Node]) -> None:
        if sorts(query) and not any(query is each for each in self._done):
            raise Sorted
        self.carry(query, named)

    def _select(self, query: Node, named: dict[str, Node]) -> None:
        table, column = self._source(query["from_table"], named)
        for item in query["select_list"]:
            if column == PLACE and item["class"] == "STAR" and item["relation_name"] in ("", table):
                item["exclude_list"].append(PLACE)
        modifiers = {each["type"]: each for each in query["modifiers"]}
        distinct = modifiers.get("DISTINCT_MODIFIER")
        grouped = query["group_expressions"] or query["aggregate_handling"] == "FORCE_AGGREGATES"
        if distinct and not distinct["distinct_on_targets"]:
            if grouped:
                raise Untraceable
            query["modifiers"].remove(modifiers.pop("DISTINCT_MODIFIER"))
            query["aggregate_handling"], grouped = "FORCE_AGGREGATES", True
        place = f"{identifier(table)}.{column}" if table else column
        place = f"min({place})" if grouped else place
        [added] = syntax_trees(self._connection, f"SELECT {place} AS {PLACE} ORDER BY {place}")
        query["select_list"] += added["node"]["select_list"]
        [order] = added["node"]["modifiers"]
        if "ORDER_MODIFIER" in modifiers:
            own = modifiers["ORDER_MODIFIER"]["orders"]
            if own[0]["expression"]["class"] != "STAR":  # ORDER BY ALL has no ties
                own += order["orders"]
        elif modifiers:
            # LIMIT and DISTINCT ON then keep the first rows.
            query["modifiers"].insert(int("DISTINCT_MODIFIER" in modifiers), order)

    def _source(self, table: Node, named: dict[str, Node]) -> tuple[str, str]:
        """The name of the first table that comes from the log, and its column of places."""
        if table["type"] == "JOIN":
            try:
                return self._source(table["left"], named)
            except Untraceable:
                return self._source(table["right"], named)
        if table["type"] == "SUBQUERY":
            self._inner(table["subquery"]["node"], named)
            return table["alias"], PLACE
        name = table.get("table_name", "")
        if name.lower() in named:
            others = {other: each for other, each in named.items() if other != name.lower()}
            self._inner(named[name.lower()], others)
            return table["alias"] or name, PLACE
        if name.lower() == "log":
            return table["alias"] or name, "rowid"
        raise Untraceable
