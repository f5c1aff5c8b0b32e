"""Choosing a file's reader by its content, since extensions mislead."""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import polars as pl

from replay.logs.formats import vowpal_text
from replay.logs.formats.chunks import Reading, gather
from replay.logs.formats.decoding import blocks, damaged
from replay.logs.formats.delimited import read_delimited
from replay.logs.formats.held_files import first_bytes
from replay.logs.formats.in_memory import read_frame
from replay.logs.formats.jsonl import read_jsonl
from replay.logs.formats.vowpal import as_records
from replay.logs.formats.vowpal_json import read_dsjson
from replay.logs.formats.workbook import read_workbook
from replay.utils.errors import InputError

_SIGNATURES = {
    "parquet": rb"PAR1",
    "duckdb": rb"(?s).{8}DUCK",
    "xlsx": rb"PK\x03\x04",
    "arrow": rb"(?s)ARROW1|\xff{4}..\0\0",
}
_UNSUPPORTED = {
    "an old Excel workbook, or one with a password": rb"\xd0\xcf\x11\xe0",
    "a SQLite database": rb"SQLite format 3",
    "compressed with bzip2 or xz": rb"BZh\d1AY|\xfd7zXZ",
    "a pickle": rb"\x80[\x02-\x05]",
    "a Git LFS pointer": rb"version https://git-lfs",
    "an Avro or ORC file": rb"Obj\x01|ORC[\x00-\x1f]",
}


def container(path: Path) -> str:
    """One of ``parquet``, ``duckdb``, ``xlsx``, ``arrow`` and ``text``."""
    if not path.is_file():
        raise InputError(f"{path} is not a regular file. Save the stream to a file first.")
    head = first_bytes(path, 32)
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head):
            return kind
    for description, signature in _UNSUPPORTED.items():
        if re.match(signature, head):
            raise InputError(f"{path} is {description}. Export the table as Parquet or CSV.")
    return "text"


def read_chunks(path: Path, kind: str, reading: Reading) -> Iterator[pl.DataFrame]:
    """The chunks of a file that DuckDB does not read by itself."""
    if kind == "xlsx":
        yield read_workbook(path, reading)
    elif kind == "arrow":
        import pyarrow as pa

        try:
            with path.open("rb") as file:
                reader = pa.ipc.open_file if file.peek()[:1] == b"A" else pa.ipc.open_stream
                table = reader(file).read_all()
        except pa.ArrowException as error:
            raise damaged(path, error) from error
        yield read_frame(table)
    else:
        yield from _read_text(path, reading)


def _read_text(path: Path, reading: Reading) -> Iterator[pl.DataFrame]:
    source, rest = str(path), blocks(path, reading)
    # A file without a final line end gives its last line as a block of its own.
    head = next(rest, "") + next(rest, "")
    if not head.strip(" \t\n\0"):
        raise InputError(f"{path} is empty. Export it again.")
    text: Iterator[str] = chain([head], rest)
    format = reading.options.format or _text_format(head, path)
    reading.sparse |= format in ("vw-cb", "vw-adf", "dsjson")
    # A line of JSON shows by itself whether it is whole.
    if format not in ("jsonl", "dsjson"):
        text = _noting_open_end(text, source, reading)
    if format == "csv":
        return read_delimited(text, source, reading)
    if format == "jsonl":
        return gather(read_jsonl(text, source), source)
    if format == "dsjson":
        events = read_dsjson(text, source)
    else:
        reading.findings.mapping["format"] = format
        events = (
            vowpal_text.read_cb(text) if format == "vw-cb" else vowpal_text.read_adf(text, source)
        )
    return gather(as_records(events, source, reading), source)


def _noting_open_end(text: Iterator[str], source: str, reading: Reading) -> Iterator[str]:
    for block in text:
        if not block.endswith("\n"):
            reading.findings.notes.append(
                f"{source} has no final line end. If it was cut short, export it again."
            )
        yield block


def _text_format(head: str, path: Path) -> str:
    start = re.sub(r"^```\w*", "", head[:1000]).lstrip()
    if re.search(r'(?m)^\s*\{.*"(_multi|_label_cost)"\s*:.*\}\s*$', head[:1_000_000]):
        return "dsjson"
    if re.match(r"\[\s*\{|\{[ \t]*\n", start):
        raise InputError(
            f"{path} is one JSON document. Write JSON Lines instead, one object a line, "
            "for example with: jq -c '.[]'"
        )
    if re.match(r"(?i)<(!doctype|html|\?xml)", start):
        raise InputError(f"{path} is HTML or XML. Export the table as Parquet or CSV.")
    if re.match(r"\{\s*[\"'}]", start) or path.suffix.lower() in (".jsonl", ".ndjson"):
        return "dsjson" if re.search(r'"(_multi|_label_cost|_label)"\s*:', head) else "jsonl"
    return vowpal_text.text_format(head) or "csv"
