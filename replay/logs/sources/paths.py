"""From what the user typed to the files it means."""

import glob
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from replay.logs.findings import Findings
from replay.logs.formats.chunks import IN_MEMORY
from replay.logs.names import natural, suggestion
from replay.utils.errors import InputError
from replay.utils.phrases import listed

_DATA_SUFFIXES = frozenset(
    f".{suffix}"
    for family in ("parquet pq arrow feather xlsx", "csv tsv txt json jsonl ndjson", "vw dsjson")
    for suffix in family.split()
)
_COMPRESSED_SUFFIXES = (".gz", ".zst", ".zstd")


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
    if path.exists():
        found = [path]
    else:
        names = glob.glob(str(path), recursive=True)  # noqa: PTH207 (the pattern may be absolute)
        found = [Path(name) for name in sorted(names, key=natural)]
        found = [match for match in found if not match.name.startswith("_")]
        if "**" in text:
            found = [match for match in found if not match.is_dir()]
    if not found:
        siblings = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"{text}: no such file.{suggestion(path.name, siblings)}")
    return [
        file for match in found for file in (_walk(match, findings) if match.is_dir() else [match])
    ]


def _walk(folder: Path, findings: Findings) -> list[Path]:
    if (folder / "_delta_log").exists() or any(folder.glob("metadata/*.metadata.json")):
        raise InputError(
            f"{folder} is a Delta or Iceberg table, whose files include deleted rows. "
            "Export it as plain Parquet."
        )

    def refuse(error: OSError) -> None:
        raise error

    data: list[Path] = []
    others: list[Path] = []
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = [name for name in folders if "=" in name or not name.startswith((".", "_"))]
        for path in (Path(parent, name) for name in names if not name.startswith((".", "_"))):
            is_data = path.suffix.lower() in {"", *_DATA_SUFFIXES, *_COMPRESSED_SUFFIXES}
            (data if is_data else others).append(path)
    if not data:
        raise InputError(f"{folder} holds no Parquet, CSV or JSON Lines file. Name the log's file.")
    if others:
        findings.warn(
            "skipped_files",
            f"Not read from {folder}: {listed(sorted(path.name for path in others), 5)}. "
            "If they are part of the log, name them.",
        )
    return sorted(data, key=lambda path: natural(str(path)))


def _partition(path: Path) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in path.parent.parts if "=" in folder[1:])
    return {
        unquote(name): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for name, value in pairs
    }
