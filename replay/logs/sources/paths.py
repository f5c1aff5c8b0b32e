"""From what the user typed to the files and tables it means, on this machine or in a store."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path, PurePath, PurePosixPath
from typing import Any
from urllib.parse import unquote

from replay.logs.findings import Findings
from replay.logs.formats.chunks import IN_MEMORY
from replay.logs.names import natural
from replay.logs.sources.location import Location, OnDisk, is_hidden
from replay.logs.sources.remote import Store, WebFile
from replay.utils.addresses import is_remote, is_web, public
from replay.utils.errors import InputError
from replay.utils.phrases import listed

_DELTA_LOG = "_delta_log"
_KINDS = (
    "parquet pq arrow arrows feather xlsx csv tsv txt json jsonl ndjson vw dsjson "
    "gz bz2 xz zst zstd"
)
_DATA_SUFFIXES = frozenset(["", *(f".{suffix}" for suffix in _KINDS.split())])
# What rotation adds to a name: log.csv.1, log.csv-20240131 or log.csv.2024-01-31.gz.
_ROTATION = re.compile(r"[.-]\d[\d_.T-]*$")
_CHECKSUMS = (".crc", ".md5", ".sha1", ".sha256", ".sig", ".asc")
# The folder in which each format keeps its records, and their names.
_TABLE_MARKS = {
    "Delta": (_DELTA_LOG, "*"),
    "Iceberg": ("metadata", "*.metadata.json"),
    "Hudi": (".hoodie", "*"),
}


@dataclass(frozen=True)
class Match:
    """An input file under its ``name`` for messages. If it is elsewhere, ``fetch`` copies it."""

    name: str
    path: PurePath
    fetch: Callable[[Path], None] | None
    version: tuple[Any, ...] | None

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
    version: tuple[Any, ...] | None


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
    found: dict[tuple[type, str], Match | DeltaFolder] = {}
    for text in typed:
        location = _locate(text)
        for path, each in _contents(location, text, findings):
            identity = type(location.files), location.real_path(path)
            if found.setdefault(identity, each) is not each:
                raise InputError(f"{each.name} is given twice, which would count its rows twice.")
    return list(_with_distinct_names(list(found.values())))


def _locate(text: str) -> Location:
    if not text:
        raise InputError("The path is empty. Name a file, a folder or a glob.")
    if is_web(text):
        return WebFile(text)
    return Store(text) if is_remote(text) else OnDisk(text)


def _contents(
    location: Location, text: str, findings: Findings
) -> Iterator[tuple[str, Match | DeltaFolder]]:
    """Each file or table, with its full path."""
    if not location.named:
        raise InputError(location.absence())
    if not location.is_glob and location.holds(location.root / _DELTA_LOG):
        yield location.path, _delta_folder(location, text)
        return
    sizes = location.sizes()
    is_one_file = not location.is_glob and list(sizes) == [location.path]
    paths = list(sizes) if is_one_file else _belonging(location, findings)
    _refuse_tables(location, paths)
    for path in paths:
        fetch = location.fetcher(path, sizes[path])
        version = location.version(path, location.listing[path])
        yield path, Match(location.name_of(path), location.path_of(path), fetch, version)


def _delta_folder(location: Location, text: str) -> DeltaFolder:
    commits = location.within(location.root / _DELTA_LOG, "*.json")
    last = max(commits, default=None)
    version = None if last is None else location.version(last, commits[last])
    address = text if is_remote(text) else location.path
    return DeltaFolder(location.name_of(location.path), address, version)


def _with_distinct_names(found: list[Match | DeltaFolder]) -> Iterator[Match | DeltaFolder]:
    """Addresses may differ only in a query, which is never shown, since it may be a secret."""
    uses = Counter(each.name for each in found)
    seen: Counter[str] = Counter()
    for each in found:
        seen[each.name] += 1
        if uses[each.name] == 1:
            yield each
        else:
            yield replace(each, name=f"file {seen[each.name]} at {each.name}")


def _belonging(location: Location, findings: Findings) -> list[str]:
    """The files that a glob matches itself, and those in a folder that are named like data."""
    depth = len(location.root.parts)
    data, others = [], []
    for path in location.listing:
        parts = PurePosixPath(path).parts
        if any(map(is_hidden, parts[depth:])):
            continue
        if path in location.named or _is_data(parts[-1]):
            data.append(path)
        else:
            others.append(parts[-1])
    if not data:
        raise InputError(
            f"{location.name} holds no Parquet, CSV or JSON Lines file. Name the log's file."
        )
    others.sort()
    if alike := [name for name in others if _may_be_data(name)]:
        findings.add(
            "unread_files",
            f"Are these in {location.name} part of the log: {listed(alike, 5)}? Name the files "
            "that are, or give a glob that matches just those.",
        )
    elif others:
        findings.add(
            "skipped_files",
            f"Not read from {location.name}: {listed(others, 5)}. If they are part of the log, "
            "name them.",
        )
    return sorted(data, key=natural)


def _is_data(name: str) -> bool:
    return PurePath(_ROTATION.sub("", name)).suffix.lower() in _DATA_SUFFIXES


def _may_be_data(name: str) -> bool:
    *inner, last = PurePath(name.lower()).suffixes or [""]
    return last not in _CHECKSUMS and not _DATA_SUFFIXES.isdisjoint(inner)


def _refuse_tables(location: Location, paths: list[str]) -> None:
    files = (PurePosixPath(location.real_path(path)) for path in paths)
    for folder in sorted({above for file in files for above in file.parents} - {PurePosixPath()}):
        for kind, (records, pattern) in _TABLE_MARKS.items():
            if location.holds(folder / records, pattern):
                remedy = (
                    "Name that folder itself, and choose its rows with --query."
                    if kind == "Delta"
                    else "Pass its rows as an Arrow stream in Python, or export it as plain "
                    "Parquet, to a folder outside it."
                )
                raise InputError(
                    f"{location.name_of(str(folder))} is a table in the {kind} format, whose files "
                    f"include deleted rows. {remedy}"
                )
