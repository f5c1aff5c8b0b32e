"""Which resources a row of the budgets is for."""

import difflib
import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import product
from typing import NamedTuple

import polars as pl

from replay.logs.budgets.sheet import Sheet
from replay.logs.budgets.terms import Offering
from replay.logs.catalogue import NAME, OF_ITEM
from replay.logs.formats.headers import is_total
from replay.logs.names import Spellings, suggestion
from replay.logs.values import viewed
from replay.utils.phrases import listed, shown

EACH = "each"
# A value that no item has is taken for a slip of the pen if it is this like one without a row.
_SIMILAR = 0.8
_MOST_NOTES = 20


class BadRow(Exception):
    """What is wrong with a row, as a sentence."""


class Target(NamedTuple):
    """What a limit on these ``members`` is called. It ``is_own`` if it is one resource's name."""

    name: str
    members: list[str]
    is_own: bool = False


class Targets:
    """
    Attributes:
        notes: On names that were matched loosely.
        unmet: What rows named, and no resource is. A catalogue's budgets often cover more items
            than its log.
    """

    def __init__(self, offers: Offering, sheet: Sheet):
        self._catalogue, self._default, self._sheet = offers.catalogue, offers.default, sheet
        self._others = [name for name in self._catalogue.resources if name != self._default]
        self._values = {name: self._members_by_value(name) for name in sheet.attributes}
        self._spellings = {name: Spellings(list(each)) for name, each in self._values.items()}
        items = self._catalogue.items
        self._spare = Spellings(
            items[NAME][len(self._catalogue.resources) :].to_list() if items.width else []
        )
        self.notes: list[str] = []
        self.unmet: list[str] = []

    def _members_by_value(self, attribute: str) -> dict[str, list[str]]:
        """With the values of all the items, whether or not they are among the resources."""
        found: dict[str, list[str]] = {}
        values: pl.Series = viewed(self._catalogue.items[attribute], "text")
        for value, name in zip(values, self._catalogue.resources, strict=False):
            if value is not None and name != self._default:
                found.setdefault(value, []).append(name)
        return {value: found.get(value, []) for value in values.drop_nulls().unique().sort()}

    def is_for_each(self, text: str | None, attributes: Mapping[str, str]) -> bool:
        """Whether the row stands for several, one for each resource or value."""
        cells = [
            (text, self._catalogue.spellings),
            *((x, self._spellings[k]) for k, x in attributes.items()),
        ]
        return any((x or "").lower() == EACH and known.find(x or "") is None for x, known in cells)

    def of(self, text: str | None, attributes: Mapping[str, str]) -> Iterator[Target]:
        """From a row's resource, and the values that it names. Beside a resource's own name, those
        only describe it."""
        is_each = self.is_for_each(text, {})
        if not (is_each or (attributes and text in (None, "*"))):
            yield from self._named(text)
            return
        for parts in product(*(self._by_value(*cell) for cell in attributes.items())):
            members = parts[0].members if parts else self._others
            for part in parts[1:]:
                members = sorted(set(members) & set(part.members))
            if is_each:
                yield from (Target(name, [name], True) for name in members)
            elif members:
                yield Target(", ".join(part.name for part in parts), members)

    def _by_value(self, attribute: str, text: str) -> list[Target]:
        values, called = self._values[attribute], attribute.removeprefix(OF_ITEM)
        if self.is_for_each(None, {attribute: text}):
            return [Target(name_for(called, value), own) for value, own in values.items()]
        known, found = self._spellings[attribute], []
        for part in [text] if known.find(text) else map(str.strip, text.split("|")):
            if (value := known.find(part)) is None:
                self._refuse_slip(part, attribute)
            if not values.get(value or ""):
                self.unmet.append(f"{called} {part}")
            found.append(value or part)
        members = [name for value in dict.fromkeys(found) for name in values.get(value, ())]
        return [Target(name_for(called, "|".join(found)), members)]

    def _refuse_slip(self, text: str, attribute: str) -> None:
        known, written = self._spellings[attribute], self._sheet.attributes[attribute]
        have_rows = {
            known.find(part.strip())
            for each in filter(None, written)
            for part in (each, *each.split("|"))
        }
        # Ids that differ only in their digits are alike without being slips.
        others = [x for x in known.index if x not in have_rows and _letters(x) != _letters(text)]
        similar = difflib.get_close_matches(text, others, n=1, cutoff=_SIMILAR)
        if similar or have_rows == {None} or is_total(text):
            raise BadRow(
                f"no item has the {attribute.removeprefix(OF_ITEM)} {shown(text)}."
                f"{suggestion(text, similar or known.index)} Correct it or remove the row. "
                f"The items have {listed(known.index)}."
            )

    def _named(self, text: str | None) -> Iterator[Target]:
        """A resource's real name matches first."""
        if text is None:
            also = f", or fill in {listed(self._values)}" if self._values else ""
            raise BadRow(f"the resource is empty. Name one from the log{also}.")
        if self._catalogue.spellings.find(text) is not None or not (text == "*" or "|" in text):
            if name := self._resource(text):
                yield Target(name, [name], True)
        elif text == "*":
            yield Target(text, self._others)
        elif members := [x for part in text.split("|") if (x := self._resource(part.strip()))]:
            yield Target("|".join(members), list(dict.fromkeys(members)))

    def _resource(self, text: str) -> str | None:
        """None for an item that is not among the resources."""
        resources, name = self._catalogue.resources, self._catalogue.spellings.find(text)
        if name is None and is_total(text):
            raise BadRow("this is a row of totals. Remove it, or write * for a limit on them all.")
        if name is None and not (self._spare.find(text) or self._may_lack_items):
            raise BadRow(
                f"the log has no resource {shown(text)}.{suggestion(text, resources)} "
                f"Correct the name or remove the row. The log has {listed(resources)}."
            )
        if name is None:
            self.unmet.append(text)
        elif name != text and len(self.notes) < _MOST_NOTES:
            self.notes.append(f"The budget for {shown(text)} applies to the log's {shown(name)}.")
        return name

    @cached_property
    def _may_lack_items(self) -> bool:
        """Where no row names a resource, the names are more likely of another kind."""
        catalogue, written = self._catalogue, self._sheet.cells.get("resource", ())
        is_catalogue = catalogue.is_large or catalogue.by_candidate
        return is_catalogue and any(catalogue.spellings.find(str(x)) for x in written if x)


def name_for(attribute: str, value: str) -> str:
    """
    >>> name_for("advertiser", "7"), name_for("advertiser", "advertiser-7")
    ('advertiser 7', 'advertiser-7')
    """
    return value if value.casefold().startswith(attribute.casefold()) else f"{attribute} {value}"


def _letters(text: str) -> str:
    return re.sub(r"\d", "", text.casefold())
