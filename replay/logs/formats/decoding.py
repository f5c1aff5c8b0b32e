"""A file as text, whatever its compression, encoding and line ends."""

import io
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from xopen import xopen

from replay.logs import size_limits
from replay.logs.database import first_line
from replay.logs.findings import Findings
from replay.logs.formats.chunks import File, Reading
from replay.logs.options import LogOptions
from replay.utils.errors import InputError

BLOCK_CHARACTERS = 4 << 20
_WITH_A_MARK = ("utf-8-sig", "utf-16", "utf-32")
# pzstd starts its files with a skippable frame, which xopen does not take for zstd.
_PZSTD = b"\x50\x2a\x4d\x18"


class EncodingError(InputError):
    """Bytes that are not text in the encoding tried."""


def blocks(file: File, reading: Reading) -> Iterator[str]:
    """The file's text in blocks of whole lines, every line end being a line feed."""
    line = 1
    with _opened(file, reading) as text:
        while block := text.read(BLOCK_CHARACTERS):
            block += text.readline(size_limits.LINE_LENGTH + 1)
            if (position := _first_undecoded(block)) is not None:
                line += block.count("\n", 0, position)
                raise _undecodable(f"{file} line {line:,}", text.encoding, reading)
            # Only a block's last line can be longer than the block.
            end = len(block) - block.endswith("\n")
            if end - block.rfind("\n", 0, end) - 1 > size_limits.LINE_LENGTH:
                line += block.count("\n", 0, end)
                raise InputError(
                    f"{file} line {line:,} is longer than {size_limits.LINE_LENGTH:,} characters, "
                    "which is the limit. Write one row a line."
                )
            yield block
            line += block.count("\n")


@contextmanager
def _opened(file: File, reading: Reading) -> Iterator[io.TextIOWrapper]:
    """Bytes that cannot be decoded become lone surrogates, so that their line can be named."""
    encoding = reading.options.encoding
    _check_encoding(encoding)
    # Given a name, xopen would go by its extension, and a download may have been unpacked.
    with file.path.open("rb") as named, open(named.fileno(), "rb", closefd=False) as nameless:
        format = "zst" if nameless.peek(4).startswith(_PZSTD) else None
        try:
            data: Any = xopen(nameless, "rb", threads=0, format=format)
            head = data.peek(4)[:4]
            if head == b"PAR1":
                raise InputError(f"{file} is a Parquet file that was compressed again. Unpack it.")
            shown = json.detect_encoding(head)
            if encoding is None or shown in _WITH_A_MARK:
                encoding = shown
            with io.TextIOWrapper(data, encoding, "surrogateescape") as text:
                yield text
                # Python's bzip2 and xz stop without a word at a stream whose start is damaged.
                if nameless.read(1):
                    raise OSError("the data after one of its parts cannot be unpacked")
        except InputError:
            raise
        except UnicodeError:
            raise _undecodable(file.name, str(encoding), reading) from None
        except Exception as error:  # each decompressor has errors of its own
            raise damaged(file, error) from error


def _check_encoding(encoding: str | None) -> None:
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"--encoding {encoding!r} is not a known encoding. Try cp1252 or utf-16."
        ) from None


def _first_undecoded(block: str) -> int | None:
    if not block.isascii():
        try:
            block.encode()
        except UnicodeEncodeError as error:
            return error.start
    return None


def _undecodable(place: str, encoding: str, reading: Reading) -> InputError:
    remedy = ", or name its encoding, such as --encoding cp1252" if reading.is_log else ""
    return EncodingError(
        f"{place} is not {encoding.removesuffix('-sig').upper()} text. "
        f"Save the file in the UTF-8 encoding{remedy}. If it is truncated, copy it again."
    )


def read_sql(where: str, path: str) -> str:
    """A file of the user's SQL, however it was saved."""
    file = File(Path(path).expanduser(), path)
    if not file.path.is_file():
        raise InputError(f"{where}: there is no file {path}. Check the path.")
    return "".join(blocks(file, Reading(LogOptions(), Findings(), is_log=False)))


def lines(text: Iterable[str]) -> Iterator[tuple[int, str]]:
    """The numbered lines of blocks, trimmed."""
    pieces = (line for block in text for line in block.removesuffix("\n").split("\n"))
    return enumerate((line.strip(" \t\ufeff") for line in pieces), 1)


def damaged(source: object, error: BaseException) -> InputError:
    """The error for a file that a library could not read to its end."""
    return InputError(
        f"{source} is truncated or damaged ({first_line(error)}). Copy or export it again."
    )
