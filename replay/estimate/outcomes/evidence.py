"""What the log says about each type and resource, and the outcome model of each resample."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from replay.engine.buckets import BUCKETS
from replay.engine.expected import Outcomes
from replay.engine.influence import CELL_SOURCES, SOURCES
from replay.engine.replayer import Resample
from replay.engine.tape import PARTS, Tape
from replay.engine.traffic import Traffic
from replay.estimate.outcomes.drift import BLOCKS, drifts, rates_by_block, rewards_by_block
from replay.estimate.outcomes.further import (
    dispersion_of,
    further_means,
    further_to_credit,
    further_totals,
)
from replay.estimate.outcomes.rewards import RewardProfile
from replay.estimate.outcomes.strata import telling_resources
from replay.estimate.outcomes.table import (
    EXPOSURE,
    SCATTER,
    SQUARES,
    add_up,
    effective,
    expected_rates,
    levels,
    pool,
    pool_rewards,
)
from replay.estimate.outcomes.units import DesignEffects, design_effects
from replay.logs.checks.exposure import Exposure


class Doubt(NamedTuple):
    """Each cell's rate may be off by about ``size``, as its ``source`` decides."""

    source: np.ndarray
    size: np.ndarray

    @classmethod
    def of(cls, number: np.ndarray, size: np.ndarray) -> "Doubt":
        """Numbers past the sources share them. Random signs then keep their variances additive."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], number.max() + 1)
        signs[:CELL_SOURCES] = 1.0
        return cls(BUCKETS + number % CELL_SOURCES, size * signs[number])


@dataclass(frozen=True)
class Evidence:
    """Arrays have shape (L, n) unless noted, where n counts the table's columns.

    Attributes:
        totals: From ``add_up``, shape (blocks, L, n, ...), with one block unless outcomes drift.
        keys: The resources by whose eligibility the benchmark's rates are kept apart.
        unsupported: The share of a cell's arrivals that the log never shows with its resource.
        missed: The clicks that a cell could well have had and did not.
        click_size: How far one click moves the cell's rate.
        guess: The rate that its type and resource suggest.
        further: The further outcomes' means, shape (L, n, 2, K).
        dispersion: As in ``Outcome``, for each of those.
    """

    totals: np.ndarray
    keys: list[int]
    unsupported: np.ndarray
    missed: np.ndarray
    click_size: np.ndarray
    guess: np.ndarray
    rewards: RewardProfile
    design: DesignEffects
    further: np.ndarray
    dispersion: np.ndarray

    @classmethod
    def gather(cls, tape: Tape, traffic: Traffic) -> "Evidence":
        totals = add_up(tape, BLOCKS)[:, 0]
        whole = totals.sum(axis=0)
        design = design_effects(tape, pool(whole), pool_rewards(whole))
        totals[..., SQUARES] *= design.outcomes
        if not drifts(totals):
            totals = totals.sum(axis=0, keepdims=True)
        whole = totals.sum(axis=0)
        rows, clicks = effective(whole)
        guess = expected_rates(rows, clicks)
        logged, reach = tape.by_group(traffic.logged), tape.by_group(traffic.reach)
        exposure = Exposure(whole[..., EXPOSURE], whole[..., SCATTER], logged, design.offers)
        expected, silent = rows * guess, (logged == 0) & (reach > 0)
        lacking = exposure.falls_short | ((rows == 0) & ~silent)
        further = further_totals(tape)
        return cls(
            totals=totals,
            keys=telling_resources(tape, pool(whole), pool_rewards(whole), design.outcomes),
            unsupported=np.where(lacking, 1 - exposure.ratio, 0.0),
            missed=np.maximum((clicks + 1) * expected / (expected + 1) - clicks, 0.0),
            click_size=1 / np.maximum(rows, 1.0),
            guess=guess,
            rewards=RewardProfile.of(tape, pool_rewards(whole)),
            design=design,
            further=further_means(further, guess.shape),
            dispersion=np.array([*map(dispersion_of, further)], float),
        )

    @property
    def blocks(self) -> int:
        return len(self.totals)

    @cached_property
    def whole(self) -> np.ndarray:
        """The totals of all the blocks."""
        return self.totals.sum(axis=0)

    @cached_property
    def unseen(self) -> tuple[Doubt, Doubt]:
        """What the rows cannot show of each cell's rate.

        A cell without clicks, or without rows, looks the same in every resample. So each cell
        gets the variance of the clicks it missed. Its unsupported part could be anything, and has
        one source for each resource, so that the cells do not cancel out.
        """
        types, resources = self.guess.shape
        by_resource = np.tile(np.arange(resources), (types, 1))
        by_cell = resources + np.arange(self.guess.size).reshape(self.guess.shape)
        return (
            Doubt.of(by_cell, np.sqrt(self.missed) * self.click_size),
            Doubt.of(by_resource, self.unsupported * self.guess),
        )

    def noise(self, copies: np.ndarray) -> np.ndarray:
        """A resample's change to q for what is ``unseen``, from its weight on each source."""
        return np.sum([each.size * (copies[each.source] - 1) for each in self.unseen], axis=0)

    def table(self, totals: np.ndarray, noise: np.ndarray) -> list[Outcomes]:
        """The table by type for each time block, from the log's totals or a resample's."""
        whole, profile = totals.sum(axis=0), self.rewards
        rates = rates_by_block(totals, pool(whole))
        rewards = rewards_by_block(totals, pool_rewards(whole))
        return [
            Outcomes(
                each,
                noise,
                means,
                profile.residuals,
                profile.one_sign,
                self.further,
                self.dispersion,
            )
            for each, means in zip(rates, rewards, strict=True)
        ]

    def resample(self, tape: Tape, copies: np.ndarray | None = None) -> Resample:
        """The log with these weights on the sources, or as it is. Where a part has a model of each
        row, the table gives that its level, and its changes over time."""
        weights = np.ones(SOURCES) if copies is None else copies
        totals = self.totals
        if copies is not None:
            totals = add_up(tape, self.blocks, copies, self.design.outcomes)[:, 0]
        further = further_to_credit(tape, weights, self.design.outcomes)
        tables = [
            replace(each, further=further) for each in self.table(totals, self.noise(weights))
        ]
        by_row = np.array([part in tape.matrices for part in PARTS])
        if by_row.any():
            whole = totals.sum(axis=0)
            factors, shifts = levels(tape, weights, whole)
            factors = factors / np.maximum(pool(whole), 1e-300) if by_row[0] else np.array(1.0)
            shifts = np.where(by_row[1:], shifts - pool_rewards(whole), 0.0)
            tables = [
                replace(t, rates=t.rates * factors, rewards=t.rewards + shifts) for t in tables
            ]
        tables = [by_resource(tape, each) for each in tables]
        return Resample(tables, np.zeros(0) if copies is None else copies)


def by_resource(tape: Tape, table: Outcomes) -> Outcomes:
    """With a column for each resource, as the row loop reads it."""
    parts: Any = {
        x: tape.by_resource(getattr(table, x)) for x in ("rates", "noise", "rewards", "further")
    }
    return replace(table, **parts)
