"""The files that a log was loaded from, as they were then, and whether they still are."""

import hashlib
import threading
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from replay.logs.findings import Findings
from replay.logs.sources.location import local_path
from replay.logs.sources.paths import as_paths, expand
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
        elif stamp := _stamp(name := str(local_path(text).absolute())):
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
    versions: list[Any] = []

    def ask() -> None:
        with suppress(InputError, OSError):
            versions.extend(each.version for each in expand([name], Findings()) if each.version)

    asking = threading.Thread(target=ask, daemon=True)
    asking.start()
    asking.join(_PATIENCE_SECONDS if is_remote(name) else None)
    if asking.is_alive() or not versions:
        return None
    return hashlib.sha256(repr(versions).encode()).hexdigest()[:16]
