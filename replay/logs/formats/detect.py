"""Choosing a file's reader by its content, since extensions mislead."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

import polars as pl

from replay.logs.formats import vowpal_text
from replay.logs.formats.chunks import File, Reading, gather
from replay.logs.formats.decoding import blocks, damaged
from replay.logs.formats.delimited import read_delimited
from replay.logs.formats.held_files import first_bytes
from replay.logs.formats.in_memory import read_batches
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
    "a pickle": rb"\x80[\x02-\x05]",
    "a Git LFS pointer": rb"version https://git-lfs",
    "an Avro or ORC file": rb"Obj\x01|ORC[\x00-\x1f]",
}


def container(file: File) -> str:
    """One of ``parquet``, ``duckdb``, ``xlsx``, ``arrow`` and ``text``."""
    if not file.path.is_file():
        raise InputError(f"{file} is not a regular file. Save the stream to a file first.")
    head = first_bytes(file.path, 32)
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head):
            return kind
    for description, signature in _UNSUPPORTED.items():
        if re.match(signature, head):
            raise InputError(f"{file} is {description}. Export the table as Parquet or CSV.")
    return "text"


def read_chunks(file: File, kind: str, reading: Reading) -> Iterator[pl.DataFrame]:
    """The chunks of a file that DuckDB does not read by itself."""
    if kind == "xlsx":
        yield read_workbook(file, reading)
    elif kind == "arrow":
        import pyarrow as pa

        try:
            with file.path.open("rb") as stored:
                yield from read_batches(_arrow_batches(stored), file.name)
        except (pa.ArrowException, OSError) as error:
            raise damaged(file, error) from error
    else:
        yield from _read_text(file, reading)


def _arrow_batches(stored: Any) -> Iterator[Any]:
    import pyarrow as pa

    if stored.peek()[:1] == b"A":
        reader = pa.ipc.open_file(stored)
        batches = map(reader.get_batch, range(reader.num_record_batches))
    else:
        batches = reader = pa.ipc.open_stream(stored)
    yield reader.schema.empty_table()
    yield from batches


def _read_text(file: File, reading: Reading) -> Iterator[pl.DataFrame]:
    source, rest = file.name, blocks(file, reading)
    head = next(rest, "")
    if not head.strip(" \t\n\0"):
        raise InputError(f"{file} is empty. Export it again.")
    text: Iterator[str] = chain([head], rest)
    format = reading.options.format or _text_format(head, file)
    reading.sparse |= format in ("vw-cb", "vw-adf", "dsjson")
    # A line of JSON shows by itself whether it is whole.
    if format not in ("jsonl", "dsjson"):
        text = _noting_open_end(text, source, reading)
    if format == "csv":
        return read_delimited(text, source, reading)
    if format == "jsonl":
        return gather(read_jsonl(text, source, reading.json), source)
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


def _text_format(head: str, file: File) -> str:
    start = re.sub(r"^```\w*", "", head[:1000]).lstrip()
    if re.search(r'(?m)^\s*\{.*"(_multi|_label_cost)"\s*:.*\}\s*$', head[:1_000_000]):
        return "dsjson"
    if re.match(r"\[\s*\{|\{[ \t]*\n", start):
        raise InputError(
            f"{file} is one JSON document. Write JSON Lines instead, one object a line, "
            "for example with: jq -c '.[]'"
        )
    if re.match(r"(?i)<(!doctype|html|\?xml)", start):
        raise InputError(f"{file} is HTML or XML. Export the table as Parquet or CSV.")
    if re.match(r"\{\s*[\"'}]", start) or file.name.lower().endswith((".jsonl", ".ndjson")):
        return "dsjson" if re.search(r'"(_multi|_label_cost|_label)"\s*:', head) else "jsonl"
    return vowpal_text.text_format(head) or "csv"
