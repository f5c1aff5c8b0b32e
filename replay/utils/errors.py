"""What the product tells users when input is wrong or evidence is weak."""

from dataclasses import dataclass
from numbers import Integral


class InputError(ValueError):
    """Input that the user can mend. The message says what is wrong, where, and what to do."""


@dataclass(frozen=True)
class Notice:
    """A warning with a stable ``code`` for programs and a ``message`` that says what to do."""

    code: str
    message: str


def require_whole(name: str, value: object, low: int, high: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} is {value!r}. It must be a whole number from {low} to {high:,}.")
