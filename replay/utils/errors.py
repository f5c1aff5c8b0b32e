"""What the product tells users when input is wrong or evidence is weak."""

from dataclasses import dataclass
from numbers import Integral

from replay.utils.addresses import scrubbed
from replay.utils.attribute_docs import lists_attributes


class InputError(ValueError):
    """Input that the user can mend. The message says what is wrong, where, and what to do."""

    def __init__(self, message: str):
        super().__init__(scrubbed(message))


@lists_attributes
@dataclass(frozen=True)
class Notice:
    """A warning or an error that comes with a result."""

    code: str
    """A stable name for programs to test, such as ``few_clicks``."""
    message: str
    """What is wrong and what to do, in words that may change."""


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}. Choose from {', '.join(choices)}.")


def require_whole(name: str, value: object, low: int, high: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} is {value!r}. It must be a whole number from {low} to {high:,}.")
