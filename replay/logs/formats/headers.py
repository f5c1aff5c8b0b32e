"""Telling a table's header from the titles above it, and its rows from the totals below."""

import re
from collections.abc import Sequence
from statistics import median_high

import polars as pl

from replay.logs import size_limits
from replay.logs.formats.chunks import FAULT, OWN_COLUMNS, Reading, column_names
from replay.logs.names import key
from replay.utils.errors import InputError
from replay.utils.phrases import counted, shown

ROWS_SEARCHED = 60
_DIGITS = re.compile(r"-?[\d.]*\d")
TOTAL = re.compile(r"(?i)(grand |sub)?(totals?|sum)(:.*| [-–—] .*| \(.*\))?")
TOTALS_FAULT = "this is a row of totals. Remove it, or if it is none, rename it."


def find_header(rows: Sequence[Sequence[str]], expected: frozenset[str]) -> tuple[int, int]:
    """The index of the header among a table's first rows, and how many expected names it has."""
    scores = [len(expected.intersection(map(key, row))) for row in rows]
    # One expected name could be a value, such as the event type "click".
    if max(scores) >= 2:
        return scores.index(max(scores)), max(scores)
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = median_high([count for count in filled if count] or [0])
    for index, row in enumerate(rows):
        unnamed_index = bool(row) and not row[0].strip()
        if filled[index] and 2 * (filled[index] + unnamed_index) > usual:
            return index, scores[index]
    return 0, 0


def header_of(rows: list[list[str]], source: str, reading: Reading) -> tuple[int, list[str]]:
    """The index of the header among a table's first rows, or -1 without one, and the names."""
    if reading.options.columns is not None:
        width = median_high([len(row) for row in rows if "".join(row).strip()])
        return -1, _given_names(width, source, reading)
    header, known = find_header([row[: size_limits.COLUMNS] for row in rows], reading.expected)
    if reading.is_log and not known and _holds_values(rows[header], rows[header + 1 :]):
        raise InputError(
            f"{source} has no header: its first line holds values, such as "
            f"{shown(rows[header][0].strip())}. Name its columns in order, as in --columns "
            "action,click,... where the three dots number the rest."
        )
    _note_titles(rows[:header], source, reading)
    return header, column_names(rows[header], source)


def _holds_values(first: list[str], later: list[list[str]]) -> bool:
    """Whether most of its cells look like one below them, but for their digits."""
    below = {(at, _DIGITS.sub("0", cell)) for row in later for at, cell in enumerate(row)}
    return 2 * sum((at, _DIGITS.sub("0", cell)) in below for at, cell in enumerate(first)) > len(
        first
    )


def _given_names(width: int, source: str, reading: Reading) -> list[str]:
    given = reading.options.columns or ()
    names = [str(name).strip() for name in (given.split(",") if isinstance(given, str) else given)]
    if names[-1:] == ["..."]:
        names[-1:] = [f"column{position}" for position in range(len(names), width + 1)]
    if len(names) != width:
        raise InputError(
            f"--columns has {counted(len(names), 'name')}, and {source} has {width:,} columns. "
            "Name each, or end the list with ... to number the rest."
        )
    reading.findings.mapping["columns"] = "named by --columns"
    return column_names(names, source)


def _note_titles(rows: Sequence[Sequence[str]], source: str, reading: Reading) -> None:
    """Say what was passed over above the header."""
    titles = [" ".join(row).strip() for row in rows if "".join(row).strip()]
    if titles:
        reading.findings.notes.append(
            f"{source}: passed over {counted(len(titles), 'line')} above the header, "
            f"starting with {shown(titles[0])}."
        )


def is_total(cell: str) -> bool:
    return TOTAL.fullmatch(cell.strip()) is not None


def mark_totals(chunk: pl.DataFrame) -> pl.DataFrame:
    """Fault the last rows of a log if they are a spreadsheet's totals."""
    faults, columns = chunk[FAULT].clone(), chunk.get_columns()[len(OWN_COLUMNS) :]
    for row in range(chunk.height - 1, -1, -1):
        first = next((column for column in columns if (column[row] or "").strip()), None)
        if first is None or not is_total(first[row]) or (first == first[row]).sum() > 1:
            break
        faults = faults.scatter(row, TOTALS_FAULT)
    return chunk.with_columns(faults)
