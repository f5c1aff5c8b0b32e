"""The history window in memory, sampled if it is too long to fit on whole."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from replay.features.traits import TraitEncoder
from replay.logs.lists import Lists
from replay.logs.store.stream import Rows, rows_of, stream
from replay.theta.holdout import weights_of

MAX_ROWS = 400_000
MAX_CELLS = 40_000_000
# The columns that a history takes from the log's batches, if they have them.
_OPTIONAL = ("further", "reward", "unit", "propensity", "pattern")


@dataclass(frozen=True)
class History:
    """Rows to fit on. ``weight`` undoes any sampling, the log's own or ours. ``pairs`` has the
    encoded values of each row's logged pair."""

    features: pl.DataFrame
    resource: np.ndarray
    click: np.ndarray
    weight: np.ndarray
    pairs: np.ndarray
    reward: np.ndarray | None = None
    unit: np.ndarray | None = None
    propensity: np.ndarray | None = None
    pattern: np.ndarray | None = None
    further: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.click)

    def take(self, rows: np.ndarray, weight: np.ndarray) -> "History":
        def of(column: np.ndarray | None) -> np.ndarray | None:
            return None if column is None else column[rows]

        return History(
            features=rows_of(self.features, rows),
            resource=self.resource[rows],
            click=self.click[rows],
            weight=weight,
            pairs=self.pairs[rows],
            **{name: of(getattr(self, name)) for name in _OPTIONAL},
        )

    def sample(self, probability: np.ndarray, rng: np.random.Generator) -> "History":
        """Keep each row with ``probability[click]``."""
        probabilities = probability[self.click]
        kept = np.flatnonzero(rng.random(len(self)) < probabilities)
        return self.take(kept, self.weight[kept] / probabilities[kept])

    def at_most(self, limit: int, rng: np.random.Generator) -> "History":
        return self.sample(keep_probabilities(len(self), int(self.click.sum()), limit), rng)


def read_history(
    log: Rows,
    stop: int,
    scored: np.ndarray | None,
    offers: TraitEncoder,
    rng: np.random.Generator,
) -> tuple[History, np.ndarray, np.ndarray]:
    """The first ``stop`` rows or a sample of them, and each resource's full rows and clicks.
    ``scored`` is from ``scoring_weights``."""
    rows, clicks = np.zeros((2, len(log.resources)), np.int64)
    for batch in stream(log, 0, stop):
        rows += np.bincount(batch.resource, minlength=len(rows))
        clicks += np.bincount(batch.resource[batch.click == 1], minlength=len(rows))
    limit = min(MAX_ROWS, MAX_CELLS // max(len(log.features), 1))
    probability = keep_probabilities(stop, int(clicks.sum()), limit)
    parts = []
    for batch in stream(log, 0, stop, list(log.features)):
        weight = np.ones(len(batch.click)) if batch.weight is None else batch.weight
        optional = {name: getattr(batch, name) for name in _OPTIONAL}
        pairs = offers.of_offers(log, batch.pattern, Lists.of_one(batch.resource, len(rows)))
        whole = History(batch.features, batch.resource, batch.click, weight, pairs, **optional)
        if scored is not None and batch.unit is not None:
            weight = weight * (2 - weights_of(batch.unit, scored))
            whole = whole.take(np.flatnonzero(weight), weight[weight > 0])
        parts.append(whole.sample(probability, rng))
    return _joined(parts), rows, clicks


def _joined(parts: list[History]) -> History:
    arrays = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in ("resource", "click", "weight", "pairs", *_OPTIONAL)
        if getattr(parts[0], name) is not None
    }
    return History(pl.concat([part.features for part in parts], rechunk=True), **arrays)


def keep_probabilities(rows: int, clicks: int, limit: int) -> np.ndarray:
    """Chances of keeping a row without and with a click. Clicks carry most of the information."""
    if rows <= limit:
        return np.ones(2)
    kept_clicks = min(clicks, max(limit // 2, limit - (rows - clicks)))
    return np.array([(limit - kept_clicks) / max(rows - clicks, 1), kept_clicks / max(clicks, 1)])
