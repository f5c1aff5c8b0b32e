"""What is known of the resources apart from their outcomes."""

import io
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import polars as pl

from replay.logs import size_limits
from replay.logs.names import Spellings
from replay.logs.values import Kind, viewed

#: Up to so many resources each have rows enough for a model and a table of their own.
FEW = 100
#: The columns of a table of items that are prices, and no attributes.
PRICES = ("revenue", "offer_cost", "click_cost")
#: The column of a table of items that has their names.
NAME = "resource"
#: Before the name of an item's column, where the customer has one of that name too.
OF_ITEM = "item."
#: Among the columns of pairs, the place of each in a log that has a row for each candidate.
SOURCE_ROW = " source row"


@dataclass(frozen=True, eq=False)
class Catalogue:
    """
    Attributes:
        items: The user's own values, after the column ``NAME``. There is a row for each of the
            ``resources``, and then for any further items. ``NAME`` is null where the user's table
            lacks the resource. Without such a table it has no columns.
        attributes: The columns of ``items`` that models read, and how.
        pairs: The same for the columns that describe a pair of arrival and candidate.
        aside: Further columns of either kind, which only the user's own policies may read.
        key: What the log calls the resource's column, and ``is_numbered`` whether that holds
            whole numbers.
        is_given: Whether the user gave a table of items, or a row for each candidate.
        by_candidate: Whether the log has such rows.
        has_lists: Whether arrivals differ in their candidates.
    """

    resources: tuple[str, ...]
    items: pl.DataFrame = field(default_factory=pl.DataFrame)
    attributes: Mapping[str, Kind] = field(default_factory=dict)
    pairs: Mapping[str, Kind] = field(default_factory=dict)
    aside: Mapping[str, Kind] = field(default_factory=dict)
    key: str = NAME
    is_numbered: bool = False
    is_given: bool = False
    by_candidate: bool = False
    has_lists: bool = False

    @property
    def is_large(self) -> bool:
        """Whether evidence is shared between the items, since each has too little of its own."""
        return len(self.resources) > FEW and (self.has_lists or self.is_given)

    @property
    def is_vast(self) -> bool:
        """Whether the resources are too many to keep a number for each of them at each row."""
        return len(self.resources) > size_limits.CANDIDATES

    @property
    def is_plain(self) -> bool:
        """Whether a model needs to know nothing of an offer but which of a few resources it is."""
        return not (self.attributes or self.pairs or self.is_large)

    @property
    def has_prices(self) -> bool:
        return any(role in self.items for role in PRICES)

    @cached_property
    def spellings(self) -> Spellings:
        return Spellings(self.resources)

    @property
    def table(self) -> pl.DataFrame:
        """The resources' own rows of ``items``."""
        return self.items.head(len(self.resources))

    @cached_property
    def view(self) -> pl.DataFrame:
        """The attributes as Θ sees them."""
        columns = [viewed(self.table[name], kind) for name, kind in self.attributes.items()]
        return pl.DataFrame(columns or None, height=len(self.resources))

    def categories(self, first: Collection[str] = ()) -> pl.DataFrame:
        """The attributes that are text, after the columns that are named ``first``."""
        texts = [name for name, kind in self.attributes.items() if kind == "text"]
        names = dict.fromkeys([*first, *texts])
        return pl.DataFrame(
            [viewed(self.table[x], "text").alias(x.removeprefix(OF_ITEM)) for x in names]
        )

    @property
    def kinds(self) -> dict[str, Kind]:
        """All that a user's model may read of an offer."""
        names: dict[str, Kind] = {NAME: "text", self.key: "text"}
        prices: dict[str, Kind] = {name: "number" for name in PRICES if name in self.items}
        return {**names, **self.attributes, **self.pairs, **self.aside, **prices}

    def column(self, name: str) -> pl.Series | None:
        """Each resource's value. None for a column of pairs."""
        if name in (NAME, self.key):
            is_number = self.is_numbered and name == self.key
            return (self._names.cast(pl.Int64, strict=False) if is_number else self._names).alias(
                name
            )
        return self.table[name] if name in self.items else None

    @cached_property
    def _names(self) -> pl.Series:
        return pl.Series(self.resources, dtype=pl.String)

    def for_resources(self, resources: Sequence[str]) -> "Catalogue":
        """With those first, under those spellings. Other items are kept after them."""
        if not self.items.width:
            return replace(self, resources=tuple(resources))
        items = self.items.filter(pl.col(NAME).is_not_null())
        known = Spellings(items[NAME].to_list())
        rows = pl.Series([known.index.get(known.find(x) or "") for x in resources], dtype=pl.Int64)
        own = items[rows].with_columns(
            pl.when(rows.is_not_null()).then(pl.Series(resources)).alias(NAME)
        )
        others = items.filter(~pl.int_range(pl.len()).is_in(rows.drop_nulls().implode()))
        return replace(self, resources=tuple(resources), items=pl.concat([own, others]))

    def apart_from(self, features: Collection[str]) -> "Catalogue":
        """With no column of items that is called as one of the customer's ``features``."""
        taken = [x for x in self.items.columns if x in features and x not in (NAME, *PRICES)]
        names = {name: OF_ITEM + name for name in taken}
        attributes, aside = (
            {names.get(name, name): kind for name, kind in each.items()}
            for each in (self.attributes, self.aside)
        )
        return replace(self, items=self.items.rename(names), attributes=attributes, aside=aside)

    def without(self, columns: Collection[str]) -> "Catalogue":
        attributes, aside = (
            {name: kind for name, kind in each.items() if name not in columns}
            for each in (self.attributes, self.aside)
        )
        return replace(self, items=self.items.drop(columns), attributes=attributes, aside=aside)

    def to_stored(self) -> tuple[dict[str, Any], bytes]:
        """What JSON can hold but for the resources, and the ``items`` as an Arrow file."""
        file = io.BytesIO()
        self.items.write_ipc(file, compression="zstd", compat_level=pl.CompatLevel.oldest())
        return {name: getattr(self, name) for name in _IN_JSON}, file.getvalue()

    @classmethod
    def from_stored(
        cls, resources: Sequence[str], fields: Mapping[str, Any], items: bytes
    ) -> "Catalogue":
        import pyarrow as pa

        table = pl.DataFrame(pa.ipc.open_file(items).read_all()) if items else pl.DataFrame()
        return cls(tuple(resources), table, **fields)


_IN_JSON = (
    "attributes",
    "pairs",
    "aside",
    "key",
    "is_numbered",
    "is_given",
    "by_candidate",
    "has_lists",
)
