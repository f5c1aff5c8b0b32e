"""CSV and its relatives."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

import polars as pl

from replay.logs import size_limits
from replay.logs.formats.chunks import FAULT, LINE, Reading, as_chunk
from replay.logs.formats.headers import ROWS_SEARCHED, find_header, header_of, mark_totals
from replay.utils.errors import InputError

_SEPARATORS = ",;\t|"
_DECIMAL_COMMA = re.compile(r"(?i)[+-]?\d[\d.]*(,\d+)?(e[+-]?\d+| ?%)?|na|nan|n/a|null")
_FENCE = re.compile(r"(?m)^```\w*[ \t]*$")


@dataclass(frozen=True)
class _Layout:
    separator: str
    rows: list[list[str]]
    """The first rows of the file."""
    header: int
    header_end: int
    """The number of the header's last line."""
    fit: tuple[int, float, int]
    """How well the separator suits the file, for comparing with the others."""


def read_delimited(text: Iterator[str], source: str, reading: Reading) -> Iterator[pl.DataFrame]:
    """Chunks of text columns. A row with too few or too many fields is kept, with its fault."""
    csv.field_size_limit(max(csv.field_size_limit(), size_limits.LINE_LENGTH))
    head = next(text)
    if head.startswith("```"):
        head = _FENCE.sub("", head)
    declared = re.match(r'(?i)"?sep=(.)"?\n', head)
    if declared:
        head = head[declared.end() - 1 :]
    separators = declared[1] if declared else _SEPARATORS
    if not declared and not reading.is_log and _is_one_column_of_decimals(head):
        separators = ";"
    layout = max((_layout(head, s, reading) for s in separators), key=lambda found: found.fit)
    if reading.is_log and not declared:
        # Names and values often hold spaces, so those separate only where nothing else does.
        spaced = _layout(head, " ", reading)
        if layout.fit[2] == 1 < spaced.fit[2] or (layout.fit[0] < 2 <= spaced.fit[0]):
            layout = spaced
    reading.separators.add(layout.separator)
    header, names = header_of(layout.rows, source, reading)
    widths, line = (_widths(layout), layout.header_end) if header >= 0 else ([len(names)], 0)

    body, last = "".join(islice(io.StringIO(head), line, None)), None
    text = chain([body], text)
    for block in text:
        if last is not None:
            yield last
        if '"' in block:
            rows, line = _split_quoted(block, text, line, layout.separator, source)
        else:
            rows, line = _split_plain(block, line, layout.separator)
        last = _columns(rows, names, widths)
    if last is not None:
        yield mark_totals(last) if reading.is_log else last


def _is_one_column_of_decimals(head: str) -> bool:
    """One name right above numbers such as 0,25, whose commas then separate nothing."""
    name, *lines = head.strip().split("\n", ROWS_SEARCHED)[:ROWS_SEARCHED]
    cells = [line.strip() for line in lines]
    if not cells or not cells[0] or set(name) & set(_SEPARATORS):
        return False
    # Under a title, these are the choices between two resources whose names are numbers.
    if len(cells) > 1 and set(cells[1:]) <= {"0,1", "1,0"}:
        return False
    return all(_DECIMAL_COMMA.fullmatch(cell) for cell in cells if cell)


def _layout(head: str, separator: str, reading: Reading) -> _Layout:
    reader = csv.reader(io.StringIO(head), delimiter=separator, skipinitialspace=True)
    numbered = [(row, reader.line_num) for row in islice(reader, ROWS_SEARCHED)]
    if separator == " ":
        numbered = [(row[:-1] if row[-1:] == [""] else row, line) for row, line in numbered]
    rows = [row for row, _ in numbered]
    header, known = find_header([row[: size_limits.COLUMNS] for row in rows], reading.expected)
    width = len(rows[header])
    body = [len(row) for row in rows[header:] if "".join(row).strip()] or [width]
    # Decimal commas in a file of semicolons must not make its header look like a title.
    agreement = body.count(width) / (len(body) + header) if width > 1 else 0.0
    return _Layout(separator, rows, header, numbered[header][1], (known, agreement, width))


def _widths(layout: _Layout) -> list[int]:
    """The numbers of fields that a row may have: the header's, or that but for a last separator."""
    header, *body = layout.rows[layout.header :]
    body = [row for row in body if "".join(row).strip()]
    if not body:
        return [len(header)]
    usual = Counter(map(len, body)).most_common(1)[0][0]
    shared = min(usual, len(header))
    spare = [cell for row in (header, *body) if len(row) >= usual for cell in row[shared:]]
    if any(cell.strip() for cell in spare) or (
        usual > len(header) and any(len(row) == len(header) for row in body)
    ):
        return [len(header)]
    return [len(header), usual]


def _split_plain(block: str, line: int, separator: str) -> tuple[pl.DataFrame, int]:
    """Split a block that has no quotes, where a line is a row, at polars' speed."""
    texts = pl.Series(block.removesuffix("\n").split("\n") if block else [], dtype=pl.String)
    if separator == " ":
        texts = texts.str.strip_chars(" ").str.replace_all(" +", " ")
    numbers = pl.int_range(line + 1, line + 1 + len(texts), eager=True)
    return pl.DataFrame({LINE: numbers, "cells": texts.str.split(separator)}), line + len(texts)


def _split_quoted(
    block: str, later: Iterator[str], line: int, separator: str, source: str
) -> tuple[pl.DataFrame, int]:
    """Split a block by the rules of quoting, drawing on later blocks if a field runs on."""
    waiting = io.StringIO(block).readlines()[::-1]

    def feed() -> Iterator[str]:
        while True:
            if not waiting:
                waiting.extend(io.StringIO(next(later, "")).readlines()[::-1])
            if not waiting:
                return
            yield waiting.pop()

    # Strict, so that a quote left open cannot swallow the rows after it.
    reader = csv.reader(feed(), delimiter=separator, skipinitialspace=True, strict=True)
    numbers, rows = [], []
    while waiting:
        numbers.append(line + reader.line_num + 1)
        try:
            rows.append(next(reader))
            if separator == " " and rows[-1][-1:] == [""]:
                rows[-1].pop()
        except csv.Error as error:
            raise InputError(
                f"{source} line {numbers[-1]:,}: a quoted field is not closed properly ({error}). "
                'If the file is truncated, export it again. Inside quotes, write a quote as "".'
            ) from None
    return pl.DataFrame({LINE: numbers, "cells": _lists(rows)}), line + reader.line_num


def _lists(rows: list[list[str]]) -> pl.Series:
    import pyarrow as pa

    return pl.Series(pa.array(rows, pa.large_list(pa.large_string())))


def _columns(rows: pl.DataFrame, names: list[str], widths: list[int]) -> pl.DataFrame:
    cells = pl.col("cells")
    rows = rows.filter(cells.list.join("").str.strip_chars() != "")
    count = cells.list.len()
    spare = cells.list.slice(len(names)).list.join("").str.strip_chars()
    fault = (
        pl.when(count.is_in(widths) & (spare == ""))
        .then(None)
        .when(count < len(names))
        .then(pl.format(f"it has only {{}} of the header's {len(names)} fields.", count))
        .otherwise(pl.format(f"it has {{}} fields, but the header has {len(names)}.", count))
    ) + pl.when(count < len(names)).then(pl.lit(" Is the file truncated?")).otherwise(
        pl.lit(" Put quotes around values that hold the separator.")
    )
    frame = rows.select(
        LINE,
        fault.alias(FAULT),
        *(cells.list.get(index, null_on_oob=True).alias(str(index)) for index in range(len(names))),
    )
    frame.columns = [LINE, FAULT, *names]
    return as_chunk(frame)
