"""From what the user typed to the files it means."""

import glob
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from replay.logs.findings import Findings
from replay.logs.formats.chunks import IN_MEMORY
from replay.logs.names import natural, suggestion
from replay.utils.errors import InputError
from replay.utils.phrases import listed

_KINDS = "parquet pq arrow arrows feather xlsx csv tsv txt json jsonl ndjson vw dsjson gz zst zstd"
_DATA_SUFFIXES = frozenset(["", *(f".{suffix}" for suffix in _KINDS.split())])
_TABLE_MARKS = ("_delta_log", "metadata/*.metadata.json", ".hoodie")


@dataclass(frozen=True)
class File:
    """An input file, with the columns that its ``key=value`` folders give it."""

    path: Path
    partition: dict[str, str | None]


def as_paths(source: Any) -> list[str] | None:
    """The paths in ``source``, or None if it is a table in memory."""
    if isinstance(source, str | os.PathLike):
        return [os.fspath(source)]
    if isinstance(source, list | tuple) and all(isinstance(s, str | os.PathLike) for s in source):
        return [os.fspath(item) for item in source]
    return None


def source_names(source: Any) -> list[str]:
    """The paths as typed, or ``<table>``."""
    return as_paths(source) or [IN_MEMORY]


def expand(typed: list[str], findings: Findings) -> list[File]:
    """The files meant by paths, globs and folders: in the order typed, then in natural order."""
    if not typed:
        raise InputError("No file was given. Name a file, a folder or a glob.")
    files = [File(path, _partition(path)) for text in typed for path in _matches(text, findings)]
    _refuse_tables({file.path.resolve().parent for file in files})
    seen: set[Path] = set()
    for file in files:
        if file.path.resolve() in seen:
            raise InputError(f"{file.path} is given twice, which would count its rows twice.")
        seen.add(file.path.resolve())
    return files


def _matches(text: str, findings: Findings) -> list[Path]:
    if not text:
        raise InputError("The path is empty. Name a file, a folder or a glob.")
    if "://" in text:
        raise InputError(f"{text}: only local files are read. Download it first.")
    path = Path(os.path.expanduser(text))  # noqa: PTH111 (Path.expanduser raises on "~name.csv")
    if path.is_dir():
        return _belonging(list(_walk(path)), path, text, findings)
    if path.exists():
        return [path]
    matches = map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207 (it may be absolute)
    found = {each for match in matches for each in (_walk(match) if match.is_dir() else [match])}
    if not found:
        siblings = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"{text}: no such file.{suggestion(path.name, siblings)}")
    root = next(parent for parent in path.parents if not glob.has_magic(str(parent)))
    return _belonging(list(found), root, text, findings)


def _walk(folder: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise error

    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = filter(_is_public, folders)
        yield from (Path(parent, name) for name in names)


def _is_public(name: str) -> bool:
    """Writers keep their own files, such as ``_SUCCESS`` and ``_temporary``, under such names."""
    return "=" in name or not name.startswith((".", "_"))


def _belonging(found: list[Path], root: Path, text: str, findings: Findings) -> list[Path]:
    """Those files under ``root`` that are data. A glob may ask for other extensions."""
    found = [path for path in found if all(map(_is_public, path.parts[len(root.parts) :]))]
    data = [path for path in found if path.suffix.lower() in _DATA_SUFFIXES]
    if not data and glob.has_magic(text):
        data = found
    if not data:
        raise InputError(f"{text} holds no Parquet, CSV or JSON Lines file. Name the log's file.")
    if others := sorted(path.name for path in {*found} - {*data}):
        findings.warn(
            "skipped_files",
            f"Not read from {text}: {listed(others, 5)}. If they are part of the log, name them.",
        )
    return sorted(data, key=lambda path: natural(str(path)))


def _refuse_tables(folders: set[Path]) -> None:
    for folder in sorted({above for each in folders for above in (each, *each.parents)}):
        if any(any(folder.glob(mark)) for mark in _TABLE_MARKS):
            raise InputError(
                f"{folder} is a Delta, Iceberg or Hudi table, whose files include deleted rows. "
                "Export it as plain Parquet, to a folder outside it."
            )


def _partition(path: Path) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in path.parent.parts if "=" in folder[1:])
    return {
        unquote(name): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for name, value in pairs
    }
