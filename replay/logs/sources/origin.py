"""The files that a log was loaded from, as they were then, and whether they still are."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from replay.logs.findings import Findings
from replay.logs.sources.paths import DELTA_LOG, DeltaFolder, as_paths, expand
from replay.utils.addresses import is_remote
from replay.utils.errors import InputError


def origin_of(*sources: Any) -> dict[str, str]:
    """A stamp for each path, folder or glob, under its absolute name."""
    typed = [text for source in sources for text in as_paths(source) or ()]
    # Asking a store would make every later command need the network.
    local = (text for text in typed if text and not is_remote(text))
    names = (str(Path(os.path.expanduser(text)).absolute()) for text in local)  # noqa: PTH111
    return {name: stamp for name in names if (stamp := _stamp(name))}


def changed_since(origin: Mapping[str, str]) -> list[str]:
    """Those that have been written to. One that is gone may just have been tidied away."""
    return [name for name, stamp in origin.items() if _stamp(name) not in (None, stamp)]


def _stamp(name: str) -> str | None:
    try:
        paths: list[Path] = []
        for each in expand([name], Findings()):
            if isinstance(each, DeltaFolder):
                paths += sorted(Path(each.address, DELTA_LOG).glob("*.json"))[-1:]
            elif Path(each.path).is_file():
                paths.append(Path(each.path))
        facts = [
            (os.fsencode(path), path.stat().st_size, path.stat().st_mtime_ns) for path in paths
        ]
    except (InputError, OSError):
        return None
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16] if facts else None
