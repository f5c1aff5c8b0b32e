"""The limits' shadow prices under the per-row outcome model, and how far off they may be."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from replay.engine.tape import PARTS, PREDICTED, Tape
from replay.estimate.benchmark.duality import COARSE, FINE, Dual, Prospects
from replay.estimate.benchmark.planner import Beliefs, Expected
from replay.estimate.outcomes.evidence import Evidence
from replay.estimate.outcomes.table import denoised, denoised_rewards
from replay.logs.lists import ranges
from ulwe import Problem
from ulwe._kernels import Record
from ulwe.limits import LimitTable
from ulwe.planning.lp import AllocationLP
from ulwe.profit import no_offer_under_losses, profit_of

# Pairs of row and candidate: in the LP, in a catalogue's dual and in each of its resamples, and in
# the check of the prices against the outcomes.
_PLANNED_CELLS, _DUAL_CELLS, _RESAMPLED_CELLS, _CHECKED_CELLS = 8_000, 400_000, 100_000, 1_000_000
# A row is at a limit's margin if moving the price by this share changes its offer.
_BAND = 0.2


class Parts(Record):
    """An outcome model's predictions, by pair or by type and resource: the click rate, and the
    reward and the further outcomes without and with a click. Those have shape (..., 2, K)."""

    rate: np.ndarray
    missed: np.ndarray
    clicked: np.ndarray
    further: np.ndarray

    @property
    def rewards(self) -> np.ndarray:
        return np.stack([self.missed, self.clicked], -1)


class _Sample(NamedTuple):
    """Evenly spread ``steps``. The arrays have shape (steps, places), and the last two go on as in
    ``Parts``."""

    steps: np.ndarray
    resource: np.ndarray
    is_open: np.ndarray
    rates: np.ndarray
    rewards: np.ndarray
    further: np.ndarray

    def expected(self) -> Expected:
        return Beliefs(self.rates, self.rewards, self.further).expected()


def events_behind(tape: Tape, limits: LimitTable) -> np.ndarray:
    """How many of each further outcome, and then of clicks, the log has on each limit's resources,
    shape (m, K + 1)."""
    events = np.zeros((tape.resources, len(tape.outcomes) + 1))
    for chunk in tape.chunks():
        for counts, amounts in zip(events.T, [*chunk.further, chunk.click], strict=True):
            counts += np.bincount(chunk.resource, amounts > 0, tape.resources)
    behind = np.zeros((len(limits.capacity), events.shape[1]))
    np.add.at(behind, limits.limit, events[limits.resource])
    return behind


def _flattened(sample: _Sample, limits: LimitTable) -> np.ndarray:
    """Its further outcomes, as their means over the pairs that draw on the same finite limits."""
    marks = np.isfinite(limits.capacity) * np.random.default_rng(0).random(len(limits.capacity))
    by_resource = np.add.reduceat(marks[limits.limit], limits.first[:-1])
    group = np.unique(by_resource, return_inverse=True)[1][sample.resource]
    sums = np.zeros((group.max() + 1, *sample.further.shape[2:]))
    np.add.at(sums, group[sample.is_open], sample.further[sample.is_open])
    counts = np.bincount(group[sample.is_open], minlength=len(sums))
    return (sums / counts.clip(1)[:, None, None])[group]


class SampledPlan:
    """The LP on the model's predictions for a sample of rows, with each limit's periods pooled. A
    catalogue needs more rows than the simplex method can take, so its dual is solved."""

    def __init__(self, tape: Tape, problem: Problem, evidence: Evidence):
        rewards = np.moveaxis(denoised_rewards(evidence.whole, 1.0).means, -1, 0)
        parts = denoised(evidence.whole, 1.0).clip(0, 1), *rewards, evidence.further
        self.table = Parts(*(np.ascontiguousarray(tape.by_resource(each)) for each in parts))
        self._tape, self._problem, self._limits = tape, problem, problem.limit_table
        self._dual = Dual(self._limits, pooled=True)

    @cached_property
    def _planned(self) -> _Sample:
        return self._sample(_DUAL_CELLS if self._problem.is_catalogue else _PLANNED_CELLS)

    @cached_property
    def _lp(self) -> AllocationLP:
        return AllocationLP(self._limits, self._planned.is_open.astype(float))

    def _sample(self, cells: int) -> _Sample:
        tape, is_catalogue = self._tape, self._problem.is_catalogue
        width = int(tape.lists.lengths.max()) if is_catalogue else tape.resources
        steps = np.unique(np.linspace(0, tape.steps - 1, max(cells // width, 50)).astype(int))
        return self._sample_at(steps, self.parts_at(steps))

    def parts_at(self, steps: np.ndarray) -> Parts:
        """The predictions for the pairs of these steps."""
        tape, lists = self._tape, self._tape.candidates(steps)
        pairs = ranges(tape.first_pairs(steps), lists.lengths)
        cell = tape.column("type")[steps][lists.owner], lists.resource
        parts = (
            tape.matrix(x)[pairs, 0].astype(float)
            if x in tape.matrices
            else getattr(self.table, x)[cell]
            for x in PARTS
        )
        further = self.table.further[cell]
        if tape.predicted:
            predicted = tape.matrix(PREDICTED)[pairs].reshape(further.shape)
            further = np.where(tape.is_predicted, predicted, further)
        return Parts(*parts, further)  # type: ignore[call-arg]

    def _sample_at(self, steps: np.ndarray, parts: Parts) -> _Sample:
        """Where the resources are few, each has the place of its own index."""
        lists = self._tape.candidates(steps)
        arranged = lists.padded if self._problem.is_catalogue else lists.table
        pair = arranged(np.arange(len(lists.resource)))
        is_open = arranged(np.ones(len(lists.resource), bool))
        rates, rewards = parts.rate[pair] * is_open, parts.rewards[pair] * is_open[..., None]
        further = parts.further[pair].clip(0)
        return _Sample(steps, arranged(lists.resource), is_open, rates, rewards, further)

    def _prospects(self, sample: _Sample) -> Prospects:
        tariff, (rates, reward, further) = self._problem.tariff, sample.expected()
        worth = profit_of(tariff, sample.resource, reward, rates, 1.0, further @ tariff.charges)
        base = (worth * (sample.is_open & (sample.resource == self._problem.default_index))).sum(
            axis=1
        )
        if (
            self._problem.default is None
            and (tariff.revenue[sample.resource, None] * sample.rewards < 0).any()
        ):
            rows = zip(sample.is_open, sample.resource, worth, sample.rates, strict=True)
            base = np.array(
                [
                    no_offer_under_losses(tariff, own.sum(), *(x[own] for x in rest))
                    for own, *rest in rows
                ]
            )
        gains = np.where(sample.is_open, worth - base[:, None], -np.inf)
        return Prospects(base, sample.resource, gains, rates, further, 0 * sample.steps)

    @cached_property
    def prices(self) -> np.ndarray:
        """Each limit's shadow price."""
        none = np.zeros(len(self._limits.capacity))
        if not len(self._limits.finite):
            return none
        if self._problem.is_catalogue:
            sample = self._planned
            return self._dual.refined(
                none, self._prospects(sample), self._tape.steps / len(sample.steps), COARSE
            )
        return self._solve(self._planned, np.ones(len(self._planned.steps)))

    def best(self, steps: np.ndarray, parts: Parts, prices: np.ndarray) -> tuple[float, np.ndarray]:
        """The most that could be earned if the window were like these ``steps``, whose pairs had
        these outcomes, and the limits' prices for that. They are sought from the given ones."""
        prospects = self._prospects(self._sample_at(steps, parts))
        weight = self._problem.horizon / len(steps)
        if len(self._limits.finite):
            prices = self._dual.refined(prices, prospects, weight, FINE[:1])
        kept = self._dual.split(prices, prospects)[0].sum()
        return weight * kept + self._dual.worth(prices), prices

    def _solve(self, sample: _Sample, copies: np.ndarray) -> np.ndarray:
        each, arrivals = self._prospects(sample), copies * self._tape.steps / len(copies)
        gains = np.where(sample.is_open, each.gains, 0.0)
        return self._lp.solve(gains, each.rates, each.further, arrivals, self._limits.total).prices

    def prices_in(
        self, usual: Expected, resampled: Expected, offers: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The prices in a resample of the table by type. The sample is drawn again, and each
        resource's predictions move as far as the table does for its ``offers`` (L, n)."""
        count = np.maximum(offers.sum(axis=0), 1.0)
        before, after = (
            Expected(*(np.einsum("ln,ln...->n...", offers, x) for x in each))
            for each in (usual, resampled)
        )
        # One more click on each side steadies a resource that is hardly offered.
        factor = (after.rates + 1) / (before.rates + 1)
        sample = self._planned
        rewards = sample.rewards
        if self._tape.has_rewards:
            rewards = rewards + ((after.reward - factor * before.reward) / count)[:, None]
        further = (
            sample.further + ((after.further - before.further) / count[:, None])[:, None]
        ).clip(0)
        sample = sample._replace(
            rates=np.minimum(sample.rates * factor, 1.0), rewards=rewards, further=further
        )
        return self._solve(sample, rng.dirichlet(np.ones(len(sample.steps))) * len(sample.steps))

    def prices_by_luck(
        self, count: int, rng: np.random.Generator, flat: bool = False
    ) -> list[np.ndarray]:
        """So many draws of a catalogue's prices. Each limit's rates, of clicks and of further
        outcomes, move as far as the logged events on its items leave open. The sample is drawn
        again. With ``flat``, further outcomes are alike for all items under the same limits."""
        limits, sample = self._limits, self._sample(_RESAMPLED_CELLS)
        if flat:
            sample = sample._replace(further=_flattened(sample, limits))
        spread = np.isfinite(limits.capacity)[:, None] / np.sqrt(
            events_behind(self._tape, limits) + 1
        )
        draws = []
        for _ in range(count):
            moves = (spread * rng.normal(size=spread.shape))[limits.limit]
            factors = np.exp(np.add.reduceat(moves, limits.first[:-1]))[sample.resource]
            moved = sample._replace(
                rates=np.minimum(sample.rates * factors[..., -1], 1.0),
                further=sample.further * factors[..., None, :-1],
            )
            weight = rng.dirichlet(np.ones(len(sample.steps))) * self._tape.steps
            draws.append(self._dual.refined(self.prices, self._prospects(moved), weight, FINE[:1]))
        return draws

    def misses(self) -> np.ndarray:
        """By how much the logged outcomes put each price higher, and that figure's standard error,
        shape (2, m).

        A price is what the last rows to get a resource gain by it, and a model can be right on
        average and wrong for those. They are the rows whose offer changes as the price moves.
        """
        prices = self.prices
        misses = np.zeros((2, len(prices)))
        if not prices.any():
            return misses
        sample = self._sample(_CHECKED_CELLS)
        prospects, count = self._prospects(sample), len(sample.steps)
        uses = self._dual.uses(prospects).tocsc()
        margins = prospects.gains - (uses @ prices).reshape(-1, count).T
        logged, surprise = self._surprises(sample)
        bucket = self._tape.column("bucket")[sample.steps]
        for limit in np.flatnonzero(prices):
            own = slice(*uses.indptr[limit : limit + 2])
            place, row = np.divmod(uses.indices[own], count)
            rows, row = np.unique(row, return_inverse=True)
            use = np.zeros((len(rows), margins.shape[1]))
            use[row, place] = uses.data[own]
            (cheap, more), (dear, less) = (
                self._best(
                    margins[rows] + side * _BAND * abs(prices[limit]) * use,
                    sample.resource[rows],
                    use,
                )
                for side in (1, -1)
            )
            lost = surprise[rows] * ((logged[rows] == cheap) * 1.0 - (logged[rows] == dear))
            if (freed := (more - less).sum()) > 0:
                misses[:, limit] = (
                    lost.sum() / freed,
                    np.linalg.norm(np.bincount(bucket[rows], lost)) / freed,
                )
        return misses

    def _best(
        self, margins: np.ndarray, resource: np.ndarray, use: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's best offer, and its ``use``. Where none gains, that is the default or -1."""
        best = np.arange(len(margins)), margins.argmax(axis=1)
        gains = margins[best] > 0
        return np.where(gains, resource[best], self._problem.default_index), gains * use[best]

    def _surprises(self, sample: _Sample) -> tuple[np.ndarray, np.ndarray]:
        """Each step's logged resource, and its margin less the model's, over its propensity."""
        steps, problem, tape = sample.steps, self._problem, self._tape
        logged, click = (self._tape.column(name)[steps] for name in ("resource", "click"))
        own = sample.is_open & (sample.resource == logged[:, None])
        rate, reward, further = (each[own] for each in sample.expected())
        earned = tape.column_or("reward", tape.column("click"))[steps] - reward
        more = tape.further().T[steps] - further
        of_click, of_further = self._limits.rent_per_unit(self.prices)
        margin = problem.revenue[logged] * earned
        margin -= (problem.click_cost + of_click)[logged] * (click - rate)
        margin -= ((problem.tariff.charges + of_further)[logged] * more).sum(axis=1)
        weight = tape.column_or("share", 1.0)[steps] * tape.column_or("scored", 1)[steps]
        return logged, margin * weight / self._tape.column("propensity")[steps]
