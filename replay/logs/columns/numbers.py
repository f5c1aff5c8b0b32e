"""Reading a column as numbers, which takes settling its decimal mark."""

from typing import Any

from replay.logs.database import literal, run
from replay.logs.sources.raw import Column, Raw
from replay.utils.phrases import shown


def is_numeric(raw: Raw, column: Column) -> bool:
    """Whether the column is known to hold only numbers."""
    if column.kind == "text":
        return column.sql in raw.plain_numbers
    return column.kind in ("integer", "float", "flag")


def number_sql(raw: Raw, column: Column) -> str:
    """SQL for the column as doubles: NULL where a value is blank or unreadable."""
    if column.kind in ("integer", "float", "flag"):
        return f"{column.sql}::DOUBLE"
    if column.kind != "text":
        return "NULL::DOUBLE"
    if column.sql in raw.plain_numbers:
        return f"try_cast({column.sql} AS DOUBLE)"
    mark = raw.reading.options.decimal or _decimal_mark(raw, column)
    return f"as_number({column.sql}, {literal(mark)})"


def click_sql(raw: Raw, column: Column) -> str:
    """SQL for a column of clicks as doubles."""
    if is_numeric(raw, column):
        return number_sql(raw, column)
    return f"as_click({column.sql}::VARCHAR)"


def amount_sql(raw: Raw, column: Column) -> str:
    """SQL for a column of numbers, or of yes and no, as doubles."""
    if is_numeric(raw, column):
        return number_sql(raw, column)
    return f"coalesce({number_sql(raw, column)}, {click_sql(raw, column)})"


def _marks(raw: Raw, column: Column, view: str) -> Any:
    return run(raw.connection, "number_marks", column=column.sql, view=view)[0]


def _decimal_mark(raw: Raw, column: Column) -> str:
    """The mark that the column's own values show, or else the one that its neighbours do."""
    points, commas, row, value = _marks(raw, column, raw.view)
    if row is None or bool(points) != bool(commas):
        return "," if commas > points else "."
    ambiguity = (
        f"{raw.where(row)}: {shown(column.name)} is {shown(value)}, which could have a decimal "
        "mark or a thousands separator."
    )
    mark = None if points else _likely_mark(raw, value, ambiguity)
    if mark is None:
        raw.reading.findings.add("ambiguous_number", f"{ambiguity} To settle it, {_remedy(raw)}.")
    return mark or "."


def _likely_mark(raw: Raw, value: str, ambiguity: str) -> str | None:
    """The mark for a column that has only values like 1,234 or 1.234."""
    separators, head = raw.reading.separators, f"(FROM {raw.view} LIMIT 2000)"
    others = [_marks(raw, other, head) for other in raw.columns if other.kind == "text"]
    points, commas = (any(marks[side] for marks in others) for side in (0, 1))
    if commas:
        # Elsewhere, "1,2" may be a list, and 1.234 a typed number that was staged as text.
        return "," if not points and (separators - {","} or "," in value) else None
    if points:
        return "."
    if "," not in value:
        # Programs write 1.250 for a decimal, but people who type 3.000 mean thousands.
        typed_by_hand = not raw.reading.is_log and value.endswith("0")
        return None if ";" in separators or typed_by_hand else "."
    if separators == {","}:
        message = f"{ambiguity} It was read as thousands. To be sure, {_remedy(raw)}."
        raw.reading.findings.add("thousands", message)
        return "."
    return None


def _remedy(raw: Raw) -> str:
    if raw.reading.is_log:
        return "pass --decimal , or --decimal ."
    return "write thousands as 1234 and decimals as 1.2340"
