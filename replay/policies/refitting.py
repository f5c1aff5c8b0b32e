"""Which rows an unfitted estimator learns from, and which rows each of its fits answers for.

A row is always scored by a fit on earlier rows. Fitting by folds would use later ones too, and the
usual interval then holds too rarely.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from replay.logs.lists import Lists
from replay.logs.store.stream import Rows, offers_of, rows_of, stream
from replay.policies.customers import Scope
from replay.policies.learnt import Examples, Learner, Learnt, predicts_chances
from replay.policies.precomputed import Precomputed
from replay.theta.holdout import keep_their_resource, scoring_weights, weights_of
from ulwe import Problem
from ulwe.profit import profit_of
from ulwe.runtime.lessons import Updates

# The window is cut into so many equal stretches. After a short history the first is halved, down
# to the last share of the window.
_STRETCHES, _SHORTEST = 8, 1 / 64
# A longer log is thinned evenly.
_MOST_ROWS, _MOST_CELLS = 1_000_000, 40_000_000


@dataclass(frozen=True)
class Refits:
    """
    Attributes:
        stages: The policy under each fit, in turn.
        stage: The one that answers for each replayed row.
        last: Under the fit on the whole log.
        every: Only one row in so many was fitted on.
    """

    stages: list[Precomputed]
    stage: np.ndarray
    last: Precomputed
    every: int

    @classmethod
    def of(
        cls,
        policy: Precomputed,
        log: Rows,
        start: int,
        scope: Scope,
        problem: Problem,
        updates: Updates | None,
    ) -> "Refits":
        """``updates`` say, in rows from ``start``, when outcomes come to be known."""
        has_amounts = next(log.batches(0, 1)).reward is not None
        are_rates = predicts_chances(policy.source) or (policy.kind == "rates" and not has_amounts)
        learner = Learner(policy.where, policy.source, scope)
        every = -(-log.rows // min(_MOST_ROWS, _MOST_CELLS // max(len(scope.features), 1)))
        rows = _examples(log, scope, learner.of_offers, None if are_rates else problem, every)
        bounds, shift = (0.0, 1.0) if are_rates else (-np.inf, np.inf), 0.0
        if not are_rates and problem.default is None and not problem.has_costs:
            # Nothing is saved by making no offer, so every score must be above 0.
            bounds = rows.target.min(), rows.target.max()
            shift = 1e-3 * np.ptp(bounds) - min(bounds[0], 0.0)

        def under(learnt: Learnt) -> Precomputed:
            return replace(policy, kind="rates" if are_rates else "scores", source=learnt)

        cuts, position = _cuts(start, log.rows), np.arange(0, log.rows, every)
        met, may_teach = _when_met(log, start)
        stages = []
        for cut in cuts:
            known = position < start + _known_at(updates, cut - start)
            known &= may_teach[position] | (cut > start)
            stages.append(under(learner.fit(rows.take(np.flatnonzero(known)), bounds, shift)))
        stage = (cuts.searchsorted(met[start:], "right") - 1).clip(0)
        return cls(stages, stage, under(learner.fit(rows, bounds, shift)), every)

    @property
    def note(self) -> str:
        thinned = f" It was shown one row in {self.every:,}." if self.every > 1 else ""
        return (
            f"{self.last.label} was fitted {len(self.stages)} times, each on the rows before those "
            f"that it was scored on. A fit on the whole log may earn a little more.{thinned}"
        )


def _cuts(start: int, rows: int) -> np.ndarray:
    shares, first = list(np.arange(_STRETCHES) / _STRETCHES), 1 / _STRETCHES
    while first > _SHORTEST and first * (rows - start) > 2 * start:
        shares.append(first := first / 2)
    return np.unique((start + np.array(shares) * (rows - start)).astype(np.int64))


def _known_at(updates: Updates | None, row: int) -> int:
    if updates is None:
        return row
    done = updates.at.searchsorted(row, "right")
    return int(updates.upto[done - 1]) if done else 0


def _when_met(log: Rows, start: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row: the row by whose time its fit is chosen, and whether the first fit may see it.

    A unit that keeps its resource would confirm whatever its own earlier rows had taught. So all
    its rows go by the fit from before it first came. Of the history's units, the first fit sees
    only those that are not scored.
    """
    met, may_teach = np.arange(log.rows), np.ones(log.rows, bool)
    if next(log.batches(0, 1)).unit is None:
        return met, may_teach
    parts = [(x.unit, x.resource, x.propensity) for x in stream(log, 0, log.rows)]
    unit, resource, propensity = map(np.concatenate, zip(*parts, strict=True))
    _, first, group = np.unique(unit, return_index=True, return_inverse=True)
    again = first[group] < met
    same = (resource == resource[first[group]])[again]
    if not keep_their_resource(len(same), int(same.sum()), float((same / propensity[again]).sum())):
        return met, may_teach
    if start and (scored := scoring_weights(log, start)) is not None:
        may_teach = weights_of(unit, scored) < 2
    return first[group], may_teach


def _examples(
    log: Rows, scope: Scope, of_offers: list[str], prices: Problem | None, every: int
) -> Examples:
    """One row in ``every``. The target is the click, or under these ``prices`` the profit."""
    frames, targets, weights, row = [], [], [], 0
    for batch in stream(log, 0, log.rows, list(scope.features)):
        kept, row = np.arange(-row % every, len(batch.click), every), row + len(batch.click)
        shown = Lists.of_one(batch.resource[kept], len(log.resources))
        pattern = None if batch.pattern is None else batch.pattern[kept]
        offers = offers_of(log, pattern, shown, of_offers).values
        frames.append(offers.with_columns(rows_of(batch.table, kept).select(list(scope.features))))
        target = batch.click.astype(np.int64)
        if prices is not None:
            reward = target if batch.reward is None else batch.reward
            paid = batch.further @ prices.tariff.charges
            target = profit_of(prices.tariff, batch.resource, reward, target, 1.0, paid)
        targets.append(target[kept])
        weights += [] if batch.weight is None else [batch.weight[kept]]
    weight = np.concatenate(weights) if weights else None
    return Examples(pl.concat(frames), np.concatenate(targets), weight)
