"""What a table, a rule or a model is asked about, and what it may read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from replay.logs.catalogue import SOURCE_ROW, Catalogue
from replay.logs.lists import Lists
from replay.logs.names import Spellings, suggestion
from replay.logs.store.log import Log
from replay.logs.store.stream import rows_of
from replay.logs.values import OwnTypes
from replay.utils.errors import InputError
from replay.utils.phrases import listed, shown


@dataclass(frozen=True)
class Scope:
    """
    Attributes:
        features: Each feature's kind, number or text.
        aside: The same for the further columns that policies may read.
        withheld: Why each of the log's other columns may not be read, with the remedy.
        ordered: Whether the user chose the order of the features.
        source_rows: How many rows the log has as the user has it. None without such a log.
        source: That log, if it was given as a frame.
        own_types: The columns' types in the user's table.
        reordered: Whether a query has sorted the log's rows.
        catalogue: What a model of pairs may read of an offer.
        log, start: The loaded log, if there is one, and its first row that is replayed.
    """

    resources: tuple[str, ...]
    default: str | None
    features: Mapping[str, str]
    seed: int
    aside: Mapping[str, str] = field(default_factory=dict)
    withheld: Mapping[str, str] = field(default_factory=dict)
    ordered: bool = False
    source_rows: int | None = None
    source: Any = None
    own_types: OwnTypes = field(default_factory=OwnTypes)
    reordered: bool = False
    catalogue: Catalogue = field(default_factory=lambda: Catalogue(()))
    log: Log | None = None
    start: int = 0

    @property
    def columns(self) -> dict[str, str]:
        return {**self.features, **self.aside}

    @cached_property
    def spellings(self) -> Spellings:
        return Spellings(self.resources)

    @property
    def of_offers(self) -> dict[str, str]:
        """The kinds of the columns that only a model of pairs may read."""
        return {
            name: kind for name, kind in self.catalogue.kinds.items() if name not in self.columns
        }

    def of_pairs(self) -> "Scope":
        """With those columns too. A pandas log would lend a model its own rows, and so what was
        shown."""
        source = self.source if isinstance(self.source, pl.DataFrame) else None
        return replace(self, aside={**self.aside, **self.of_offers}, source=source)

    def reading(self, name: str) -> list[str]:
        """The columns behind a name, which may be a struct's."""
        fields = [each for each in self.own_types.leaves_of(name) if each in self.columns]
        return [name] if name in self.columns else fields

    def require(self, where: str, names: Sequence[str]) -> None:
        """Refuse a policy that reads any column but those in scope."""
        for name in names:
            if name in self.of_offers and name not in self.withheld:
                raise InputError(
                    f"{where} reads {shown(name)}, which differs between a customer's candidates. "
                    "Score each candidate, with scores:column=NAME or replay.Scores."
                )
            if name in self.withheld and name not in self.columns:
                raise InputError(f"{where} reads {shown(name)}, which {self.withheld[name]}")
            if name not in self.columns:
                hint = suggestion(name, [*self.columns, *self.of_offers])
                raise InputError(
                    f"{where} reads {shown(name)}, which is not among the features "
                    f"({listed(self.columns) or 'there are none'})."
                    f"{hint or ' Name it in --features.'}"
                )


class Customers(NamedTuple):
    """Some rows' ``features`` as the user's table has them, and their places in that table.
    ``offers`` has their ``candidates``' own columns, if any are wanted."""

    features: pl.DataFrame
    source_row: np.ndarray
    candidates: Lists | None = None
    offers: pl.DataFrame | None = None

    def take(self, rows: np.ndarray) -> "Customers":
        candidates, offers = self.candidates and self.candidates.take(rows), self.offers
        if self.candidates and offers is not None:
            offers = rows_of(offers, np.arange(len(offers))[self.candidates.entries_of(rows)])
        return Customers(rows_of(self.features, rows), self.source_row[rows], candidates, offers)

    def pairs(self) -> "Customers":
        """With a row for each candidate."""
        assert self.candidates is not None and self.offers is not None
        owner, offers = self.candidates.owner, self.offers
        rows = (
            offers[SOURCE_ROW].fill_null(-1).to_numpy()
            if SOURCE_ROW in offers
            else self.source_row[owner]
        )
        columns = [*rows_of(self.features, owner), *offers.drop(SOURCE_ROW, strict=False)]
        return Customers(pl.DataFrame(columns or None, height=len(owner)), rows)


class Reader(NamedTuple):
    """``answer`` gives a frame with a row for each customer, from their values of ``columns``.
    If it is ``opaque``, nothing shows that it takes the customers one at a time. A table that
    is joined ``by_id`` has rows in an order of its own."""

    columns: Sequence[str]
    answer: Callable[[Customers], pl.DataFrame]
    opaque: bool = False
    by_id: bool = False
