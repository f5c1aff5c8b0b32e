"""A log gives the same rows however it was saved, or a message that names the cause."""

import bz2
import codecs
import csv
import gzip
import json
import lzma
import struct
import unicodedata
from datetime import timedelta

import polars as pl
import pyarrow as pa
import pytest

from replay.logs import size_limits
from replay.logs.formats import decoding
from tests.logs.support import (
    ROWS,
    assert_clean,
    changed,
    csv_text,
    load,
    microseconds,
    refusal,
    write,
)

CLEAN = csv_text()
HEADER, BODY = CLEAN.split("\n", 1)
JSONL = "".join(json.dumps(row, default=str) + "\n" for row in ROWS)
ZSTD = pa.compress(CLEAN.encode(), "zstd", asbytes=True)


def german(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


def times(spelling):
    return csv_text(spell={"time": lambda time: time.strftime(spelling)})


SAME = {
    "clean": CLEAN,
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16 with tabs": csv_text(delimiter="\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "no-break spaces": CLEAN.replace("New York", "New\xa0York\xa0"),
    "padding with NUL": CLEAN.replace("York", "York\0"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 5).replace("5\n", "5\r"),
    "no final line end": CLEAN.rstrip(),
    "empty rows": f"\n{HEADER}\n\n  \n,,,,,\n{BODY},,,,,\n\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "title": f"Campaign report,,,,,\nExported,2024-03-01\n\n{CLEAN}",
    "group names": f"When,What,What,What,Who,Who\n{CLEAN}",
    "header case and spaces": f"{HEADER.upper().replace(',', ' , ')}\n{BODY}",
    "reversed columns": csv_text([dict(reversed(row.items())) for row in ROWS]),
    "quotes after spaces": csv_text(quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "declared separator": "sep=|\n" + csv_text(delimiter="|"),
    "separator after each row": CLEAN.replace("\n", ",\n"),
    "separator after each data row": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "decimal commas": csv_text(spell={"propensity": german, "income": german}, delimiter=";"),
    "money": csv_text(spell={"income": "${:,.2f}".format}),
    "thousands spaces": csv_text(spell={"income": lambda x: f"{x:,}".replace(",", "\u202f")}),
    "percentages": csv_text(spell={"propensity": "{:.1%}".format}),
    "exponents": csv_text(spell={"propensity": "{:E}".format, "click": float}),
    "full-width digits": CLEAN.replace("0.25", "０．２５"),
    "true and false": csv_text(spell={"click": bool}),
    "yes and no": csv_text(spell={"click": ["No", " YES "].__getitem__}),
    "day first": times("%d/%m/%Y %H:%M"),
    "month first": times("%m/%d/%Y %I:%M:%S %p"),
    "short years": times("%m/%d/%y %H:%M"),
    "month names": times("%a, %d %b %Y %H:%M:%S GMT"),
    "month name first": times("%B %d, %Y %H:%M"),
    "web server": times("%d/%b/%Y:%H:%M:%S +0000"),
    "compact times": times("%Y%m%dT%H%M%SZ"),
    "year last": times("%a %b %d %H:%M:%S +0000 %Y"),
    "date and time apart": times("%Y-%m-%d,%H:%M").replace('"', "").replace("time", "date,time"),
    "zones": csv_text(
        spell={"time": lambda t: f"{t + timedelta(hours=t.day % 9)} +0{t.day % 9}:00"}
    ),
    "unix seconds": csv_text(spell={"time": lambda t: microseconds(t) // 10**6}),
    "unix in mixed units": csv_text(
        spell={"time": lambda t: microseconds(t) // 1000 ** (t.day % 3)}
    ),
    "unsorted": csv_text(ROWS[1::2] + ROWS[::2]),
    "gzip": gzip.compress(CLEAN.encode()),
    "zstd": ZSTD,
    "pzstd": struct.pack("<III", 0x184D2A50, 4, len(ZSTD)) + ZSTD,
    "bzip2": bz2.compress(CLEAN.encode()),
    "utf-16 in xz": lzma.compress(CLEAN.encode("utf-16")),
    "two gzip members": gzip.compress(f"{HEADER}\n".encode()) + gzip.compress(BODY.encode()),
    "json lines": JSONL,
    "json lines from windows": JSONL.replace("\n", "\r\n\r\n").encode("utf-16"),
    "json lines in gzip": gzip.compress(JSONL.encode()),
}


@pytest.mark.quick_cases(8)
@pytest.mark.parametrize("kind", SAME)
def test_reads_like_the_clean_file(kind, tmp_path):
    assert_clean(load(write(tmp_path / "log", SAME[kind])))


EARLY = [row for row in ROWS if row["time"].day <= 12]
SWAPPABLE = csv_text(EARLY, {"time": lambda time: time.strftime("%d/%m/%Y %H:%M")})
THOUSANDS = "resource;click;propensity;income\na;0;1;1.250\nb;1;1;980\n"
REFUSED = {
    "empty": ("", "is empty"),
    "blank": ("\n \n", "is empty"),
    "header only": (HEADER, "no rows"),
    "code page": (CLEAN.encode("cp1252"), "--encoding"),
    "cut row": (CLEAN[:-30], "row 30 (line 31): it has only"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-9], "is truncated or damaged"),
    "cut zstd": (ZSTD[:-9], "is truncated or damaged"),
    "cut bzip2": (SAME["bzip2"][:-9], "is truncated or damaged"),
    "cut xz": (SAME["utf-16 in xz"][:-9], "is truncated or damaged"),
    "bzip2 with a damaged part": (SAME["bzip2"] + b"?" + SAME["bzip2"] * 999, "or damaged"),
    "gzip with a wrong checksum": (SAME["gzip"][:-8] + bytes(8), "is truncated or damaged"),
    "cut utf-16": (CLEAN.encode("utf-16")[:-1], "truncated"),
    "cut json": (JSONL[:-9], "row 30: it is not valid JSON"),
    "open quote": (CLEAN.replace(",950.5\n", ',"950.5\n', 1), "quoted field is not closed"),
    "unquoted separator": (CLEAN.replace("1234.25", "1,234.25"), "it has 7 fields"),
    "totals": (CLEAN + "Total,,9,,,\n", "row of totals"),
    "units": (f"{HEADER}\nUTC,name,0/1,share,name,EUR\n{BODY}", "row 1 (line 2): click is '0/1'"),
    "day or month first": (SWAPPABLE, "day first or month first"),
    "some zones": (csv_text(changed(3, time="2024-01-08T21:03:00Z")), "--timezone"),
    "unclear zone": (times("%Y-%m-%d %H:%M IST"), "row 1 (line 2): time is"),
    "point or thousands": (THOUSANDS, "'1.250', which could have a decimal mark"),
    "repeated column": (CLEAN.replace("city", "click"), "could be any of"),
    "last comma in json": (JSONL[:-2] + ",}\n", "row 30: it is not valid JSON"),
    "repeated key": (JSONL.replace('"city"', '"click"', 1), "same key twice"),
    "json document": (json.dumps(ROWS, default=str), "JSON Lines"),
    "deep json": ('{"a":' * 5000 + "1" + "}" * 5000, "nested more than"),
    "long line": ("x" * (size_limits.LINE_LENGTH + 1), "longer than"),
    "many columns": (",".join(map(str, range(3000))) + "\n", "2,000 columns"),
    "parquet in gzip": (gzip.compress(b"PAR1\xff"), "Unpack it"),
    "sqlite": (b"SQLite format 3\0", "SQLite"),
}


@pytest.mark.quick_cases(8)
@pytest.mark.parametrize("kind", REFUSED)
def test_refusal_names_the_file_and_the_cause(kind, tmp_path):
    content, cause = REFUSED[kind]
    message = refusal(write(tmp_path / "log.txt", content))
    assert "log.txt" in message
    assert cause in message


@pytest.mark.parametrize("text", [CLEAN[:-2], "1:0:0.5 | age:31\n2:-1:0.5 | age:3"])
def test_a_last_value_that_may_be_cut_is_noted(text, tmp_path):
    assert "no final line end" in load(write(tmp_path / "log", text)).notes


def test_a_log_too_large_to_keep_parsed_reads_alike(tmp_path, monkeypatch):
    monkeypatch.setattr("replay.logs.store.checking.KEPT_CELLS", 0)
    rows = [*ROWS[1::2], ROWS[0] | {"click": 2}, *ROWS[::2]]
    path = write(tmp_path / "log.csv", csv_text(rows, {"time": "{:%d/%m/%Y %H:%M}".format}))
    loaded = load(path, drop_invalid=True)
    assert "row 16 (line 17): click is 2" in loaded.warnings.pop("dropped_rows")
    assert loaded.warnings.pop("dropped_by_outcome")
    assert_clean(loaded)


@pytest.mark.slow
def test_options_settle_what_the_file_leaves_open(tmp_path):
    path = tmp_path / "log.csv"
    assert_clean(load(write(path, CLEAN.encode("cp1252")), encoding="cp1252"))
    dated = load(write(path, SWAPPABLE), date_order="dmy")
    assert dated.times == [microseconds(row["time"]) for row in EARLY]
    numbers = load(write(path, THOUSANDS), decimal=",")
    assert numbers.batch.features["income"].to_list() == [1250, 980]
    local = csv_text(spell={"time": lambda time: time + timedelta(hours=1)})
    assert_clean(load(write(path, local), timezone="Europe/Paris"))


def test_whole_numbers_then_a_decimal_are_decimals_throughout(tmp_path):
    spend = [index % 7 for index in range(30_000)] + [29.99]
    text = "action,click,spend\n" + "".join(f"a,0,{value}\n" for value in spend)
    loaded = load(write(tmp_path / "log.csv", text), propensity=1)
    assert loaded.batch.features["spend"].to_list() == spend


def test_rows_and_lines_are_counted_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 301)
    rows = changed(24, click=7)
    rows[5] = rows[5] | {"city": "Two\nlines"}
    message = refusal(write(tmp_path / "log.csv", csv_text(rows).replace("\n", "\r\n")))
    assert "row 25 (line 27): click is 7" in message


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_byte_of_a_code_page_is_placed_at_its_line(pack, tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 50_000)
    content = ("action,click\n" + "é,0\r\n" * 30_000).encode() + "é,1\na,0\n".encode("cp1252")
    assert "line 30,002 is not UTF-8" in refusal(write(tmp_path / "log", pack(content)))


@pytest.mark.parametrize("name", ["log.csv.gz", "log.csv.zst"])
def test_a_download_that_was_unpacked_on_the_way_is_read(name, tmp_path):
    assert_clean(load(write(tmp_path / name, CLEAN)))


def test_a_byte_order_mark_wins_over_the_encoding_given(tmp_path):
    assert_clean(load(write(tmp_path / "log", CLEAN.encode("utf-8-sig")), encoding="cp1252"))


def test_a_line_that_unpacks_to_a_terabyte_is_refused_at_the_limit(tmp_path):
    bomb = bz2.compress(CLEAN.encode()) + bz2.compress(b"x" * 10**7) * 10**5
    message = refusal(write(tmp_path / "log.csv.bz2", bomb))
    assert "line 32 is longer than 10,000,000 characters" in message


def test_times_that_tie_keep_file_order():
    frame = pl.DataFrame({"time": [2, 1, 2, 1], "action": list("abcd"), "click": 0})
    loaded = load(frame, propensity=0.25)
    assert loaded.shown == list("bdac")
    assert loaded.batch.source_row.tolist() == [1, 3, 0, 2]
