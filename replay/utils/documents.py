"""Checking a stored document. msgspec checks its types and ranges, and a flaw names its field."""

import json
import sys
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, TypeVar

import msgspec
from msgspec import Meta

from replay.utils.errors import InputError

Kind = TypeVar("Kind")

#: Not infinite, and not NaN.
Finite = Annotated[float, Meta(ge=-sys.float_info.max, le=sys.float_info.max)]
Share = Annotated[float, Meta(ge=0, le=1)]
#: Whole numbers end up in arrays and in SQLite, which hold 64 bits.
Whole = Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]
Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Positive = Annotated[int, Meta(ge=1, le=2**63 - 1)]


class Flaw(Exception):
    """What is wrong with one field. ``where`` is its path, such as ``types.names[2]``."""

    def __init__(self, where: str, problem: str):
        super().__init__(f"`{where}` {problem}" if where else f"it {problem}")


class Axis(NamedTuple):
    """A list has one entry for each of ``length`` things, which go by this ``name``."""

    name: str
    length: int


class _Versioned(msgspec.Struct):
    format: Positive


def json_object(text: str | bytes) -> dict[str, Any]:
    """msgspec's own parser is not used, as it refuses the ``Infinity`` of a stored capacity."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise Flaw("", f"cannot be read as JSON ({error})") from None
    if not isinstance(document, dict):
        raise Flaw("", "holds no JSON object")
    return document


def format_of(document: dict[str, Any], newest: int, source: object) -> int:
    """Refuses a format that is later than the ``newest`` that this version reads."""
    version = converted(document, _Versioned).format
    if version > newest:
        raise InputError(
            f"{source} has format {version}, and this version reads up to {newest}. Upgrade "
            "ulwe-replay."
        )
    return version


def converted(value: Any, kind: type[Kind], where: str = "") -> Kind:
    """Plain lists and dicts as a ``kind``. ``where`` is their own path in the document."""
    try:
        return msgspec.convert(value, kind)
    except msgspec.ValidationError as error:
        problem, _, path = str(error).partition(" - at `$")
        field = (where + path.removesuffix("`")).removeprefix(".")
        raise Flaw(field, f"is invalid ({problem})") from None
    except UnicodeError:
        raise Flaw(where, "holds text that is not Unicode") from None


def require_shape(where: str, values: Sequence[Any], axis: Axis, *inner: Axis) -> None:
    """For nested lists."""
    if len(values) != axis.length:
        raise Flaw(
            where,
            f"has length {len(values):,}, and needs {axis.length:,}: one entry for each "
            f"{axis.name}",
        )
    if inner:
        for index, entry in enumerate(values):
            require_shape(f"{where}[{index}]", entry, *inner)
