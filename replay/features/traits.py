"""From resources' attributes, and the columns of pairs, to the traits that a model reads."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from replay.features.encoder import Encoder, Feature
from replay.logs.catalogue import Catalogue
from replay.logs.lists import Lists
from replay.logs.store.stream import Rows, candidates_of, offers_of, stream_for_pairs
from replay.logs.values import viewed
from replay.utils.errors import InputError
from replay.utils.phrases import listed
from ulwe.beliefs.traits import Traits

# Each crossed slot costs time on every offer, and each of its values a row of weights. Past these
# counts, the slots with the most values only shift an offer's log odds.
_MOST_CROSSED, _MOST_ROWS = 16, 1_500
# Whole numbers are codes too, as an advertiser's often are, if so many items share each.
_ITEMS_PER_CODE = 2
_MOST_PAIR_LEVELS, _SAMPLED_PAIRS = 1_000, 400_000


@dataclass(frozen=True)
class TraitEncoder:
    """The slots are the name, then those of the ``items``' attributes, then those of ``pairs``."""

    names: tuple[str, ...]
    items: Encoder
    pairs: Encoder
    crossed: tuple[bool, ...]

    @classmethod
    def of_names(cls, names: tuple[str, ...]) -> "TraitEncoder":
        return cls(names, Encoder([]), Encoder([]), (True,))

    @classmethod
    def of_log(cls, log: Rows) -> "TraitEncoder":
        """Outcomes play no part."""
        catalogue, pairs = log.catalogue, Encoder([])
        items = Encoder([_attribute(each) for each in catalogue.view.iter_columns()])
        if catalogue.pairs:
            batch = next(stream_for_pairs(log, 0, log.rows, width=len(catalogue.pairs)))
            offers = offers_of(log, batch.pattern, candidates_of(log, batch), list(catalogue.pairs))
            sample = offers.values.head(_SAMPLED_PAIRS)
            views = (viewed(sample[name], kind) for name, kind in catalogue.pairs.items())
            pairs = Encoder([Feature.learn(each, _MOST_PAIR_LEVELS) for each in views])
        sizes = np.maximum([*items.levels, *pairs.levels], 1)
        order = np.argsort(sizes, kind="stable")[:_MOST_CROSSED]
        crossed = np.isin(np.arange(len(sizes)), order[sizes[order].cumsum() <= _MOST_ROWS])
        # With nothing else to tell items apart, only their names can show who likes which.
        only_names = not len(sizes) and bool(log.features) and not catalogue.is_vast
        return cls(
            catalogue.resources,
            items,
            pairs,
            (only_names or not catalogue.is_large, *crossed.tolist()),
        )

    @property
    def are_names(self) -> bool:
        """As for ``Traits``."""
        return self.crossed == (True,)

    @property
    def levels(self) -> tuple[int, ...]:
        return len(self.names), *self.items.levels, *self.pairs.levels

    def traits(self, catalogue: Catalogue | None = None) -> Traits:
        """Of a ``catalogue`` that has these names. Without one, no attribute is known."""
        count = len(self.names)
        attributes = np.tile(np.where(self.items.levels, -1, 0), (count, 1))
        if catalogue is not None and self.items.features:
            attributes = self.items.encode(self._attributes(catalogue))
        values = np.column_stack([np.arange(count), attributes]).astype(np.float32)
        return Traits(self.levels, self.crossed, values)

    def for_catalogue(self, catalogue: Catalogue) -> tuple["TraitEncoder", list[np.ndarray]]:
        """With its names, and with any new value of an attribute. The second part is as
        ``Model.for_traits`` takes it."""
        table, features = self._attributes(catalogue), []
        for each in self.items.features:
            is_category = each.has_codes and (each.kind == "text" or each.levels != [None])
            values = table[each.name].unique().sort().to_list() if is_category else []
            new = [value for value in values if value not in each.code_of]
            features.append(replace(each, levels=[*each.levels, *new]))
        wider = replace(self, names=catalogue.resources, items=Encoder(features))
        index = {name: code for code, name in enumerate(self.names)}
        earlier = [np.array([index.get(name, -1) for name in wider.names])]
        for before, now in zip(self.levels[1:], wider.levels[1:], strict=True):
            codes = np.arange(max(now, 1))
            earlier.append(np.where(codes < max(before, 1), codes, -1))
        return wider, earlier

    def require_pairs(self, present: Collection[str], owner: str) -> None:
        if missing := [name for name in self.pairs.names if name not in present]:
            raise InputError(
                f"Θ was fitted on {listed(missing)} of each candidate, which {owner} lacks. Give a "
                "row for each candidate with those columns, or fit Θ again without them."
            )

    def encode_pairs(self, values: pl.DataFrame) -> np.ndarray:
        """Shape (pairs, slots)."""
        if not self.pairs.features:
            return np.zeros((values.height, 0), np.float32)
        return np.ascontiguousarray(self.pairs.encode(_as_seen_by(self.pairs, values)))

    def of_offers(self, log: Rows, pattern: np.ndarray | None, candidates: Lists) -> np.ndarray:
        """``encode_pairs`` for the ``candidates`` of rows that have these patterns."""
        return self.encode_pairs(offers_of(log, pattern, candidates, self.pairs.names).values)

    def _attributes(self, catalogue: Catalogue) -> pl.DataFrame:
        if missing := [name for name in self.items.names if name not in catalogue.table]:
            raise InputError(
                f"Θ was fitted on the items' {listed(missing)}. Give a table of items that has "
                "them, or fit Θ again without."
            )
        return _as_seen_by(self.items, catalogue.table)


def _as_seen_by(encoder: Encoder, table: pl.DataFrame) -> pl.DataFrame:
    """From the user's own values. ``conform`` refuses text where Θ knows numbers."""
    return pl.DataFrame([viewed(x.conform(table[x.name]), x.kind) for x in encoder.features])


def _attribute(values: pl.Series) -> Feature:
    """Every value of a category has a code, since the prior keeps a rare one in its place."""
    feature, known = Feature.learn(values, len(values)), values.drop_nulls()
    are_codes = feature.kind == "text" or (
        (known == known.round()).all() and 2 < known.n_unique() <= len(known) / _ITEMS_PER_CODE
    )
    if not are_codes:
        return feature
    return replace(feature, levels=values.unique().sort().to_list(), open_ended=False)
