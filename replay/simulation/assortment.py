"""A world's catalogue: items with attributes, which come and go, and a few of them each time."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from replay.logs.catalogue import NAME, Catalogue
from replay.simulation.scenario import Scenario

# The effects of an advertiser and of a single item, as shares of the scenario's spread. That of a
# category for each type is all of it.
_OF_ADVERTISER, _OF_ITEM = 0.6, 0.3
# The effect of the price with the first numeric feature, beside that of a category with each.
_OF_PRICE = 0.8


@dataclass(frozen=True)
class Assortment:
    """The items in the order in which they appear, with an element for each. ``price`` is what the
    customer would pay, on a standard scale."""

    scenario: Scenario
    advertiser: np.ndarray
    category: np.ndarray
    price: np.ndarray

    @classmethod
    def of(cls, scenario: Scenario, rng: np.random.Generator) -> "Assortment":
        count = len(scenario.resource_names)
        advertiser = rng.integers(scenario.advertisers, size=count)
        category = rng.integers(scenario.item_categories, size=count)
        return cls(scenario, advertiser, category, rng.normal(size=count).round(3))

    def rates(self, types: int, rng: np.random.Generator) -> np.ndarray:
        """Shape (L, n)."""
        scenario, count = self.scenario, len(self.price)
        effects = _OF_ADVERTISER * rng.normal(size=scenario.advertisers)[self.advertiser]
        effects = effects + _OF_ITEM * rng.normal(size=count)
        effects = effects + rng.normal(size=(types, scenario.item_categories))[:, self.category]
        rates = np.exp(scenario.spread * effects + scenario.quirks * rng.normal(size=effects.shape))
        return np.minimum(rates * scenario.click_rate / rates.mean(), 1.0, order="C")

    def slopes(self, rng: np.random.Generator) -> np.ndarray:
        """On a standard scale, shape (continuous, n)."""
        scenario = self.scenario
        slopes = rng.normal(size=(scenario.continuous, scenario.item_categories))[:, self.category]
        slopes[:1] += _OF_PRICE * self.price
        return np.ascontiguousarray(slopes)

    def draw_candidates(self, moments: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For each of these shares of the log, one from each slice of the items that are live."""
        count, live = self.scenario.candidates, self.scenario.live_items
        first = (moments * (len(self.price) - live + 1)).astype(np.int32)
        edges = live * np.arange(count + 1) // count
        picks = edges[:-1] + rng.random((len(moments), count), np.float32) * np.diff(edges)
        return first[:, None] + np.minimum(picks.astype(np.int32), edges[1:].astype(np.int32) - 1)

    @property
    def table(self) -> pl.DataFrame:
        def names(stem: str, values: np.ndarray) -> pl.Series:
            return (f"{stem}-" + pl.Series(values + 1).cast(pl.String)).alias(stem)

        items = pl.Series(NAME, self.scenario.resource_names)
        attributes = names("advertiser", self.advertiser), names("category", self.category)
        return pl.DataFrame([items, *attributes, pl.Series("price", self.price)])

    @property
    def catalogue(self) -> Catalogue:
        return Catalogue(
            tuple(self.scenario.resource_names),
            self.table,
            {"advertiser": "text", "category": "text", "price": "number"},
            is_given=True,
            has_lists=True,
        )
