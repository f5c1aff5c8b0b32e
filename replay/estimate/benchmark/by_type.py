"""The benchmark: the best allocation by type, bracketed from above and below."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from replay.engine.buckets import BUCKETS, FOLDS
from replay.engine.influence import SOURCES, Influence, Meter
from replay.engine.tape import Tape
from replay.estimate.benchmark.groups import Groups
from replay.estimate.benchmark.planner import Beliefs, Expected, Planner, Totals
from replay.estimate.inference.reruns import misfit_of
from replay.estimate.outcomes.costs import cost_totals, mean_costs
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

# The table alone is resampled, from its totals in so many groups of buckets. The extremes of that
# many resamples are about a 95% interval.
_GROUPS, _RESAMPLES = 8 * FOLDS, 42


@dataclass(frozen=True)
class Bracket:
    """
    Attributes:
        upper: The LP on q, which picks lucky cells and so is too high.
        lower: Plans scored on rows that they did not see, which are too low.
        guess: The LP on denoised rates.
        prices: That LP's shadow price for each limit, shape (m,).
        progress: The share of its profit that has come by each mark.
        influence: Each source's influence on ``upper``, for the mean plan of the resamples.
        misfit: The variance that the resamples have beyond that.
    """

    upper: float
    lower: float
    guess: float
    prices: np.ndarray
    progress: np.ndarray
    influence: np.ndarray
    misfit: float


class ByType:
    """The totals have a row for each type and stratum of eligibility."""

    def __init__(self, tape: Tape, table: TableInfluence, groups: Groups):
        self._tape, self._table, self._groups = tape.without_row_model(), table, groups
        self._evidence, self._traffic, keys = table.evidence, table.traffic, table.evidence.keys
        self._row = groups.type + tape.types * stratum_of(groups.eligible, keys)
        self._copies = all_copies(_RESAMPLES)

    @cached_property
    def _by_group(self) -> Totals:
        def by_group(tape: Tape) -> np.ndarray:
            return add_up(tape, 1, ONCE, evidence.design.outcomes, evidence.keys, _GROUPS)[0]

        tape, evidence = self._tape, self._evidence
        return Totals(by_group(tape), by_group(tape.of_costs()) if tape.has_costs else None)

    def bracket(self, problem: Problem) -> Bracket:
        planner, whole = Planner(problem, self._groups), self._by_group.weighted(np.ones(_GROUPS))
        guess = Beliefs.denoised(*whole, 0.5).take(self._row)
        best = planner.plan(guess)
        influence, misfit = self._errors(planner, problem)
        return Bracket(
            upper=planner.plan(Beliefs.pooled(*whole).take(self._row)).value,
            lower=self._cross_fitted(planner),
            guess=best.value,
            prices=best.prices,
            progress=self._progress(planner, best, guess),
            influence=influence,
            misfit=misfit,
        )

    def price_draws(self, problem: Problem) -> np.ndarray:
        """The shadow prices in each resample, shape (resamples, m)."""
        planner = Planner(problem, self._groups)
        resamples = (self._resampled(Beliefs.denoised(*x, 0.5), c) for x, c in self._resamples())
        return np.array([planner.plan(each).prices for each in resamples])

    def means_in_resamples(self) -> list[Expected]:
        """The pooled outcomes of each type in each resample, after those of the log as it is."""
        totals = [self._by_group.weighted(np.ones(_GROUPS)), *(x for x, _ in self._resamples())]

        def by_type(each: np.ndarray) -> np.ndarray:
            return each.reshape(-1, self._tape.types, *each.shape[1:]).sum(axis=0)

        return [
            Beliefs.pooled(by_type(outcomes), None if costs is None else by_type(costs)).expected()
            for outcomes, costs in totals
        ]

    def _resamples(self) -> Iterator[tuple[Totals, np.ndarray]]:
        """Each one's totals, and its weights."""
        return ((self._by_group.weighted(each[:_GROUPS]), each) for each in self._copies)

    def _resampled(self, beliefs: Beliefs, copies: np.ndarray) -> Beliefs:
        """For each group, with the noise that no row can show."""
        beliefs, noise = beliefs.take(self._row), self._evidence.noise(copies)[self._groups.type]
        return beliefs._replace(rates=(beliefs.rates + noise).clip(0, 1))

    def _errors(self, planner: Planner, problem: Problem) -> tuple[np.ndarray, float]:
        """By the envelope theorem, an outcome moves an optimum as it would move the plan's own
        profit, less the price of what it uses."""
        values, offers, prices = [], np.zeros(self._evidence.guess.shape), 0.0
        for totals, copies in self._resamples():
            plan = planner.plan(self._resampled(Beliefs.pooled(*totals), copies))
            values.append(plan.value)
            np.add.at(offers, self._groups.type, planner.offers(plan.shares) / _RESAMPLES)
            prices += plan.prices / _RESAMPLES
        meter, table, evidence = Meter.of(problem), self._table, self._evidence
        pooled = evidence.table(evidence.whole[None], np.zeros(offers.shape))[0]
        if (costs := cost_totals(self._tape)) is not None:
            pooled = replace(pooled, paid=mean_costs(costs))
        influence = Influence.zeros(SOURCES, meter.columns, self._tape.segments)
        table.add_rows(influence, meter, self._tape, [pooled], offers)
        table.add_unseen(influence, meter, offers)
        influence, sizes = table.centred(influence), problem.limit_table.total
        counted = np.where(meter.column >= 0, sizes, 0.0)
        net = influence.profit - influence.use @ (
            meter.by_column(prices * counted) / meter.by_column(counted)
        )
        by_group = net[:BUCKETS].reshape(-1, _GROUPS).sum(axis=0)
        changes = self._copies - 1
        predicted = changes[:, :_GROUPS] @ by_group + changes[:, BUCKETS:] @ net[BUCKETS:]
        residuals = np.array(values) - predicted
        return net, misfit_of(predicted, residuals - residuals.mean())

    def _cross_fitted(self, planner: Planner) -> float:
        """Each fold scores the plan that was made on the others."""
        reach, folds = self._traffic.reach, []
        if self._evidence.keys:
            reach = np.zeros(self._by_group.outcomes.shape[1:3])
            np.add.at(reach, self._row, self._groups.arrivals[:, None] * self._groups.eligible)
        for fold in range(FOLDS):
            own = (np.arange(_GROUPS) % FOLDS == fold).astype(float)
            seen = Beliefs.denoised(*self._by_group.weighted(1 - own), 1.0)
            shares = planner.plan(seen.take(self._row)).shares
            scored = _held_out(seen, self._by_group.weighted(own), FOLDS / np.maximum(reach, 1.0))
            scored = Expected(*(each[self._row] for each in scored))
            folds.append((*planner.earned(shares, scored), planner.use(shares, scored)))
        base, added, use = (np.mean(part, axis=0) for part in zip(*folds, strict=True))
        return float(base.sum() + (added * planner.allowed(use)).sum())

    def _progress(self, planner: Planner, best: Allocation, beliefs: Beliefs) -> np.ndarray:
        traffic, (base, added) = self._traffic, planner.earned(best.shares, beliefs.expected())
        by_type = np.bincount(self._groups.type, base + added.sum(axis=1), len(traffic.arrivals))
        # Sizes, so that gains and losses which cancel still give a path from 0 to 1.
        path = traffic.arrived @ (np.abs(by_type) / np.maximum(traffic.arrivals, 1e-300))
        return path / path[-1] if path[-1] > 0 else traffic.marks / traffic.marks[-1]


def _held_out(seen: Beliefs, held: Totals, scale: np.ndarray) -> Expected:
    """The doubly robust means of one fold, whose totals are ``held``."""
    rates, exposure = seen.rates, held.outcomes[..., EXPOSURE]
    clicks = rates + scale * (held.outcomes[..., CLICKED_EXPOSURE] - rates * exposure)

    def amount(totals: np.ndarray, means: np.ndarray) -> np.ndarray:
        usual = mean_reward(rates, means)
        return usual + scale * (totals[..., REWARDS : REWARDS + 2].sum(axis=-1) - usual * exposure)

    reward = amount(held.outcomes, seen.rewards) if held.outcomes.shape[-1] > REWARDS else clicks
    paid = 0 * clicks if held.costs is None else amount(held.costs, seen.costs)
    return Expected(clicks, reward, paid)
