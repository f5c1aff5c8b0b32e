"""Reading a column as numbers, which takes settling its decimal mark."""

from typing import Any

from replay.logs.database import literal, run
from replay.logs.names import shown
from replay.logs.raw import Column, Raw


def number_sql(raw: Raw, column: Column) -> str:
    """SQL for the column as doubles: NULL where a value is blank or unreadable."""
    if column.kind in ("integer", "float", "flag"):
        return f"{column.sql}::DOUBLE"
    if column.kind != "text":
        return "NULL::DOUBLE"
    mark = raw.reading.options.decimal or _decimal_mark(raw, column)
    return f"as_number({column.sql}, {literal(mark)})"


def click_sql(column: Column) -> str:
    """SQL for a column of clicks as doubles."""
    if column.kind in ("integer", "float", "flag"):
        return f"{column.sql}::DOUBLE"
    return f"as_click({column.sql}::VARCHAR)"


def _marks(raw: Raw, column: Column, view: str) -> Any:
    return run(raw.connection, "number_marks", column=column.sql, view=view)[0]


def _decimal_mark(raw: Raw, column: Column) -> str:
    """The mark that the column's own values show, or else the one that its neighbours do."""
    points, commas, row, value = _marks(raw, column, raw.view)
    if row is None or bool(points) != bool(commas):
        return "," if commas > points else "."
    if not points:
        separators = raw.reading.separators
        # Only where commas do not separate fields is a point ever a thousands separator.
        if "," not in value and not separators - {","}:
            return "."
        head = f"(FROM {raw.view} LIMIT 2000)"
        others = [_marks(raw, other, head) for other in raw.columns if other.kind == "text"]
        points, commas = (any(marks[side] for marks in others) for side in (0, 1))
        if points != commas:
            return "." if points else ","
        if "," not in value and ";" not in separators:
            return "."
        if separators == {","}:
            raw.reading.findings.warn(
                "ambiguous_number",
                f"{raw.where(row)}: the comma in {shown(column.name)} {shown(value)} was read as "
                f"a thousands separator. If it is a decimal mark, {_remedy(raw)}.",
            )
            return "."
    raw.reading.findings.fail(
        "ambiguous_number",
        f"{raw.where(row)}: {shown(column.name)} is {shown(value)}, which could have a decimal "
        f"mark or a thousands separator. To settle it, {_remedy(raw)}.",
    )
    return "."


def _remedy(raw: Raw) -> str:
    if raw.reading.is_log:
        return "pass --decimal , or --decimal ."
    return "write thousands as 1234 and decimals as 1.2340"
