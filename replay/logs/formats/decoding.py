"""A file as text, whatever its compression, encoding and line ends."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from replay.logs import size_limits
from replay.logs.database import first_line
from replay.logs.findings import Findings
from replay.logs.formats.chunks import File, Reading
from replay.logs.options import LogOptions
from replay.utils.errors import InputError

BLOCK_BYTES = 4 << 20

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class EncodingError(InputError):
    """Bytes that are not text in the encoding tried."""


def blocks(file: File, reading: Reading) -> Iterator[str]:
    """The file's text in blocks of whole lines, every line end being a line feed."""
    decoder, rest, line = None, "", 1
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    for data in _bytes(file):
        if decoder is None:
            if data.startswith(b"PAR1"):
                raise InputError(f"{file} is a Parquet file that was compressed again. Unpack it.")
            encoding = _encoding(data, reading.options.encoding)
            decoder = codecs.getincrementaldecoder(encoding)()
        try:
            text = rest + newlines.decode(decoder.decode(data, not data), not data)
        except UnicodeError as error:
            raise _undecodable(file, line, encoding, error, reading) from None
        # Only the first line can be longer than a block.
        if (
            len(text) > size_limits.LINE_LENGTH
            and text.find("\n", 0, size_limits.LINE_LENGTH + 1) < 0
        ):
            raise InputError(
                f"{file} line {line:,} is longer than {size_limits.LINE_LENGTH:,} characters, "
                "which is the limit. Write one row a line."
            )
        cut = text.rfind("\n") + 1 if data else len(text)
        rest = text[cut:]
        if cut:
            yield text[:cut]
            line += text.count("\n")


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


def _bytes(file: File) -> Iterator[bytes]:
    """Decompressed blocks, and an empty one at the end."""
    with file.path.open("rb") as stored:
        magic = stored.read(4)
        stored.seek(0)
        stream: Any = stored
        if magic.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=stored)
        elif magic == b"\x28\xb5\x2f\xfd" or magic[1:] == b"\x2a\x4d\x18":
            import pyarrow as pa

            stream = pa.CompressedInputStream(stored, "zstd")
        try:
            while data := stream.read(BLOCK_BYTES):
                yield data
        except (EOFError, OSError, zlib.error) as error:
            raise damaged(file, error) from error
    yield b""


def damaged(source: object, error: BaseException) -> InputError:
    """The error for a file that a library could not read to its end."""
    return InputError(
        f"{source} is truncated or damaged ({first_line(error)}). Copy or export it again."
    )


def _encoding(head: bytes, given: str | None) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if given is not None:
        try:
            "".encode(given)
        except LookupError:
            raise InputError(
                f"--encoding {given!r} is not a known encoding. Try cp1252 or utf-16."
            ) from None
        return given
    # Without its mark, UTF-16 shows in the zero byte of every ASCII character.
    even, odd = head[0:200:2], head[1:200:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8"


def _undecodable(
    file: File, line: int, encoding: str, error: UnicodeError, reading: Reading
) -> InputError:
    if isinstance(error, UnicodeDecodeError):
        if error.reason in ("unexpected end of data", "truncated data"):
            return damaged(file, error)
        line += error.object[: error.start].count(b"\n")
    remedy = ", or name its encoding, such as --encoding cp1252" if reading.is_log else ""
    return EncodingError(
        f"{file} line {line:,} is not {encoding.removesuffix('-sig').upper()} text. "
        f"Save the file in the UTF-8 encoding{remedy}."
    )
