"""How the page writes counts, shares and names."""

import math
import re

from replay.report.numbers import number
from replay.utils.terminal import escape

# Direction overrides would reverse the sentence around a name, and UTF-8 has no lone surrogates.
_UNSHOWABLE = re.compile("[\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def amount(value: float) -> str:
    """A count that may be fractional: whole from 10 up."""
    return number(value, 0 if abs(value) >= 10 or round(value, 1) % 1 == 0 else 1)


def counted(count: float, noun: str) -> str:
    """``1 warning`` or ``1,204 warnings``."""
    figure = number(count, 0)
    return f"{figure} {noun}" if figure == "1" else f"{figure} {noun}s"


def percent(share: float) -> str:
    if not math.isfinite(share):
        return "n/a"
    return "<1%" if 0 < share < 0.005 else f"{share:z.0%}"


def as_given(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:,.10g}"


def pieces(name: str) -> list[str]:
    """Cut where ``name:key=value,...`` is best broken across lines."""
    return re.split("(?<=[:,=])(?=[^ 0-9])", name)


def first_sentence(text: str) -> tuple[str, str]:
    """That, and the rest. A name that was cut short ends no sentence."""
    first, *rest = re.split(r"(?<=[^.]\.) ", text, maxsplit=1)
    return first, "".join(rest)


def visible(value: object) -> object:
    """Spell out the characters that a browser would drop or obey. Escaping comes after this."""
    if not isinstance(value, str) or hasattr(value, "__html__"):
        return value
    return _UNSHOWABLE.sub(lambda found: f"\\u{ord(found[0]):04x}", escape(value))
