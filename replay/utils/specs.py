"""The ``name:key=value,...`` spelling that policies, estimators and scenarios share."""

import re

from replay.utils.errors import InputError

# A comma starts a new pair only before `key=`, so a value may hold commas and colons.
_NEXT_PAIR = re.compile(r",\s*(?=[A-Za-z_][\w-]*\s*=)")
_PARAMETERS = re.compile(r":\s*(?=[A-Za-z_][\w-]*\s*=)")


def parse_spec(text: str) -> tuple[str, dict[str, str]]:
    name, *rest = _PARAMETERS.split(text, maxsplit=1)
    parameters: dict[str, str] = {}
    for pair in _NEXT_PAIR.split(rest[0]) if rest else []:
        key, value = (part.strip() for part in pair.split("=", 1))
        key = key.replace("-", "_")
        if key in parameters:
            raise InputError(f"{text} sets {key} twice. Give it once.")
        parameters[key] = value
    return name.strip(), parameters


def literal(value: str) -> bool | int | float | str:
    """The number or truth value that ``value`` spells, or else the text."""
    for kind in (int, float):
        try:
            return kind(value)
        except ValueError:
            pass
    return {"true": True, "false": False}.get(value.lower(), value)
