"""A server's catalogue, and a customer's candidates from it.

Items are only ever added, so that the journal's indices stay true. One that a later table leaves
out keeps its last row, and is no longer offered.
"""

from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from replay.logs import size_limits
from replay.logs.catalogue import NAME, Catalogue
from replay.logs.findings import Findings
from replay.logs.items.item_table import read_items
from replay.serving.customers import Values, own_values
from replay.theta.model import Theta
from replay.utils.errors import InputError
from replay.utils.phrases import listed


class Candidates(NamedTuple):
    """``indices`` are in rising order, or None for all of Θ's resources. ``values`` has a list for
    each column of pairs."""

    indices: list[int] | None
    values: Values


@dataclass(frozen=True)
class Items:
    """``current`` are the indices of those in the latest table. None if there was none."""

    catalogue: Catalogue
    current: Sequence[int] | None = None

    @classmethod
    def at_start(cls, theta: Theta, source: Any, default: str | None) -> "Items":
        """Of Θ's resources, a table needs to bring only the ``default`` along."""
        if source is None:
            return cls(theta.catalogue)
        start = replace(theta.catalogue, resources=(default,) if default else ())
        return cls(start).with_table(theta, source, default)

    def with_table(self, theta: Theta, source: Any, default: str | None) -> "Items":
        old = self.catalogue
        table = read_items(source, old.key, Findings()).apart_from(theta.features)
        # A number keeps the spelling that Θ's log gave it.
        known = old.spellings, theta.catalogue.spellings
        names = [
            next(filter(None, (x.find(name) for x in known)), name) for name in table.resources
        ]
        resources = tuple(dict.fromkeys([*old.resources, *names]))
        if len(resources) > size_limits.RESOURCES:
            raise InputError(
                f"The server would have known more than {size_limits.RESOURCES:,} items, which is "
                "the limit. Start a new one with those that are live."
            )
        rows = table.items.with_columns(pl.Series(NAME, names))
        if old.items.width:
            retired = old.items.filter(~pl.col(NAME).is_in(names))
            rows = pl.concat([rows, retired], how="diagonal_relaxed")
        described: Any = {
            "attributes": {**old.attributes, **table.attributes},
            "aside": {**old.aside, **table.aside},
        }
        catalogue = replace(old, items=rows, is_given=True, **described).for_resources(resources)
        current = {catalogue.spellings.index[name] for name in filter(None, [*names, default])}
        return Items(catalogue, sorted(current))

    def candidates(self, eligible: Any, default: int) -> Candidates:
        """From the caller's names, or frame of candidates. A catalogue's always have the
        ``default`` among them."""
        columns: Values = {}
        if eligible is None:
            indices = self.current
            if len(indices or self.catalogue.resources) > size_limits.CANDIDATES:
                raise InputError(
                    f"The server has more than {size_limits.CANDIDATES:,} items, too many to rank "
                    "them all. Pass this customer's candidates as eligible=."
                )
            found = None if indices is None else list(indices)
        elif hasattr(eligible, "columns") or isinstance(eligible, Mapping):
            found, columns = self._of_frame(eligible)
        else:
            found = sorted(
                set(self._indices([eligible] if isinstance(eligible, str) else eligible))
            )
        if found and len(found) > size_limits.CANDIDATES:
            raise InputError(
                f"There are {len(found):,} candidates, and the limit is "
                f"{size_limits.CANDIDATES:,}. Pass the most promising ones."
            )
        if columns and not self.catalogue.is_given:
            raise InputError(
                f"The candidates have the columns {listed(columns)}, but this server has no "
                "catalogue to log them with. Give it items=, or pass only their names."
            )
        candidates = Candidates(found, columns)
        return _with_default(candidates, default) if self.catalogue.is_given else candidates

    def _of_frame(self, frame: Any) -> tuple[list[int], Values]:
        given = {
            name: list(frame[name])
            for name in getattr(frame, "column_names", None) or getattr(frame, "columns", frame)
        }
        columns, key = own_values(given), self.catalogue.key
        if NAME not in columns and key not in columns:
            raise InputError(
                f"The candidates have the columns {listed(columns)}. Call the one that names them "
                f"{key!r}."
            )
        indices = self._indices(columns.pop(key if key in columns else NAME))
        if len(set(indices)) < len(indices):
            twice = next(index for index in indices if indices.count(index) > 1)
            raise InputError(
                f"{self.catalogue.resources[twice]!r} is a candidate twice. List it once."
            )
        if any(len(each) != len(indices) for each in columns.values()):
            raise InputError("The candidates' columns differ in length. Give one value a row.")
        order = np.argsort(indices).tolist()
        own = (name for name in columns if name != NAME and name not in self.catalogue.items)
        return sorted(indices), {name: [columns[name][k] for k in order] for name in own}

    def _indices(self, given: Iterable[Any]) -> list[int]:
        known, names = self.catalogue.spellings, list(map(str, given))
        found = [name if name in known.index else known.find_number(name) for name in names]
        if unknown := sorted({name for name, own in zip(names, found, strict=True) if own is None}):
            remedy = " Add new items with set_items first, which settles their prices and budgets."
            raise InputError(
                f"{listed(unknown)} is not among the resources {listed(known.index)}.{remedy}"
            )
        return [known.index[name] for name in found if name is not None]


def _with_default(candidates: Candidates, default: int) -> Candidates:
    indices = candidates.indices
    if default < 0 or indices is None or default in indices:
        return candidates
    place = bisect_left(indices, default)
    values = {
        name: [*each[:place], None, *each[place:]] for name, each in candidates.values.items()
    }
    return Candidates([*indices[:place], default, *indices[place:]], values)
