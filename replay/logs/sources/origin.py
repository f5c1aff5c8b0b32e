"""The files that a log was loaded from, as they were then, and whether they still are."""

import hashlib
import os
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from replay.logs.findings import Findings
from replay.logs.sources.paths import DELTA_LOG, DeltaFolder, as_paths, expand
from replay.logs.sources.remote import Store
from replay.utils.addresses import is_remote, public
from replay.utils.errors import InputError

# A store's client may retry for minutes, and a workspace must stay usable without the network.
_PATIENCE_SECONDS = 10


class Changes(NamedTuple):
    """The sources that have been written to, and those in a store that could not be asked."""

    changed: list[str]
    unchecked: list[str]


def origin_of(*sources: Any) -> dict[str, str | None]:
    """A stamp for each path, folder or glob, under its absolute name. An address that cannot be
    asked again, as when its credentials are part of it, has None."""
    origin: dict[str, str | None] = {}
    for text in (text for source in sources for text in as_paths(source) or () if text):
        if is_remote(text):
            origin[public(text)] = _stamp(text) if public(text) == text else None
        elif stamp := _stamp(name := str(Path(os.path.expanduser(text)).absolute())):  # noqa: PTH111
            origin[name] = stamp
    return origin


def changes_since(origin: Mapping[str, str | None]) -> Changes:
    """A file on this machine that is gone may just have been tidied away, and is in neither."""
    now = {name: stamp and _stamp(name) for name, stamp in origin.items()}
    return Changes(
        [name for name, stamp in now.items() if stamp not in (None, origin[name])],
        [name for name, stamp in now.items() if stamp is None and is_remote(name)],
    )


def _stamp(name: str) -> str | None:
    facts = _facts_in_store(name) if is_remote(name) else _facts_on_disk(name)
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16] if facts else None


def _facts_on_disk(name: str) -> list[Any]:
    try:
        paths: list[Path] = []
        for each in expand([name], Findings()):
            if isinstance(each, DeltaFolder):
                paths += sorted(Path(each.address, DELTA_LOG).glob("*.json"))[-1:]
            elif Path(each.path).is_file():
                paths.append(Path(each.path))
        return [(os.fsencode(path), path.stat().st_size, path.stat().st_mtime_ns) for path in paths]
    except (InputError, OSError):
        return []


def _facts_in_store(address: str) -> list[Any]:
    answer: list[Any] = []

    def ask() -> None:
        with suppress(InputError):
            answer.extend(sorted(Store(address).versions().items()))

    asking = threading.Thread(target=ask, daemon=True)
    asking.start()
    asking.join(_PATIENCE_SECONDS)
    files = list(answer)
    commits = [file for file in files if PurePosixPath(file[0]).match(f"{DELTA_LOG}/*.json")]
    return commits[-1:] or files
