"""JSON Lines: one object a line, with nested objects flattened to ``outer.inner``."""

import json
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from replay.logs import size_limits
from replay.logs.formats.chunks import JsonColumns, ParsedRow
from replay.logs.formats.decoding import lines
from replay.utils.errors import InputError


class Malformed(Exception):
    """A row that breaks its format's rules. The message is a sentence for the user."""


class Numeral(str):
    """A number as it was written."""


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        raise Malformed("an object has the same key twice. Keep one.")
    return members


# Numbers stay as written, so that they are parsed like those of any other format.
_DECODER = json.JSONDecoder(
    parse_float=Numeral, parse_int=Numeral, parse_constant=Numeral, object_pairs_hook=_object
)


def read_object(
    line: str, place: str, fill: Callable[[dict[str, Any], Any], None], target: Any
) -> str | None:
    """Have ``fill`` complete ``target`` from the line's object, or return why it cannot."""
    try:
        value = _DECODER.decode(line)
        if not isinstance(value, dict):
            raise Malformed("it is not a JSON object. Write one object a line.")
        if "\\u" in line:
            json.dumps(value, ensure_ascii=False).encode()
        fill(value, target)
    except json.JSONDecodeError as error:
        return (
            f"it is not valid JSON ({error.msg}, character {error.colno}). "
            "Write one whole object a line. Is the file truncated?"
        )
    except UnicodeEncodeError:
        return "it holds half of a \\u escape pair. Mend the text."
    except Malformed as error:
        return str(error)
    except RecursionError:
        raise InputError(
            f"{place} is nested more than {size_limits.NESTING} levels deep, which is the limit. "
            "Flatten it."
        ) from None
    return None


def read_jsonl(text: Iterable[str], source: str, columns: JsonColumns) -> Iterator[ParsedRow]:
    fill = partial(_flatten, columns)
    for number, line in lines(text):
        if line and not line.startswith("```"):
            record = ParsedRow(number)
            fault = read_object(line, f"{source} line {number:,}", fill, record.cells)
            yield ParsedRow(number, fault=fault) if fault else record


def _flatten(
    columns: JsonColumns,
    members: dict[str, Any],
    cells: dict[str, str | None],
    outer: tuple[str, ...] = (),
) -> None:
    """Add an object's members to ``cells`` as text. Lists stay JSON."""
    if len(outer) >= size_limits.NESTING:
        raise RecursionError
    for member, value in members.items():
        name = ".".join((*outer, member)) if outer else member
        if isinstance(value, dict):
            _flatten(columns, value, cells, (*outer, member))
            continue
        if name in cells:
            raise Malformed("a nested key and a key with a dot have the same name. Rename one.")
        if outer:
            columns.paths[name] = (*outer, member)
        if type(value) is str:
            columns.quoted.add(name)
        elif value is not None:
            columns.unquoted.add(name)
        cells[name] = value if value is None or type(value) is str else _written(value)


def _written(value: Any) -> str:
    """As JSON, with each number as it was written."""
    if isinstance(value, Numeral):
        return str(value)
    if isinstance(value, list):
        return f"[{', '.join(map(_written, value))}]"
    if isinstance(value, dict):
        members = (f"{_written(name)}: {_written(each)}" for name, each in value.items())
        return f"{{{', '.join(members)}}}"
    return json.dumps(value, ensure_ascii=False)
