"""Names and counts as messages spell them."""

from collections.abc import Iterable, Mapping, Sequence

from replay.utils.addresses import scrubbed

# In characters. A longer value or name would bury the sentence that it is in.
_LONGEST_VALUE = 60
_LONGEST_NAME, _CUT_NAME = 44, 40


def shown(value: object) -> str:
    """A value in quotes, shortened, without credentials, and with control characters escaped."""
    text = scrubbed(str(value))
    return repr(text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 3] + "...")


def first_few(items: Iterable[str], most: int) -> str:
    """``a, b and 3 more``."""
    items = list(items)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def listed(names: Iterable[str], most: int = 12) -> str:
    """The first few names in quotes, for a message."""
    return first_few(map(shown, names), most)


def short_names(names: Sequence[str]) -> dict[str, str]:
    """Each name cut down to fit in a sentence, unless that would make two the same."""
    lines = (" ".join(name.split()) for name in names)
    cut = [
        each if len(each) <= _LONGEST_NAME else f"{each[:_CUT_NAME].rstrip()}..." for each in lines
    ]
    return {name: x if cut.count(x) == 1 else name for name, x in zip(names, cut, strict=True)}


def limit_name(name: str) -> str:
    """The budgets file's ``*`` in words."""
    return f"all resources{name[1:]}" if name == "*" or name.startswith("* (") else name


def counted(number: int, noun: str) -> str:
    """``1 row`` or ``1,204 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def each_of(figures: Mapping[str, str]) -> str:
    """``a (3%), b (5%)``."""
    return first_few((f"{name} ({figure})" for name, figure in figures.items()), 10)


def duration(seconds: float) -> str:
    for unit, size in (("day", 86_400), ("hour", 3_600), ("minute", 60)):
        if seconds >= 2 * size:
            return counted(round(seconds / size), unit)
    return counted(round(seconds), "second")
