"""What it takes to repeat a run."""

import os
import platform
import shlex
from collections.abc import Mapping, Sequence
from datetime import timedelta
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from replay.report.plot_data import Provenance
from replay.utils.addresses import public, scrubbed
from replay.utils.options import flag_of

_PACKAGES = ("ulwe-replay", "numpy", "scikit-learn", "numba", "highspy", "duckdb")


def provenance(
    facts: Mapping[str, str], *commands: tuple[Sequence[str], Mapping[str, Any]]
) -> Provenance:
    """Each command is its words and its options."""
    versions = [f"Python {platform.python_version()}", *map(_version, _PACKAGES)]
    lines = "\n".join(_command_line(*command) for command in commands)
    return Provenance(lines, {**facts, "versions": ", ".join(versions)})


def _command_line(words: Sequence[str], options: Mapping[str, Any]) -> str:
    """A list repeats its flag, and None or False leaves it out."""
    command = ["replay", *words]
    for name, value in options.items():
        flag = flag_of(name)
        for each in value if isinstance(value, list) else [value]:
            if each is not None and each is not False:
                command += [flag] if each is True else [flag, spelled(each)]
    return shlex.join(command)


def spelled(value: Any) -> str:
    """A value as a flag takes it. An object from Python shows as its class, in brackets."""
    if isinstance(value, timedelta):
        return f"{value.total_seconds():g}s"
    if isinstance(value, str | int | float | os.PathLike):
        return scrubbed(public(str(value)))
    return f"<{type(value).__name__}>"


@cache
def _version(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return f"{package} (not installed)"
