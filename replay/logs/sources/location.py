"""What a path or an address means, by one set of rules on any of fsspec's file systems."""

import glob
import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path, PurePath, PurePosixPath
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from replay.logs.names import suggestion

Listing = dict[str, dict[str, Any]]
"""fsspec's facts about each file, by its full path."""

# A shell reads ** as * unless it stands alone, and fsspec refuses it.
_STARS_IN_A_NAME = re.compile(r"(?<=[^/*])\*\*+|\*\*+(?=[^/*])")


def is_hidden(name: str) -> bool:
    """Writers keep their own files, such as ``_SUCCESS`` and ``_temporary``, under such names."""
    return name.startswith((".", "_")) and "=" not in name


class Disk(LocalFileSystem):
    """fsspec's own would pass over linked and unreadable folders, and so drop their rows."""

    def info(self, path: Any, **options: Any) -> dict[str, Any]:
        # fsspec follows a link that is given as text, but not one that is a folder's entry.
        if isinstance(path, os.DirEntry) and path.is_symlink() and Path(path).exists():
            path = path.path
        return dict(super().info(path, **options))

    def walk(self, path: str, maxdepth: int | None = None, **options: Any) -> Iterator[Any]:
        # The search for a glob's matches also enters folders that have nothing to do with it.
        options["on_error"] = "raise" if maxdepth is None else "omit"
        for parent, folders, files in super().walk(path, maxdepth, **options):
            for name in [name for name in folders if is_hidden(name)]:
                del folders[name]
            yield parent, folders, files


class Location:
    """A file, a folder or a glob. A name that exists is never taken for a glob."""

    def __init__(self, files: AbstractFileSystem, path: str, name: str, base: str = "") -> None:
        """``base`` is the start of ``path`` that the user did not type, so it has no wildcards."""
        self.files = files
        self.path = path
        self.name = name
        self._base = base
        self._typed = path.removeprefix(base)

    def name_of(self, path: str) -> str:
        """A file or a folder, for messages."""
        raise NotImplementedError

    def path_of(self, path: str) -> PurePath:
        """A file's path with the folders that the user named."""
        raise NotImplementedError

    def real_path(self, path: str) -> str:
        """The same for all of a file's names."""
        return path

    def version(self, path: str, facts: dict[str, Any]) -> tuple[Any, ...] | None:
        """What changes when the file is written to, or None if that cannot be told."""
        raise NotImplementedError

    def fetcher(self, path: str, size: int | None) -> Callable[[Path], None] | None:
        """What copies the file to this machine, or None if it is here."""
        return None

    def asking(self) -> AbstractContextManager[None]:
        """Surrounds each use of the file system."""
        return nullcontext()

    def absence(self) -> str:
        """The message for a location that names nothing."""
        raise NotImplementedError

    @cached_property
    def is_glob(self) -> bool:
        with self.asking():
            return glob.has_magic(self._typed) and not self.files.exists(self.path)

    @property
    def root(self) -> PurePosixPath:
        """The part before any wildcard."""
        if not self.is_glob:
            return PurePosixPath(self.path)
        folders = PurePosixPath(self._typed).parents
        return self._base / next(each for each in folders if not glob.has_magic(str(each)))

    @cached_property
    def named(self) -> Listing:
        """The files and folders that it names or matches itself."""
        with self.asking():
            if self.is_glob:
                pattern = glob.escape(self._base) + _STARS_IN_A_NAME.sub("*", self._typed)
                return dict(self.files.glob(pattern, detail=True))
            with suppress(FileNotFoundError, NotADirectoryError):
                return {self.path: self.files.info(self.path)}
        return {}

    @cached_property
    def listing(self) -> Listing:
        """The files that it names, and those in the folders that it names."""
        found: Listing = {}
        with self.asking():
            for path, facts in self.named.items():
                # In a store, a folder may have the name of an object, which is usually empty.
                if facts["type"] == "directory" or facts["size"] == 0 or self.name.endswith("/"):
                    found |= self.files.find(path, detail=True)
                else:
                    found[path] = facts
        folders = {path.rpartition("/")[0] for path in found}
        return {
            path: facts
            for path, facts in found.items()
            if facts["size"] or not (path in folders or path.endswith(("/", "_$folder$")))
        }

    def sizes(self) -> dict[str, int | None]:
        """Each file, with its size if that is known."""
        return {path: facts["size"] for path, facts in self.listing.items()}

    def holds(self, folder: PurePosixPath, pattern: str | None = None) -> bool:
        """Whether the folder is there, with a name that fits ``pattern`` if one is given.

        False too where the user may read the log, but not list what is around it.
        """
        with suppress(Exception):
            return bool(self.files.isdir(str(folder))) and (
                pattern is None or bool(self.within(folder, pattern))
            )
        return False

    def within(self, folder: PurePosixPath, pattern: str) -> Listing:
        """A folder's own entries whose names fit ``pattern``."""
        with self.asking():
            entries = self.files.ls(str(folder), detail=True)
        return {
            facts["name"]: facts
            for facts in entries
            if fnmatchcase(PurePosixPath(facts["name"]).name, pattern)
        }


def local_path(text: str) -> Path:
    return Path(os.path.expanduser(text))  # noqa: PTH111 (Path.expanduser raises on "~name.csv")


class OnDisk(Location):
    def __init__(self, text: str) -> None:
        typed = local_path(text)
        base = "" if typed.is_absolute() else Path.cwd().as_posix().rstrip("/") + "/"
        super().__init__(Disk(), typed.absolute().as_posix(), text, base)

    def name_of(self, path: str) -> str:
        return str(self.path_of(path))

    def path_of(self, path: str) -> Path:
        if self._base and Path(path).is_relative_to(self._base):
            return Path(path).relative_to(self._base)
        return Path(path)

    def real_path(self, path: str) -> str:
        return Path(os.path.realpath(path)).as_posix()

    def version(self, path: str, facts: dict[str, Any]) -> tuple[Any, ...] | None:
        if facts["type"] != "file":
            return None
        return os.fsencode(Path(path)), facts["size"], Path(path).stat().st_mtime_ns

    def absence(self) -> str:
        path = PurePosixPath(self.path)
        siblings = self.within(path.parent, "*") if self.holds(path.parent) else {}
        names = (PurePosixPath(sibling).name for sibling in siblings)
        return f"{self.name}: no such file.{suggestion(path.name, names)}"
