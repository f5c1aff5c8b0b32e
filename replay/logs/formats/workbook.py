"""Excel workbooks."""

import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import polars as pl

from replay.logs import size_limits
from replay.logs.formats.chunks import LINE, File, Reading, as_chunk
from replay.logs.formats.decoding import damaged
from replay.logs.formats.headers import ROWS_SEARCHED, find_header, header_of, mark_totals
from replay.utils.errors import InputError
from replay.utils.phrases import listed, shown

# fastexcel reads both of these as empty cells, and an empty capacity is unlimited.
_ERROR_CELL = re.compile(rb'<(?:\w+:)?c\b(?=[^>]*\bt="e")[^>]*?\br="(\w+)"')
_UNCALCULATED_CELL = re.compile(
    rb'<c\b(?![^>]*\bt="str")[^>]*?\br="(\w+)"[^>]*>\s*<f\b(?:[^>]*/>|[^<]*</f>)'
    rb"\s*(?:<v\s*/>|<v></v>)?\s*</c>"
)


def read_workbook(file: File, reading: Reading) -> pl.DataFrame:
    """The sheet that holds the table, as one chunk of text columns."""
    _check_archive(file)
    try:
        import fastexcel
    except ImportError:
        raise InputError(
            f"{file} is an Excel workbook. Install the xlsx extra (pip install fastexcel), "
            "or save it as CSV."
        ) from None
    try:
        workbook = fastexcel.read_excel(file.path.read_bytes())
        sheet = _choose_sheet(workbook, file, reading)
        cells = _cells(workbook, sheet)
    except fastexcel.FastExcelError as error:
        raise damaged(file, error) from error
    if len(workbook.sheet_names) > 1:
        reading.findings.notes.append(f"{file}: read the sheet {shown(sheet)}.")
    first = _first_rows(cells)
    header, names = header_of(first, file.name, reading)
    filled = pl.any_horizontal(pl.exclude(LINE).str.strip_chars() != "")
    body = cells.with_row_index(LINE, 1).cast({LINE: pl.Int64}).slice(header + 1).filter(filled)
    body.columns = [LINE, *names]
    return mark_totals(as_chunk(body)) if reading.is_log else as_chunk(body)


def _check_archive(file: File) -> None:
    try:
        with zipfile.ZipFile(file.path) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(f"{file} is a zip archive, not an xlsx workbook. Unpack it.")
            if sum(entry.file_size for entry in archive.infolist()) > size_limits.SHEET_BYTES:
                raise InputError(f"{file} unpacks to over 1 GB, which is the limit. Use CSV.")
            for name in archive.namelist():
                xml = archive.read(name) if name.startswith("xl/worksheets/") else b""
                if found := _ERROR_CELL.search(xml) or _UNCALCULATED_CELL.search(xml):
                    raise InputError(
                        f"{file}: cell {found[1].decode()} of {Path(name).stem} holds an error "
                        "such as #N/A, or a formula that was never calculated. "
                        "Mend it in a spreadsheet and save the workbook."
                    )
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise damaged(file, error) from error


def _choose_sheet(workbook: Any, file: File, reading: Reading) -> str:
    names, wanted = workbook.sheet_names, reading.options.table
    if wanted is not None:
        if wanted not in names:
            raise InputError(f"{file} has no sheet {shown(wanted)}. It has {listed(names)}.")
        return wanted
    heads = {name: _first_rows(_sheet(workbook, name, "string")) for name in names}
    filled = [name for name in names if heads[name]]
    if not filled:
        raise InputError(f"{file} is empty. Export it again.")
    fitting = [name for name in filled if find_header(heads[name], reading.expected)[1] >= 2]
    candidates = fitting or filled
    if len(candidates) > 1:
        remedy = "Name one with --table." if reading.is_log else "Keep only one."
        raise InputError(f"{file} has several sheets with tables: {listed(candidates)}. {remedy}")
    return str(candidates[0])


def _sheet(workbook: Any, name: str, dtype: str) -> pl.DataFrame:
    return pl.DataFrame(workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype))


def _first_rows(cells: pl.DataFrame) -> list[list[str]]:
    return [[cell or "" for cell in row] for row in cells.head(ROWS_SEARCHED).rows()]


def _cells(workbook: Any, sheet: str) -> pl.DataFrame:
    """Every cell as text. fastexcel rounds numbers that it writes, so their digits are restored."""
    texts, numbers = _sheet(workbook, sheet, "string"), _sheet(workbook, sheet, "float")
    columns = []
    for text, number in zip(texts.get_columns(), numbers.get_columns(), strict=True):
        rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
        exact = number.cast(pl.String).zip_with(rounded, text)
        # A time cell is written with a day in 1899, and a date cell with midnight.
        dated = exact.str.replace(r"^1899-12-3[01] ", "")
        columns.append(dated.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "$1").alias(text.name))
    return pl.DataFrame(columns)
