"""What the log says about each type and resource, and the outcome model of each resample."""

from dataclasses import dataclass, replace

import numpy as np

from replay.engine.crediting import Outcomes
from replay.engine.tape import PARTS, Tape
from replay.engine.traffic import Traffic
from replay.estimate.outcomes.drift import BLOCKS, drifts, rates_by_block, rewards_by_block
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

# How many standard errors a cell's exposure must miss its arrivals by to count as wrong.
SURE = 4.5


@dataclass(frozen=True)
class Evidence:
    """Arrays have shape (L, n) unless noted.

    Attributes:
        totals: From ``add_up``, with one block unless outcomes drift, and one stratum.
        keys: The resources by whose eligibility the benchmark's rates are kept apart.
        unsupported: The share of a cell's arrivals that the log never shows with its resource.
        missed: The clicks that a cell could well have had and did not.
        click_size: How far one click moves the cell's rate.
        guess: The rate that its type and resource suggest.
    """

    totals: np.ndarray
    keys: list[int]
    unsupported: np.ndarray
    missed: np.ndarray
    click_size: np.ndarray
    guess: np.ndarray
    rewards: RewardProfile
    design: DesignEffects

    @classmethod
    def gather(cls, tape: Tape, traffic: Traffic, fold_key: int) -> "Evidence":
        totals = add_up(tape, BLOCKS, 0, fold_key)
        whole = totals.sum(axis=(0, 1))
        design = design_effects(tape, pool(whole), pool_rewards(whole))
        totals[..., SQUARES] *= design.outcomes
        if not drifts(totals.sum(axis=1)):
            totals = totals.sum(axis=0, keepdims=True)
        whole = totals.sum(axis=(0, 1))
        rows, clicks = effective(whole)
        guess = expected_rates(rows, clicks)
        exposure, reach = whole[..., EXPOSURE], np.maximum(traffic.logged, 1e-300)
        # Σ 1/p estimates the arrivals at which the resource could have been logged.
        short = _exposure_errors(whole, traffic.logged, design) < -SURE
        expected, silent = rows * guess, (traffic.logged == 0) & (traffic.reach > 0)
        return cls(
            totals=totals,
            keys=telling_resources(tape, pool(whole), pool_rewards(whole), design.outcomes),
            unsupported=np.where(short | ((rows == 0) & ~silent), 1 - exposure / reach, 0.0),
            missed=np.maximum((clicks + 1) * expected / (expected + 1) - clicks, 0.0),
            click_size=1 / np.maximum(rows, 1.0),
            guess=guess,
            rewards=RewardProfile.of(tape, pool_rewards(whole)),
            design=design,
        )

    @property
    def blocks(self) -> int:
        return len(self.totals)

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        """A replicate's change to q, with mean zero, for what resampling cannot vary.

        A cell without clicks, or without rows, looks the same in every resample. So each cell
        gets the variance of the clicks it missed, and its unsupported part is drawn from an
        exponential distribution, one draw per resource so that the cells do not cancel out.
        """
        unseen_clicks = (rng.gamma(self.missed) - self.missed) * self.click_size
        surprise = rng.exponential(size=self.guess.shape[1]) - 1
        return unseen_clicks + self.unsupported * self.guess * surprise

    def table(self, totals: np.ndarray, noise: np.ndarray) -> list[Outcomes]:
        """The table by type for each time block, from the log's totals or a resample's."""
        by_block = totals.sum(axis=1)
        whole, profile = by_block.sum(axis=0), self.rewards
        rates = rates_by_block(by_block, pool(whole))
        rewards = rewards_by_block(by_block, pool_rewards(whole))
        return [
            Outcomes(each, noise, means, profile.residuals, profile.one_sign, np.zeros((0, 0, 2)))
            for each, means in zip(rates, rewards, strict=True)
        ]

    def outcomes(
        self, tape: Tape, key: int, totals: np.ndarray, noise: np.ndarray
    ) -> list[Outcomes]:
        """The outcome model of each time block under bootstrap ``key``. Where a part has a model
        of each row, the table gives that its level, and its changes over time."""
        tables, by_row = self.table(totals, noise), np.array([k in tape.matrices for k in PARTS])
        if not by_row.any():
            return tables
        whole = totals.sum(axis=(0, 1))
        factors, shifts = levels(tape, key, whole)
        factors = factors / np.maximum(pool(whole), 1e-300) if by_row[0] else np.array(1.0)
        shifts = np.where(by_row[1:], shifts - pool_rewards(whole), 0.0)
        return [replace(t, rates=t.rates * factors, rewards=t.rewards + shifts) for t in tables]


def _exposure_errors(totals: np.ndarray, reach: np.ndarray, design: DesignEffects) -> np.ndarray:
    """By how many standard errors Σ 1/p misses the arrivals that it estimates."""
    exposure = totals[..., EXPOSURE]
    # The variance is Σ (1 − p)/p², scaled to what it would be if the propensities were right.
    spread = np.maximum(totals[..., SCATTER] / np.maximum(exposure, 1e-300) - 1, 0.0)
    return (exposure - reach) / np.sqrt(design.offers * spread * np.maximum(reach, exposure) + 1e-6)
