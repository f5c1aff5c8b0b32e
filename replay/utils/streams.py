"""Output that survives any encoding."""

import codecs
import io
from typing import TextIO

_SPELLINGS = {"Θ": "Theta", "λ": "lambda", "−": "-", "∞": "inf", "√": "sqrt ", "≤": "<="}


def tolerant(stream: TextIO) -> TextIO:
    """Make ``stream`` spell out letters that its encoding lacks, such as Θ."""
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors="replay.spell")
    return stream


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letters = error.object[error.start : error.end]
    return "".join(_SPELLINGS.get(each, ascii(each)[1:-1]) for each in letters), error.end


codecs.register_error("replay.spell", _spell)
