"""Names and counts as messages spell them."""

from collections.abc import Iterable


def shown(value: object) -> str:
    """A value in quotes, shortened, with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Iterable[str], most: int = 12) -> str:
    """The first few names, for a message."""
    names = list(names)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(shown, names[:most])) + rest


def counted(number: int, noun: str) -> str:
    """``1 row`` or ``1,204 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
