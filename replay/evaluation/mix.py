"""The mix of customers, and what a change in it since an earlier run is worth."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from scipy import sparse

from replay.logs.columns.people import identifies_people
from replay.logs.store.stream import Rows, rows_of, stream
from replay.report.earlier import Shift
from replay.report.results import FeatureMix
from replay.theta.bins import Bins
from ulwe import Problem
from ulwe.profit import profit_of

_MOST_FEATURES, _MOST_VALUES, _RANGES = 24, 12, 5
# A report is passed around, so it names no value that only a few customers have.
_FEWEST_ROWS = 50
_ROWS_FOR_BINS, _ROWS_FOR_SHARES, _ROWS_FOR_WORTH = 5_000, 100_000, 500_000
# What a bin adds to the profit is pulled toward 0 by so many rows.
_PRIOR_ROWS = 10.0


def mix_of(log: Rows, start: int) -> tuple[FeatureMix, ...]:
    if not (names := list(log.features)[:_MOST_FEATURES]):
        return ()
    frames, weights, _ = zip(*_sample(log, start, names, _ROWS_FOR_SHARES, None), strict=True)
    frame, weight, mix = pl.concat(frames), np.concatenate(weights), []
    for values in frame:
        if bins := _bins_of(values.gather_every(-(-len(values) // _ROWS_FOR_BINS))):
            shares = np.bincount(bins.assign(values), weight, bins.size) / weight.sum()
            cuts = None if bins.cuts is None else tuple(bins.cuts)
            mix.append(
                FeatureMix(bins.name, cuts, tuple(bins.levels), tuple(shares.round(5).tolist()))
            )
    return tuple(mix)


def _bins_of(values: pl.Series) -> Bins | None:
    if identifies_people(values.name, values):
        return None
    if values.dtype != pl.String and values.n_unique() > _MOST_VALUES:
        return Bins.of_ranges(values, _RANGES)
    common = values.filter(
        values.to_frame().select(pl.len().over(pl.first())).to_series() >= _FEWEST_ROWS
    )
    return Bins.of_values(common, _MOST_VALUES) if len(common.drop_nulls()) else None


def worth_of_shift(earlier: Sequence[FeatureMix], log: Rows, start: int, problem: Problem) -> Shift:
    """What this log's own offers earned from each bin of each feature says how much more they earn
    on its customers than they would have on the ``earlier`` ones."""
    mix = [each for each in earlier if _fits(each, log)]
    if not mix:
        return Shift()
    names = [each.name for each in mix]
    frames, weights, profits = zip(
        *_sample(log, start, names, _ROWS_FOR_WORTH, problem), strict=True
    )
    frame, weight, profit = pl.concat(frames), np.concatenate(weights), np.concatenate(profits)
    bins = [Bins(x.name, None if x.cuts is None else list(x.cuts), list(x.levels)) for x in mix]
    firsts = np.cumsum([0, *(each.size for each in bins)])
    columns = np.column_stack([each.assign(frame[each.name]) for each in bins]) + firsts[:-1]
    entries = np.ones(columns.size), columns.ravel(), np.arange(len(frame) + 1) * len(bins)
    design, weight = sparse.csr_array(entries, (len(frame), firsts[-1])), weight / weight.mean()
    moved = design.T @ weight / len(weight) - np.concatenate([each.shares for each in mix])
    normal = (design.T @ design.multiply(weight[:, None])).toarray() + _PRIOR_ROWS * np.eye(
        len(moved)
    )
    profit = weight * (profit - np.average(profit, weights=weight))
    # The ridge regression's answer for the move is a weighted sum of the rows' profits.
    direction = np.linalg.solve(normal, moved)
    effects = (design @ direction) * profit
    # What the ridge holds back, as for customers who no longer come, is not known at all.
    unknown = _PRIOR_ROWS * np.linalg.norm(direction) * np.abs(profit).mean()
    error = math.hypot(np.linalg.norm(effects), unknown)
    return Shift(1_000 * float(effects.sum()), 1_000 * error, is_known=True)


def _fits(feature: FeatureMix, log: Rows) -> bool:
    is_text = any(isinstance(each, str) for each in feature.levels)
    size = len(feature.levels if feature.cuts is None else feature.cuts) + 2
    kind = log.features.get(feature.name)
    return kind == ("text" if is_text else "number") and len(feature.shares) == size


def _sample(
    log: Rows, start: int, names: list[str], most: int, prices: Problem | None
) -> Iterator[tuple[pl.DataFrame, np.ndarray, np.ndarray]]:
    """Features, weights and, given ``prices``, what the logged offers earned."""
    rng, share = np.random.default_rng(0), most / (log.rows - start)
    for batch in stream(log, start, log.rows, names):
        kept = np.flatnonzero(rng.random(len(batch.click), np.float32) < share)
        click, profit = batch.click[kept].astype(float), np.zeros(0)
        if prices is not None:
            reward = click if batch.reward is None else batch.reward[kept]
            paid = batch.further[kept] @ prices.tariff.charges
            profit = profit_of(prices.tariff, batch.resource[kept], reward, click, 1.0, paid)
        weight = np.ones(len(kept)) if batch.weight is None else batch.weight[kept]
        yield rows_of(batch.features, kept), weight, profit
