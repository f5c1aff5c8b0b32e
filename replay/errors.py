"""What the product tells users when input is wrong or evidence is weak."""

from dataclasses import dataclass


class InputError(ValueError):
    """Input that the user can mend. The message says what is wrong, where, and what to do."""


@dataclass(frozen=True)
class Notice:
    """A warning with a stable ``code`` for programs and a ``message`` that says what to do."""

    code: str
    message: str
