"""``--query``: one SELECT over the table ``log``, before any column is given a role.

It runs in a read-only database of its own, which holds nothing but that table and can reach no
file. Its result is then read like any other stream of rows.
"""

import re
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import duckdb
import numpy as np

from replay.logs.columns.roles import USUAL
from replay.logs.columns.spelt import Typed, as_it_is
from replay.logs.columns.times import set_timezone
from replay.logs.database import (
    Connection,
    connect,
    first_line,
    identifier,
    is_disk_full,
    limit_memory,
    literal,
    path_text,
    syntax_trees,
)
from replay.logs.formats.chunks import JsonColumns
from replay.logs.formats.decoding import read_sql
from replay.logs.formats.in_memory import Named
from replay.logs.names import key
from replay.logs.query.mentions import calendar_zone, filtered_columns, ranked_columns
from replay.logs.query.row_order import PLACE, Node, Sorted, Untraceable, sorts, with_places
from replay.logs.query.table import typed_columns, write_table
from replay.logs.sources.raw import Raw, open_raw
from replay.utils.errors import InputError
from replay.utils.phrases import counted, listed, shown

_QUERY_MB = 400
RESULT = "the result of --query"
# DuckDB quotes the cell that it fails on, which may be a customer's id.
_QUOTED_CELL = re.compile(r"""(string |value )?('.*'|(?<=: )".*?"|(?<=string )".*?")""")
_NAME_A_ZONE = "Say which is meant, as in --timezone Europe/Paris."
_FORM = "Give one SELECT over the table log, such as SELECT * FROM log WHERE country = 'FR'."


def query_text(given: str) -> str:
    """The SQL itself, which is what the workspace keeps, since a file may change."""
    is_file = re.fullmatch(r"(?i)[^\n']*\.sql", given) and not re.search(r"(?i)\bfrom\s", given)
    return (read_sql("--query", given) if is_file else given).strip().rstrip(";").rstrip()


def run_query(log: Raw, view: str, scratch: Path) -> tuple[Raw, bool]:
    """The query's result as ``view``, and whether its rows are in another order than the log's."""
    options, findings = log.reading.options, log.reading.findings
    text, folder = str(options.query), Path(tempfile.mkdtemp(dir=scratch))
    tree = _require_one_select(log.connection, text)
    sorted_by_query = sorts(tree)
    typed = typed_columns(log, text, ranked_columns(tree))
    write_table(log, text, typed, folder / "query.duckdb")
    zones = {name: each.zones for name, each in typed.items() if each.zones}
    zone = options.timezone or calendar_zone(tree, zones, _NAME_A_ZONE)
    with closing(_sealed(log, folder, zone)) as connection, _pointing_at_query(log):
        _require_distinct_names(connection, text)
        try:
            ordered = _in_order(connection, text, sorted_by_query)
        except Sorted:
            ordered, sorted_by_query = text, True
        rows = Named(RESULT, connection.sql(ordered or text), passes=(duckdb.Error, OSError))
        result = open_raw(
            log.connection, view, rows, scratch, replace(log.reading, json=JsonColumns())
        )
    if ordered is None and not _has_own_order(result):
        findings.add(
            "query_order",
            "The rows of --query could not be traced to the log's, so they may be in another "
            "order, and they have no time. End the query with ORDER BY, or pass --shuffle.",
        )
    if not result.rows:
        raise InputError(f"--query keeps none of the {log.rows:,} rows of {log.name}. Loosen it.")
    _inherit(result, log, typed, zone)
    if result.rows < log.rows:
        _warn_of_outcome_filter(result, filtered_columns(tree))
    findings.mapping["query"] = f"{counted(result.rows, 'row')} from {log.rows:,}"
    return result, sorted_by_query or ordered is None


def _inherit(result: Raw, log: Raw, typed: dict[str, Typed], zone: str | None) -> None:
    """What DuckDB does not carry through a query: zones, categories, and that text has no type
    yet."""
    before = {key(column.name): column for column in log.columns}
    for column in result.columns:
        old = before.get(key(column.name))
        if column.kind == "zoned":
            own = typed[old.name].zones if old else frozenset()
            every = (each for values in typed.values() for each in values.zones)
            column.zones = set(own or ([zone] if zone else every))
        if old and column.kind == "text" and typed[old.name] == as_it_is(old):
            column.spelt = old.spelt
            if old.kind == "text" and column.own_type == old.own_type:
                column.declared = old.declared


def _has_own_order(result: Raw) -> bool:
    """Whether the rows will be sorted by time, or dealt."""
    options = result.reading.options
    timed = result.named(options.time) if options.time else any(map(result.among, USUAL["time"]))
    return bool(timed or options.shuffle or options.impressions)


def _require_one_select(connection: Connection, text: str) -> Node:
    """Returns its syntax tree."""
    try:
        statements = connection.extract_statements(text)
    except duckdb.Error as error:
        raise InputError(f"--query is not valid SQL. {_gist(error)}\n{_FORM}") from None
    if re.search(r"(?i)\bpivot\b", text) and len(statements) > 1:
        raise InputError("--query must list the values of a PIVOT, as in ON event IN ('a', 'b').")
    if len(statements) != 1 or statements[0].type != duckdb.StatementType.SELECT:
        raise InputError(f"--query must be a single SELECT, which changes nothing. {_FORM}")
    try:
        return dict(syntax_trees(connection, text)[0]["node"])
    except ValueError as error:
        raise InputError(f"--query is not a plain SELECT ({error}). {_FORM}") from None


def _require_distinct_names(connection: Connection, text: str) -> None:
    """DuckDB would rename the second, and the log's own column would be read in its place."""
    seen = set()
    for name, *_ in connection.execute(f"DESCRIBE {text}").fetchall():
        if name.lower() in seen:
            raise InputError(
                f"--query gives two columns the name {shown(name)}. To change a column, write "
                f"SELECT * REPLACE (... AS {identifier(name)}). Otherwise rename or EXCLUDE one."
            )
        seen.add(name.lower())


def _warn_of_outcome_filter(result: Raw, filtered: set[str]) -> None:
    options = result.reading.options
    outcomes = result.among(USUAL["click"][0] | USUAL["click"][1]) if options.click is None else []
    for name in filter(None, (options.click, options.reward)):
        outcomes += result.named(name)
    for column in outcomes:
        if column.name.lower() in filtered:
            result.reading.findings.add(
                "dropped_by_outcome",
                f"--query chooses rows by {shown(column.name)}, which is the outcome, and "
                "that biases the results. Filter only on what was known before the choice.",
            )
            return


def _sealed(log: Raw, folder: Path, zone: str | None) -> Connection:
    options = log.reading.options
    connection = connect(folder / "query.duckdb")
    set_timezone(connection, zone)
    # The rows that it gives are staged at the same time, outside this limit.
    limit_memory(connection, len(log.columns), _QUERY_MB)
    seed = np.random.default_rng(options.seed).random()
    # On one thread, ties and random numbers fall the same way each time.
    connection.execute(
        f"SET temp_directory = {literal(path_text(folder / 'spill'))}; SET threads = 1; "
        "SET python_enable_replacements = false; SET enable_external_access = false"
    )
    connection.execute("SELECT setseed(?)", [seed]).fetchall()
    return connection


def _in_order(connection: Connection, text: str, sorted_by_query: bool) -> str | None:
    """The query, made to keep the log's order where it sets none. None if that cannot be done."""
    try:
        placed = with_places(connection, text)
        names, own = (connection.sql(each).columns for each in (placed, text))
    except (Untraceable, duckdb.Error):
        names = own = []
    if len(names) != len(own) + 1:
        return text if sorted_by_query else None
    if sorted_by_query:
        return f"SELECT * EXCLUDE ({PLACE}) FROM ({placed})"
    # Rows that come from one row of the log, as by unnest, stay in the order in which they came.
    return (
        f"SELECT * EXCLUDE ({PLACE}, {PLACE}_2) "
        f"FROM (SELECT *, row_number() OVER () AS {PLACE}_2 FROM ({placed})) "
        f"ORDER BY {PLACE}, {PLACE}_2"
    )


@contextmanager
def _pointing_at_query(log: Raw) -> Iterator[None]:
    try:
        yield
    except duckdb.PermissionException:
        raise InputError(
            "--query can read only the table log. Join another table with --features-from or "
            "--clicks."
        ) from None
    except (duckdb.BinderException, duckdb.CatalogException) as error:
        columns = listed((column.name for column in log.columns), 30)
        remedy = "Put a name with a space or a point in double quotes, and text in single ones."
        if "VARCHAR" in first_line(error):
            remedy = "A column is text if its table says so, or any of its cells is. Use try_cast."
        raise InputError(
            f"--query cannot run. {_gist(error)}\nIts one table is log, with the columns "
            f"{columns}. {remedy}"
        ) from None
    except (duckdb.Error, OSError) as error:
        if is_disk_full(error):
            raise
        if "Out of Memory" in str(error):
            raise InputError(
                f"--query needs more memory than loading may use ({first_line(error)}). Select "
                "fewer columns, or run it yourself and pass its result."
            ) from None
        cause = _QUOTED_CELL.sub("a cell", first_line(error)).rstrip(".")
        raise InputError(
            f"--query failed on the rows of {log.name}. {cause}. Mend the query for such rows, as "
            "with try_cast."
        ) from None


def _gist(error: Exception) -> str:
    """DuckDB's message, with its pointer into the user's own text."""
    lines = [line for line in str(error).splitlines() if line.strip()]
    for index, line in enumerate(lines[:-1]):
        if line.startswith("LINE 1: DESCRIBE "):
            lines[index] = line.replace("DESCRIBE ", "", 1)
            lines[index + 1] = lines[index + 1][len("DESCRIBE ") :]
    return "\n".join(line[:300] for line in lines[:8])
