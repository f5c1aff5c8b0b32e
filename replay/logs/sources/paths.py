"""From what the user typed to the files and tables it means, on this machine or in a store."""

import glob
import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePath, PurePosixPath
from typing import Any, TypeVar
from urllib.parse import unquote

from replay.logs.findings import Findings
from replay.logs.formats.chunks import IN_MEMORY
from replay.logs.names import natural, suggestion
from replay.logs.sources.remote import Store
from replay.utils.addresses import is_remote, public
from replay.utils.errors import InputError
from replay.utils.phrases import listed

AnyPath = TypeVar("AnyPath", bound=PurePath)

DELTA_LOG = "_delta_log"
_KINDS = "parquet pq arrow arrows feather xlsx csv tsv txt json jsonl ndjson vw dsjson gz zst zstd"
_DATA_SUFFIXES = frozenset(["", *(f".{suffix}" for suffix in _KINDS.split())])
# What rotation adds to a name: log.csv.1, log.csv-20240131 or log.csv.2024-01-31.gz.
_ROTATION = re.compile(r"[.-]\d[\d_.T-]*$")
_CHECKSUMS = (".crc", ".md5", ".sha1", ".sha256", ".sig", ".asc")
_TABLE_MARKS = {
    "Delta": f"{DELTA_LOG}/*",
    "Iceberg": "metadata/*.metadata.json",
    "Hudi": ".hoodie/*",
}


@dataclass(frozen=True)
class Match:
    """An input file under its ``name`` for messages. If it is elsewhere, ``fetch`` copies it."""

    name: str
    path: PurePath
    fetch: Callable[[Path], None] | None = None

    @property
    def partition(self) -> dict[str, str | None]:
        """The columns that its ``key=value`` folders give it."""
        pairs = (folder.split("=", 1) for folder in self.path.parent.parts if "=" in folder[1:])
        return {
            unquote(name): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            for name, value in pairs
        }


@dataclass(frozen=True)
class DeltaFolder:
    name: str
    address: str


def as_paths(source: Any) -> list[str] | None:
    """The paths in ``source``, or None if it is a table in memory."""
    if isinstance(source, str | os.PathLike):
        return [os.fspath(source)]
    if isinstance(source, list | tuple) and all(isinstance(s, str | os.PathLike) for s in source):
        return [os.fspath(item) for item in source]
    return None


def source_names(source: Any) -> list[str]:
    """The paths as typed but for any credentials, or ``<table>``."""
    return [public(text) for text in as_paths(source) or [IN_MEMORY]]


def expand(typed: list[str], findings: Findings) -> list[Match | DeltaFolder]:
    """What paths, globs and folders mean: in the order typed, then in natural order."""
    if not typed:
        raise InputError("No file was given. Name a file, a folder or a glob.")
    found: dict[object, Match | DeltaFolder] = {}
    for text in typed:
        for each in (_in_store if is_remote(text) else _on_disk)(text, findings):
            identity = each.name.rstrip("/") if is_remote(text) else Path(each.name).resolve()
            if found.setdefault(identity, each) is not each:
                raise InputError(f"{each.name} is given twice, which would count its rows twice.")
    return list(found.values())


def _on_disk(text: str, findings: Findings) -> Iterable[Match | DeltaFolder]:
    if not text:
        raise InputError("The path is empty. Name a file, a folder or a glob.")
    path = Path(os.path.expanduser(text))  # noqa: PTH111 (Path.expanduser raises on "~name.csv")
    if (path / DELTA_LOG).is_dir():
        return [DeltaFolder(str(path), str(path.absolute()))]
    files = _files(path, text, findings)
    _refuse_tables({file.resolve() for file in files}, lambda at, mark: any(at.glob(mark)), str)
    return [Match(str(file), file) for file in files]


def _files(path: Path, text: str, findings: Findings) -> list[Path]:
    if path.is_dir():
        return _belonging(list(_walk(path)), path, text, findings, set())
    if path.exists():
        return [path]
    matches = [*map(Path, glob.glob(str(path), recursive=True))]  # noqa: PTH207 (it may be absolute)
    found = {each for match in matches for each in (_walk(match) if match.is_dir() else [match])}
    if not found:
        siblings = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"{text}: no such file.{suggestion(path.name, siblings)}")
    return _belonging(list(found), _root(path), text, findings, set(matches))


def _in_store(text: str, findings: Findings) -> Iterable[Match | DeltaFolder]:
    store = Store(text)
    listing, path = store.sizes(), PurePosixPath(store.path)
    keys = {PurePosixPath(key): key for key in listing}
    if any(file.parent == path / DELTA_LOG for file in keys):
        return [DeltaFolder(store.name, text)]
    files = list(keys)
    if files != [path]:
        matched = {file for file in files if store.is_glob and _matches(file, path)}
        files = _belonging(files, _root(path), store.name, findings, matched)
    # Each question to a store takes time, so the listing answers for the folders that it covers.
    marks = _TABLE_MARKS.values()
    marked = {(file.parent.parent, mark) for file in keys for mark in marks if file.match(mark)}
    asked = {*_root(path).parents, *([_root(path)] if store.is_glob else [])} - {PurePosixPath()}

    def holds(folder: PurePosixPath, mark: str) -> bool:
        return store.holds(folder, mark) if folder in asked else (folder, mark) in marked

    _refuse_tables(set(files), holds, store.name_of)
    fetches = (partial(store.fetch, keys[file], listing[keys[file]]) for file in files)
    return [Match(store.name_of(f), f, fetch) for f, fetch in zip(files, fetches, strict=True)]


def _matches(file: PurePath, pattern: PurePath) -> bool:
    """Whether a glob names the file itself, and not a folder above it."""
    return len(file.parts) == len(pattern.parts) or (
        "**" in pattern.parts[:-1] and file.match(pattern.name)
    )


def _root(path: AnyPath) -> AnyPath:
    """The part before any wildcard."""
    return next(each for each in (path, *path.parents) if not glob.has_magic(str(each)))


def _walk(folder: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise error

    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = filter(_is_public, folders)
        yield from (Path(parent, name) for name in names)


def _is_public(name: str) -> bool:
    """Writers keep their own files, such as ``_SUCCESS`` and ``_temporary``, under such names."""
    return "=" in name or not name.startswith((".", "_"))


def _belonging(
    found: list[AnyPath], root: AnyPath, text: str, findings: Findings, matched: set[AnyPath]
) -> list[AnyPath]:
    """Those files under ``root`` that a glob has ``matched``, or that are named like data."""
    found = [path for path in found if all(map(_is_public, path.parts[len(root.parts) :]))]
    data = [path for path in found if path in matched or _is_data(path.name)]
    if not data:
        raise InputError(f"{text} holds no Parquet, CSV or JSON Lines file. Name the log's file.")
    others = sorted(path.name for path in {*found} - {*data})
    if alike := [name for name in others if _may_be_data(name)]:
        findings.add(
            "unread_files",
            f"Are these in {text} part of the log: {listed(alike, 5)}? Name the files that are, or "
            "give a glob that matches just those.",
        )
    elif others:
        findings.add(
            "skipped_files",
            f"Not read from {text}: {listed(others, 5)}. If they are part of the log, name them.",
        )
    return sorted(data, key=lambda path: natural(str(path)))


def _is_data(name: str) -> bool:
    return PurePath(_ROTATION.sub("", name)).suffix.lower() in _DATA_SUFFIXES


def _may_be_data(name: str) -> bool:
    *inner, last = PurePath(name.lower()).suffixes or [""]
    return last not in _CHECKSUMS and not _DATA_SUFFIXES.isdisjoint(inner)


def _refuse_tables(
    files: set[AnyPath], holds: Callable[[AnyPath, str], bool], name_of: Callable[[AnyPath], str]
) -> None:
    for folder in sorted({above for each in files for above in each.parents}):
        for kind, mark in _TABLE_MARKS.items():
            if holds(folder, mark):
                remedy = (
                    "Name that folder itself, and choose its rows with --query."
                    if kind == "Delta"
                    else "Pass its rows as an Arrow stream in Python, or export it as plain "
                    "Parquet, to a folder outside it."
                )
                raise InputError(
                    f"{name_of(folder)} is a table in the {kind} format, whose files include "
                    f"deleted rows. {remedy}"
                )
