"""The limits' shadow prices under the per-row outcome model, and how far off they may be."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from replay.engine.tape import COST_PARTS, PARTS, Tape
from replay.estimate.benchmark.planner import Expected
from replay.estimate.outcomes.costs import cost_totals, mean_costs
from replay.estimate.outcomes.table import denoised, denoised_rewards
from ulwe import Problem
from ulwe._kernels import Record
from ulwe.planning.lp import AllocationLP
from ulwe.planning.worth import Worth

# Pairs of row and resource in the LP, and in the check of its prices against the outcomes.
_PLANNED_CELLS, _CHECKED_CELLS = 8_000, 1_000_000
# A row is at a limit's margin if moving the price by this share changes its offer.
_BAND = 0.2


class Parts(Record):
    """An outcome model's predictions, by row or by type, and by resource: the click rate, and the
    reward and the logged cost without and with a click."""

    rate: np.ndarray
    missed: np.ndarray
    clicked: np.ndarray
    paid_missed: np.ndarray
    paid_clicked: np.ndarray

    @property
    def rewards(self) -> np.ndarray:
        return np.stack([self.missed, self.clicked], -1)

    @property
    def costs(self) -> np.ndarray:
        return np.stack([self.paid_missed, self.paid_clicked], -1)


class SampledPlan:
    """The LP on the model's predictions for a sample of rows, with each limit's periods pooled.

    ``totals`` are the evidence's, shape (L, n, ...).
    """

    def __init__(self, tape: Tape, problem: Problem, totals: np.ndarray):
        rewards = np.moveaxis(denoised_rewards(totals, 1.0).means, -1, 0)
        paid = cost_totals(tape)
        costs = 0 * rewards if paid is None else np.moveaxis(mean_costs(paid), -1, 0)
        self.table = Parts(
            *map(np.ascontiguousarray, (denoised(totals, 1.0).clip(0, 1), *rewards, *costs))
        )
        self._tape, self._problem, self._limits = tape, problem, problem.limit_table
        _, self._sampled, self._rates = self._sample(_PLANNED_CELLS)
        self._lp = AllocationLP(self._limits, self._sampled.eligible)

    def _sample(self, cells: int) -> tuple[np.ndarray, Problem, np.ndarray]:
        """Evenly spread steps, the problem in which each is a type, and their click rates."""
        tape, size = self._tape, max(cells // len(self._problem.resources), 50)
        steps = np.unique(np.linspace(0, tape.steps - 1, size).astype(int))
        types = tape.column("type")[steps]
        parts = Parts(
            *(
                tape.matrix(name)[steps]
                if name in tape.matrices
                else getattr(self.table, name)[types]
                for name in PARTS + COST_PARTS
            )
        )
        sampled = replace(
            self._problem,
            arrivals=np.full(len(steps), tape.steps / len(steps)),
            candidates=None,
            eligible=tape.eligibility[self._column("pattern", steps, 0)],
            rewards=parts.rewards,
            reward_errors=np.array(0.0),
            costs=parts.costs.clip(0) if tape.has_costs else None,
        )
        return steps, sampled, parts.rate.astype(float)

    def _column(self, name: str, steps: np.ndarray, otherwise: ArrayLike) -> np.ndarray:
        if name in self._tape.columns:
            return self._tape.column(name)[steps]
        return np.broadcast_to(otherwise, steps.shape)

    def prices(self) -> np.ndarray:
        """Each limit's shadow price."""
        return self._solve(self._sampled, self._rates)

    def prices_in(
        self, usual: Expected, resampled: Expected, offers: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The prices in a resample of the table by type. The sample is drawn again, and each
        resource's predictions move as far as the table does for its ``offers`` (L, n)."""
        count = np.maximum(offers.sum(axis=0), 1.0)
        before, after = (
            Expected(*((x * offers).sum(axis=0) for x in each)) for each in (usual, resampled)
        )
        # One more click on each side steadies a resource that is hardly offered.
        factor = (after.rates + 1) / (before.rates + 1)
        sampled = self._sampled
        rewards, costs = sampled.rewards, sampled.costs
        if self._tape.has_rewards:
            rewards = rewards + ((after.reward - factor * before.reward) / count)[:, None]
        if costs is not None:
            costs = (costs + ((after.paid - before.paid) / count)[:, None]).clip(0)
        arrivals = sampled.arrivals * rng.dirichlet(np.ones(len(self._rates))) * len(self._rates)
        sampled = replace(sampled, arrivals=arrivals, rewards=rewards, costs=costs)
        return self._solve(sampled, np.minimum(self._rates * factor, 1.0))

    def misses(self, prices: np.ndarray) -> np.ndarray:
        """By how much the logged outcomes put each price higher, and that figure's standard error,
        shape (2, m).

        A price is what the last rows to get a resource gain by it, and a model can be right on
        average and wrong for those. They are the rows whose offer changes as the price moves.
        """
        misses, limits = np.zeros((2, len(prices))), self._limits
        if not prices.any():
            return misses
        steps, sampled, rates = self._sample(_CHECKED_CELLS)
        gains = np.where(sampled.eligible > 0, Worth.of(sampled).gains(rates), -np.inf)
        logged, surprise = self._surprises(steps, sampled, rates, prices)
        paid = sampled.tariff.paid_at(rates)
        rows, margins = np.arange(len(steps)), gains - limits.rent(prices, rates, paid)
        for limit in np.flatnonzero(prices):
            use = limits.rent(np.arange(len(prices)) == limit, rates, paid)
            cheap, dear = (
                _best(margins + side * _BAND * prices[limit] * use, sampled.default_index)
                for side in (1, -1)
            )
            use = np.pad(use, ((0, 0), (0, 1)))
            freed = (use[rows, cheap] - use[rows, dear]).sum()
            lost = surprise * ((logged == cheap) * 1.0 - (logged == dear))
            if freed > 0:
                by_bucket = np.bincount(self._tape.column("bucket")[steps], lost)
                misses[:, limit] = lost.sum() / freed, np.linalg.norm(by_bucket) / freed
        return misses

    def _surprises(
        self, steps: np.ndarray, sampled: Problem, rates: np.ndarray, prices: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each step's logged resource, and its margin less the model's, over its propensity."""
        logged, click = (self._tape.column(name)[steps] for name in ("resource", "click"))
        rate = rates[np.arange(len(steps)), logged]
        missed, clicked = sampled.rewards[np.arange(len(steps)), logged].T
        reward = self._column("reward", steps, click) - missed - rate * (clicked - missed)
        paid = sampled.tariff.paid_at(rates)[np.arange(len(steps)), logged]
        one, none = np.ones(len(sampled.resources)), np.zeros(len(sampled.resources))
        rent = partial(self._limits.rent, prices)
        margin = sampled.revenue[logged] * reward
        margin -= (sampled.click_cost + rent(one, none) - rent(none, none))[logged] * (click - rate)
        overpaid = self._column("paid", steps, 0.0) - paid
        margin -= (1 + rent(none, one) - rent(none, none))[logged] * overpaid
        weight = self._column("share", steps, 1.0) * self._column("scored", steps, 1)
        return logged, margin * weight / self._tape.column("propensity")[steps]

    def _solve(self, sampled: Problem, rates: np.ndarray) -> np.ndarray:
        gains, paid = Worth.of(sampled).gains(rates), sampled.tariff.paid_at(rates)
        return self._lp.solve(gains, rates, paid, sampled.arrivals, self._limits.total).prices


def _best(margins: np.ndarray, default: int) -> np.ndarray:
    """Each row's best offer. Where none gains it is the ``default``, which is -1 for nothing."""
    return np.where(margins.max(axis=1) > 0, margins.argmax(axis=1), default)
