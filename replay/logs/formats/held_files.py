"""Reading a file that this process already has open, as with a caller's own DuckDB connection.

Under POSIX, closing any descriptor of a file drops all the process's locks on it. So such a file is
read through the descriptor that is there.
"""

import os
from contextlib import suppress
from pathlib import Path

_BLOCK_BYTES = 1 << 24


def first_bytes(path: Path, count: int) -> bytes:
    if (descriptor := _descriptor_of(path)) is not None:
        with suppress(OSError):  # it may be open for writing only
            return os.pread(descriptor, count, 0)
    with path.open("rb") as file:
        return file.read(count)


def safe_to_open(database: Path, spare: Path) -> Path:
    """``database``, or if it is held, a copy at ``spare`` with its write-ahead log."""
    if (descriptor := _descriptor_of(database)) is None:
        return database
    with spare.open("wb") as copy:
        while block := os.pread(descriptor, _BLOCK_BYTES, copy.tell()):
            copy.write(block)
    with suppress(FileNotFoundError):
        Path(f"{spare}.wal").write_bytes(Path(f"{database}.wal").read_bytes())
    return spare


def _descriptor_of(path: Path) -> int | None:
    folder, wanted = Path("/dev/fd"), path.stat()
    for entry in folder.iterdir() if folder.is_dir() else ():
        with suppress(OSError, ValueError):
            if os.path.samestat(os.fstat(int(entry.name)), wanted):
                return int(entry.name)
    return None
