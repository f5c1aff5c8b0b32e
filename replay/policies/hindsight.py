"""Signs that a model was fitted on the rows that are to score it.

1. It knows what was logged. That was drawn at random, so no honest number can predict it.
2. It explains the log's noise. Among like customers, outcomes stray from any honest prediction at
   least as much as chance makes them. From a fit to those outcomes they stray less.
3. Its finest detail pays best. A fit draws its borders around single clicks, so outcomes rise more
   steeply with its numbers among like customers than between groups of them. With an honest model
   that is the same, or the reverse, however good, timid or overconfident it is.
4. It leaves a regression nothing to find. By chance alone, each feature explains a little of an
   honest model's misses. A linear model's fit takes exactly that away.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from replay.features.agreement import PARTS
from replay.logs.lists import Lists
from replay.logs.store.stream import Rows, offers_of
from replay.logs.values import viewed
from replay.policies.spent_features import are_spent, columns_of

# In standard errors. The first sign counts alone, and is tried in three ways. The other two count
# together. The third could have an honest cause, so one of the others must at least hint at it.
_KNOWS, _TOGETHER, _KNOWS_A_LITTLE, _EXPLAINS_A_LITTLE = 3.5, 4.2, 2.5, 1.3
# The shares of the highest numbers whose offers may have been the logged ones.
_TOPS = (0.005, 0.03)
# The last two are sought only if outcomes rise with the numbers by so many standard errors.
_GAINS = 2.0
_MOST_ROWS, _MOST_PAIRS, _FEWEST_ROWS = 100_000, 2_000_000, 10 * PARTS
# Like customers share a bin of one feature, or of two. There are at most so many such groupings.
_BINS, _PAIR_BINS, _MOST_VALUES, _MOST_FEATURES, _MOST_GROUPINGS = 8, 4, 256, 32, 40
_PAIRS = np.triu_indices(PARTS, 1)


class _Groupings(NamedTuple):
    """The ``members`` of each cell, and their ``counts``, shape (stretches, groups, resources). The
    first so many groups are ``halves`` of a feature."""

    members: sparse.csc_array
    counts: np.ndarray
    halves: int


class Hindsight:
    """Looks at the first replayed rows. ``candidates`` gives those of some rows from ``start``."""

    def __init__(self, log: Rows, start: int, candidates: Callable[[np.ndarray], Lists]):
        self._log, self._start = log, start
        width = len(candidates(np.zeros(1, np.int64)).resource)
        self._rows = min(log.rows - start, _MOST_ROWS, _MOST_PAIRS // width)
        self._lists = candidates(np.arange(self._rows))
        self._batch = next(log.batches(start, start + self._rows, size=self._rows))
        self._logged = self._lists.find(np.arange(self._rows), self._batch.resource)
        # In a large catalogue an item has too few rows to be set against the others.
        self._arms = 1 if log.catalogue.is_large else len(log.resources)
        self._arm = self._batch.resource % self._arms
        self._part = np.arange(self._rows) * PARTS // self._rows

    def sign_in(self, window: np.ndarray, are_choices: bool) -> str | None:
        """In words, for a policy's numbers of each pair, or its choices for each row."""
        lists = self._lists
        if not are_choices:
            numbers = window[: len(lists.resource)].astype(float)
        elif window.ndim == 1:
            numbers = (window[lists.owner] == lists.resource).astype(float)
        else:
            numbers = window[lists.owner, lists.resource].astype(float)
        if self._rows < _FEWEST_ROWS or not np.ptp(numbers):
            return None
        if (knows := self._knows_the_offers(numbers)) > _KNOWS:
            return "its favourites are the logged offers more often than the propensities allow"
        for outcome in (self._batch.click, self._batch.reward):
            if outcome is None:
                continue
            if not are_choices and are_spent(
                self._columns, self._arm, outcome, numbers[self._logged]
            ):
                return "its misses follow the features less than chance alone would make them"
            if (detail := self._detail_pays(outcome, numbers)) is None:
                continue
            explains = self._explains_noise(outcome, numbers[self._logged])
            hinted = explains > _EXPLAINS_A_LITTLE or knows > _KNOWS_A_LITTLE
            if hinted and explains + detail > _TOGETHER:
                return "it follows the outcomes more closely than their own luck allows"
        return None

    def _knows_the_offers(self, numbers: np.ndarray) -> float:
        """The most standard errors by which some mark of the pairs predicts the logged one."""
        lists, arm = self._lists, self._lists.resource % self._arms
        table = pl.DataFrame({"arm": arm, "number": numbers})
        tops = (pl.col("number") > pl.col("number").quantile(1 - x).over("arm") for x in _TOPS)
        marks = [table.select(top).to_series().to_numpy().astype(float) for top in tops]
        marks.append(numbers == np.maximum.reduceat(numbers, lists.first[:-1])[lists.owner])
        batch, could = self._batch, ~lists.silent
        weight = np.ones(self._rows) if batch.weight is None else batch.weight
        unit = np.arange(self._rows) if batch.unit is None else batch.unit
        found = []
        for mark in marks:
            # Less its mean, so that propensities which are all too low do not show here.
            mean = np.bincount(arm, mark * could) / np.maximum(np.bincount(arm, could), 1)
            mark = (mark - mean[arm]) * could
            excess = mark[self._logged] / batch.propensity - np.add.reduceat(mark, lists.first[:-1])
            by_unit = np.bincount(unit, weight * excess)
            found.append(by_unit.sum() / max(np.linalg.norm(by_unit), 1e-300))
        return max(found)

    def _detail_pays(self, outcome: np.ndarray, numbers: np.ndarray) -> float | None:
        """By how many standard errors outcomes rise more steeply with the numbers than with their
        means over like customers (Hausman, 1978). None unless they rise with both."""
        lists = self._lists
        # Only the lead over a row's other candidates decides anything.
        lead = numbers[self._logged] - np.add.reduceat(numbers, lists.first[:-1]) / lists.lengths
        outcome, lead = self._centred(outcome), self._centred(lead)
        evenly = 1 / (self._batch.propensity * lists.lengths)
        rise = evenly * lead * outcome
        if rise.sum() <= _GAINS * np.linalg.norm(rise) or self._groupings is None:
            return None
        members, counts, _ = self._groupings
        means = (members @ lead).reshape(counts.shape).sum(axis=0) / np.maximum(
            counts.sum(axis=0), 1
        )
        usual = members.T @ np.tile(means.ravel(), PARTS)
        # Each slope is a weighted sum of the outcomes.
        overall, between = (evenly * x / max(evenly * x @ lead, 1e-300) for x in (lead, usual))
        misses = outcome - lead * (overall @ outcome)
        if between @ outcome <= _GAINS * np.linalg.norm(between * misses):
            return None
        gap = overall - between
        # Where the groups hold all that the numbers say, the gap is only rounding.
        error = np.hypot(np.linalg.norm(gap * misses), 1e-3 * np.linalg.norm(overall * misses))
        return float(gap @ outcome / error)

    def _explains_noise(self, outcome: np.ndarray, numbers: np.ndarray) -> float:
        """By how many standard errors separate stretches of the log miss in opposite ways, once the
        ``numbers`` are scaled to fit. That is tried in all the groups, and in the features' halves
        alone, where a linear model leaves its mark."""
        assert self._groupings is not None
        outcomes, fitted = (self._by_cell(self._centred(each)) for each in (outcome, numbers))
        found = []
        for cells in (slice(None), slice(self._groupings.halves * self._arms)):
            seen, said = outcomes[:, cells], fitted[:, cells]
            whole = said.sum(axis=0)
            misses = seen - said * (seen.sum(axis=0) @ whole / max(whole @ whole, 1e-300))
            products = (misses @ misses.T)[_PAIRS]
            found.append(-products.mean() * len(products) ** 0.5 / max(products.std(), 1e-300))
        return float(max(found))

    def _centred(self, values: np.ndarray) -> np.ndarray:
        """Less the mean of each resource in each stretch."""
        group = self._part * self._arms + self._arm
        return values - (np.bincount(group, values) / np.maximum(np.bincount(group), 1))[group]

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        """Sums by stretch, and by group of like customers and resource. What a group has in common
        across the resources is taken out, since no choice rests on it."""
        assert self._groupings is not None
        members, counts, _ = self._groupings
        sums = (members @ values).reshape(counts.shape)
        if self._arms > 1:
            shares = counts / np.maximum(counts.sum(axis=2, keepdims=True), 1)
            sums -= shares * sums.sum(axis=2, keepdims=True)
        return (sums / np.sqrt(np.maximum(counts.sum(axis=0), 1))).reshape(PARTS, -1)

    @cached_property
    def _groupings(self) -> _Groupings | None:
        bins = [_Binned(each) for each in self._features[:_MOST_FEATURES]]
        pairs = (a.coarse * _PAIR_BINS + b.coarse for a, b in combinations(bins, 2))
        groupings = [*(each.fine for each in bins), *islice(pairs, _MOST_GROUPINGS - len(bins))]
        if not groupings:
            return None
        groupings = [each.coarse * 2 // _PAIR_BINS for each in bins] + groupings
        firsts = np.cumsum([0, *(each.max() + 1 for each in groupings)])
        group = np.column_stack(groupings) + firsts[:-1] + (self._part * firsts[-1])[:, None]
        cell, shape = (
            (group * self._arms + self._arm[:, None]).ravel(),
            (PARTS, firsts[-1], self._arms),
        )
        entries = np.ones(len(cell)), cell, np.arange(self._rows + 1) * len(groupings)
        members = sparse.csc_array(entries, (np.prod(shape), self._rows))
        counts = np.bincount(cell, minlength=members.shape[0]).reshape(shape)
        return _Groupings(members, counts, int(firsts[len(bins)]))

    @cached_property
    def _columns(self) -> np.ndarray:
        return columns_of(self._features, self._rows)

    @cached_property
    def _features(self) -> list[pl.Series]:
        """In a large catalogue, the logged offer's come first."""
        log, names = self._log, list(self._log.features)[:_MOST_FEATURES]
        rows = next(log.batches(self._start, self._start + self._rows, names, self._rows))
        kinds = {**log.catalogue.attributes, **log.catalogue.pairs} if self._arms == 1 else {}
        shown = Lists.of_one(rows.resource, len(log.resources))
        offers = offers_of(log, rows.pattern, shown, list(kinds)).values
        return [*(viewed(offers[name], kind) for name, kind in kinds.items()), *rows.features]


class _Binned:
    """A feature's bins, to stand alone and to be paired with another's."""

    def __init__(self, values: pl.Series):
        if values.dtype == pl.String:
            codes = values.rank("dense").fill_null(0).to_numpy().astype(np.int64)
            self.fine, self.coarse = codes % _MOST_VALUES, codes % _PAIR_BINS
        else:
            numbers = values.fill_null(-np.inf).to_numpy()
            cuts = np.sort(numbers[:: len(numbers) // 2_000 + 1])
            self.fine = cuts[len(cuts) * np.arange(1, _BINS) // _BINS].searchsorted(
                numbers, "right"
            )
            self.coarse = self.fine * _PAIR_BINS // _BINS
