"""What the product tells users when input is wrong or evidence is weak."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral


class InputError(ValueError):
    """Input that the user can mend. The message says what is wrong, where, and what to do."""


@dataclass(frozen=True)
class Notice:
    """A warning with a stable ``code`` for programs and a ``message`` that says what to do."""

    code: str
    message: str


def listing(names: Sequence[str], most: int = 5) -> str:
    """Names for a message: ``'a', 'b' and 3 more``."""
    shown = [repr(name) for name in names[:most]]
    if len(names) > most:
        shown.append(f"{len(names) - most:,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def require_whole(name: str, value: object, low: int, high: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} is {value!r}. It must be a whole number from {low} to {high:,}.")
