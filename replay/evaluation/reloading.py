"""What it takes to load a workspace's log again, once a file behind it has changed."""

from pathlib import PurePath
from typing import Any

from replay.logs.formats.chunks import IN_MEMORY
from replay.logs.options import LogOptions
from replay.logs.sources.location import local_path
from replay.logs.store.log import Log
from replay.utils.addresses import is_remote
from replay.utils.errors import InputError

_FILES = ("clicks", "features_from", "items", "schedule")


def recipe_of(log: Log, changed: str) -> tuple[list[str], LogOptions]:
    """Its sources and options, with paths that hold in any folder. ``changed`` says what has."""

    def located(typed: Any) -> Any:
        if isinstance(typed, list):
            return [located(each) for each in typed]
        if typed == IN_MEMORY or (found := _among(typed, log.origin)) is None:
            raise InputError(
                f"{changed}, and not all of the log can be read again from here. Run `replay "
                "fit-theta` on it again, or name it in this command."
            )
        return found

    files = {
        name: located(log.options[name])
        for name in _FILES
        if log.options.get(name) not in (None, "observed")
    }
    if queries := [name for name in log.origin if name.lower().endswith(".sql")]:
        files["query"] = queries[0]
    return located(list(log.sources)), LogOptions(**log.options | files, keep=tuple(log.aside))


def _among(typed: str, origin: dict[str, str | None]) -> str | None:
    """The full name of a source. An address that needed credentials has lost them."""
    if is_remote(typed):
        return typed if origin.get(typed) else None
    path = local_path(typed)
    ends = (name for name in origin if PurePath(name).parts[-len(path.parts) :] == path.parts)
    return (
        str(path.absolute()) if str(path.absolute()) in origin else min(ends, key=len, default=None)
    )
