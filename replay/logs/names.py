"""Comparing, sorting and showing names that users wrote."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from functools import cached_property
from itertools import groupby, islice

from replay.utils.phrases import shown

_PADDING = " \t\r\n\u3000\u200b\ufeff"
# A suggestion is looked for among so many names, which takes about a second.
_MOST_COMPARED = 100_000
# 007 is a code, and not the number 7.
_NUMBER = re.compile(r"[+-]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][+-]?\d{1,3})?")
#: What the logged cost is called among the further outcomes. `ulwe` has the same name, but is too
#: slow to import for reading a log.
COST = "cost"


def tidy(name: str) -> str:
    """Text without padding and with composed accents, like the SQL macro of the same name."""
    return unicodedata.normalize("NFC", name.replace("\0", "").replace("\xa0", " ").strip(_PADDING))


def key(name: str) -> str:
    """What is left of a name when letter case and word separators do not count."""
    return re.sub(r"[\s_-]+", "", tidy(name).casefold())


def keys(words: str) -> frozenset[str]:
    """The keys of names separated by spaces."""
    return frozenset(map(key, words.split()))


def loose(name: str) -> str:
    """What is left of a resource's name when letter case and a final ``.0`` do not count."""
    return re.sub(r"^(\d+)\.0+$", r"\1", " ".join(name.casefold().split()))


def lookalikes(names: Iterable[str]) -> list[str]:
    """The names that differ from another only as a slip would, in groups.

    >>> lookalikes(["007", "Mail", "7", "post", "mail."])
    ['007', '7', 'Mail', 'mail.']
    """
    spellings = defaultdict(list)
    for name in names:
        spellings[loose(unicodedata.normalize("NFKC", name)).lstrip("0").rstrip(".")].append(name)
    return [name for group in spellings.values() if len(group) > 1 for name in group]


def natural(name: str) -> tuple[list[tuple[int, str] | str], str]:
    """A sort key that puts ``ad2`` before ``ad10``."""
    pieces = re.split(r"([0-9]+)", name.casefold())
    return [
        (len(piece.lstrip("0")), piece.lstrip("0")) if index % 2 else piece
        for index, piece in enumerate(pieces)
    ], name


def abridged(names: Sequence[str]) -> str:
    """All the names, with each run of consecutively numbered ones given by its ends.

    >>> abridged(["age", "f1", "f2", "f3", "f4", "f6"])
    'age, f1 to f4, f6'
    """

    def series(placed: tuple[int, str]) -> object:
        position, name = placed
        found = re.fullmatch(r"(?s)(.*?)([0-9]{1,9})", name)
        return (found[1], int(found[2]) - position) if found else position

    runs = ([name for _, name in run] for _, run in groupby(enumerate(names), series))
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 3 else ", ".join(run) for run in runs)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that proposes the nearest known name, or nothing if none is near."""
    by_key = {key(other).lstrip("0"): other for other in islice(known, _MOST_COMPARED)}
    nearest = difflib.get_close_matches(key(name).lstrip("0"), by_key, n=1, cutoff=0.5)
    return f" Did you mean {shown(by_key[nearest[0]])}?" if nearest else ""


class Spellings:
    """Finds resources by name, as quickly among many as among few."""

    def __init__(self, resources: Sequence[str]):
        self.index = {name: place for place, name in enumerate(resources)}

    def find(self, name: str) -> str | None:
        """The one resource that ``name`` spells, exactly, but for letter case, or as a number."""
        if name in self.index:
            return name
        return self._loosely.get(loose(name)) or self.find_number(name)

    def find_number(self, name: str) -> str | None:
        """The one resource that is the same number as ``name``.

        >>> Spellings(["2.50", "15.0"]).find_number("15")
        '15.0'
        >>> Spellings(["1.10", "1.100"]).find_number("1.1")
        """
        return self._numbers.get(Decimal(name)) if _NUMBER.fullmatch(name) else None

    @cached_property
    def _loosely(self) -> dict[Hashable, str | None]:
        return _unless_shared((loose(name), name) for name in self.index)

    @cached_property
    def _numbers(self) -> dict[Hashable, str | None]:
        return _unless_shared((Decimal(x), x) for x in self.index if _NUMBER.fullmatch(x))


def _unless_shared(names: Iterable[tuple[Hashable, str]]) -> dict[Hashable, str | None]:
    found: dict[Hashable, str | None] = {}
    for spelling, name in names:
        found[spelling] = None if spelling in found else name
    return found


def match_resource(name: str, resources: Sequence[str]) -> str | None:
    """``Spellings.find``, for a single name."""
    return name if name in resources else Spellings(resources).find(name)
