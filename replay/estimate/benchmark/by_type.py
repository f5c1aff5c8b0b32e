"""The benchmark: the best allocation by type, bracketed from above and below."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np

from replay.engine.buckets import BUCKETS, FOLDS
from replay.engine.influence import SOURCES, Influence, Meter
from replay.engine.tape import Tape
from replay.engine.totals import mean_of
from replay.estimate.benchmark.groups import Groups
from replay.estimate.benchmark.planner import Beliefs, Expected, Planner, Totals
from replay.estimate.inference.reruns import errors_in_proportion
from replay.estimate.inference.statistic import Statistic
from replay.estimate.outcomes.table import (
    CLICKED_EXPOSURE,
    EXPOSURE,
    ONCE,
    REWARDS,
    add_up,
    mean_reward,
    stratum_of,
)
from replay.estimate.resampling import all_copies
from replay.estimate.table_influence import TableInfluence
from ulwe import Problem
from ulwe.planning.lp import Allocation

# The table alone is resampled so often. The extremes of that many are about a 95% interval.
_RESAMPLES = 42
_MOST_NUMBERS = 5_000_000


@dataclass(frozen=True)
class Bracket:
    """
    Attributes:
        upper: The LP on q, which picks lucky cells and so is too high.
        lower: Plans scored on rows that they did not see, which are too low.
        guess: The LP on denoised rates.
        prices, price_draws: That LP's shadow price for each limit, and the same in each resample.
        progress: The share of its profit that has come by each mark.
        rent: What it has used of the limits by each mark, at those prices.
    """

    upper: Statistic
    lower: Statistic
    guess: Statistic
    prices: np.ndarray
    price_draws: np.ndarray
    progress: np.ndarray
    rent: np.ndarray


class ByType:
    """The totals have a row for each type and stratum of eligibility. The resamples have the same
    weights as the policies' replicates, so that regret is paired."""

    def __init__(self, tape: Tape, table: TableInfluence, groups: Groups):
        self._tape, self._table, self._groups = tape.without_row_model(), table, groups
        self._evidence, self._traffic, keys = table.evidence, table.traffic, table.evidence.keys
        self._row = groups.type + tape.types * stratum_of(groups.eligible, keys)
        self._copies = all_copies(_RESAMPLES)
        self._by_fold = self._totals(ONCE, FOLDS)
        self._whole = self._by_fold.weighted(np.ones(FOLDS))
        self._resamples = self._resampled_totals()

    def _totals(self, copies: np.ndarray, groups: int) -> Totals:
        def of(tape: Tape) -> np.ndarray:
            return add_up(tape, 1, copies, evidence.design.outcomes, evidence.keys, groups)[0]

        tape, evidence = self._tape, self._evidence
        return Totals(of(tape), [of(tape.of_outcome(k)) for k in range(len(tape.outcomes))])

    def _resampled_totals(self) -> list[Totals]:
        """A small table is added up once, by bucket."""
        if self._whole.outcomes.size * BUCKETS > _MOST_NUMBERS:
            return [self._totals(each, 1).weighted(np.ones(1)) for each in self._copies]
        every = self._totals(ONCE, BUCKETS).weighted(self._copies[:, :BUCKETS])
        return [every.map(itemgetter(number)) for number in range(len(self._copies))]

    def bracket(self, problem: Problem) -> Bracket:
        planner = Planner(problem, self._groups)
        pooled, denoised = Beliefs.pooled, partial(Beliefs.denoised, power=0.5)
        beliefs = denoised(*self._whole).take(self._row)
        best, highest = planner.plan(beliefs), planner.plan(pooled(*self._whole).take(self._row))
        highests, bests = (self._in_resamples(planner, each) for each in (pooled, denoised))
        influence = self._influence(planner, problem, highests)
        upper = self._statistic(highest.value, influence, highests)
        return Bracket(
            upper=upper,
            lower=replace(upper, value=self._cross_fitted(planner, best.prices)),
            guess=self._statistic(best.value, influence, bests),
            prices=best.prices,
            price_draws=np.array([each.prices for each in bests]),
            progress=self._progress(planner, best, beliefs),
            rent=self._by_mark(self._by_type(planner.rent(best, beliefs.expected()))),
        )

    def means_in_resamples(self) -> list[Expected]:
        """The pooled outcomes of each type in each resample, after those of the log as it is."""

        def by_type(each: np.ndarray) -> np.ndarray:
            return each.reshape(-1, self._tape.types, *each.shape[1:]).sum(axis=0)

        return [
            Beliefs.pooled(*totals.map(by_type)).expected()
            for totals in (self._whole, *self._resamples)
        ]

    def _in_resamples(self, planner: Planner, believed: Callable[..., Beliefs]) -> list[Allocation]:
        """The plans for what is ``believed`` from each one's totals, and the noise that no row can
        show."""
        plans = []
        for totals, copies in zip(self._resamples, self._copies, strict=True):
            beliefs = believed(*totals).take(self._row)
            rates = beliefs.rates + self._evidence.noise(copies)[self._groups.type]
            plans.append(planner.plan(beliefs._replace(rates=rates.clip(0, 1))))
        return plans

    def _influence(self, planner: Planner, problem: Problem, plans: list[Allocation]) -> np.ndarray:
        """By the envelope theorem, an outcome moves an optimum as it moves the profit of its plan,
        less the price of what it uses. The mean of the resamples' ``plans`` serves for that."""
        meter, table, evidence = Meter.of(problem), self._table, self._evidence
        offers = np.zeros(evidence.guess.shape)
        np.add.at(offers, self._groups.type, planner.offers(mean_of([x.shares for x in plans])))
        pooled = evidence.table(evidence.whole[None], np.zeros(offers.shape))[0]
        influence = Influence.zeros(SOURCES, meter, self._tape.segments)
        table.add_rows(influence, meter, self._tape, [pooled], offers)
        table.add_unseen(influence, meter, self._tape, offers)
        influence = table.centred(influence)
        sizes = np.where(meter.column >= 0, problem.limit_table.total, 0.0)
        rent = meter.by_column(mean_of([each.prices for each in plans]) * sizes)
        return influence.profit - influence.use @ (rent / meter.by_column(sizes))

    def _statistic(self, value: float, influence: np.ndarray, plans: list[Allocation]) -> Statistic:
        values, units = np.array([each.value for each in plans]), self._tape.units or np.inf
        sampling, misfit = errors_in_proportion(influence, self._copies - 1, values)
        return Statistic(value, sampling._replace(freedom=max(units - 1, 1)), misfit, units=units)

    def _cross_fitted(self, planner: Planner, prices: np.ndarray) -> float:
        """Each fold scores the plan that was made on the others."""
        reach, folds = self._traffic.reach, []
        if self._evidence.keys:
            reach = np.zeros(self._whole.outcomes.shape[:2])
            np.add.at(reach, self._row, self._groups.arrivals[:, None] * self._groups.eligible)
        for own in np.eye(FOLDS):
            seen = Beliefs.denoised(*self._by_fold.weighted(1 - own), 1.0)
            shares = planner.plan(seen.take(self._row)).shares
            scored = _held_out(seen, self._by_fold.weighted(own), FOLDS / np.maximum(reach, 1.0))
            scored = Expected(*(each[self._row] for each in scored))
            folds.append((*planner.earned(shares, scored), planner.use(shares, scored)))
        base, added, use = (np.mean(part, axis=0) for part in zip(*folds, strict=True))
        return float(base.sum() + (added * planner.allowed(use)).sum()) - planner.cost_of_floors(
            use, prices
        )

    def _progress(self, planner: Planner, best: Allocation, beliefs: Beliefs) -> np.ndarray:
        marks, (base, added) = self._traffic.marks, planner.earned(best.shares, beliefs.expected())
        # Sizes, so that gains and losses which cancel still give a path from 0 to 1.
        path = self._by_mark(np.abs(self._by_type(base + added.sum(axis=1))))
        return path / path[-1] if path[-1] > 0 else marks / marks[-1]

    def _by_type(self, by_group: np.ndarray) -> np.ndarray:
        return np.bincount(self._groups.type, by_group, len(self._traffic.arrivals))

    def _by_mark(self, by_type: np.ndarray) -> np.ndarray:
        """Each type's total comes in as its customers do."""
        return self._traffic.arrived @ (by_type / np.maximum(self._traffic.arrivals, 1e-300))


def _held_out(seen: Beliefs, held: Totals, scale: np.ndarray) -> Expected:
    """The doubly robust means of one fold, whose totals are ``held``."""
    rates, exposure = seen.rates, held.outcomes[..., EXPOSURE]
    clicks = rates + scale * (held.outcomes[..., CLICKED_EXPOSURE] - rates * exposure)

    def amount(totals: np.ndarray, means: np.ndarray) -> np.ndarray:
        usual = mean_reward(rates, means)
        return usual + scale * (totals[..., REWARDS : REWARDS + 2].sum(axis=-1) - usual * exposure)

    reward = amount(held.outcomes, seen.rewards) if held.outcomes.shape[-1] > REWARDS else clicks
    further = np.zeros((*clicks.shape, len(held.further)))
    for index, totals in enumerate(held.further):
        further[..., index] = amount(totals, seen.further[..., index])
    return Expected(clicks, reward, further)
