"""Names and counts as messages spell them."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from replay.utils.addresses import scrubbed

# In characters. A longer value or name would bury the sentence that it is in.
_LONGEST_VALUE = 60
_LONGEST_SPEC, _LONGEST_NAME, _CUT_NAME = 24, 44, 40
_STEM = r"(?:[^,]*[/\\])?([^,./\\]+)[^,/\\]*"
_LABELS = [
    (rf"(?:rates|scores|table|sql):(?:.*,)?file={_STEM}(?:,.*)?", r"\1"),
    (r"(?:rates|scores):(?:.*,)?column=([^,]+).*", r"\1"),
    (r"(rates|scores):prefix=(.*)", r"\1 \2"),
    (r"ulwe:rates=[^,]*", "ulwe on rates"),
    (r"sql:.*", "SQL rule"),
    (r"fixed:resource=(.*)", r"always \1"),
    (r".*\.py:(\w+)(:.*)?", r"\1\2"),
]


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
    """Each policy's name as sentences and plots have it. No two become the same."""
    texts, counts = [" ".join(name.split()) for name in names], Counter[str]()
    long = [each for each in texts if len(each) > _LONGEST_SPEC and " at " not in each]
    forms = [form for form in _LABELS if any(re.fullmatch(form[0], each) for each in long)]
    labels = [_label(each, forms) for each in texts]
    repeated = {label for label, count in Counter(labels).items() if count > 1}
    short = {}
    for name, label in zip(names, labels, strict=True):
        if label in repeated and label != name:
            counts[label] += 1
            label = f"{label} {counts[label]}"
        short[name] = name if label != name and label in names else label
    return short


def _label(name: str, forms: Sequence[tuple[str, str]]) -> str:
    """A spec of one of these forms by the part that tells most, and any other long name cut off."""
    if " at " not in name:
        for pattern, label in forms:
            if found := re.fullmatch(pattern, name):
                name = found.expand(label)
                break
    return name if len(name) <= _LONGEST_NAME else f"{name[:_CUT_NAME].rstrip()}..."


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
