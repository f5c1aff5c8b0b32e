"""The shape of single rewards: for teaching, and for how far an interval must lean."""

from dataclasses import dataclass, field

import numpy as np

from replay.engine.tape import Tape, cell_of
from replay.utils.shrinkage import Means

_RESIDUALS = 256
_SAMPLE = 200_000


@dataclass(frozen=True)
class RewardProfile:
    """The defaults describe plain clicks.

    Attributes:
        lowest, highest: The extremes of the rewards, 0 included.
        size: Σr² / Σ|r|, the size of the rewards that make up the total.
        skew: Σr³ Σ|r| / (Σr²)², which is 1 if every reward that is not 0 is the same.
        residuals: Equally likely differences from a cell's mean, without and with a click.
            They are relative to that mean where rewards have one sign.
    """

    lowest: float = 0.0
    highest: float = 1.0
    size: float = 1.0
    skew: float = 1.0
    residuals: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))

    @classmethod
    def of(cls, tape: Tape, means: np.ndarray) -> "RewardProfile":
        """``means`` has the mean rewards without and with a click, shape (L, n, 2)."""
        if not tape.has_rewards:
            return cls()
        lowest, highest, powers = 0.0, 0.0, np.full(3, 1e-300)
        clicked = max(round(tape.steps * tape.clicks / tape.rows), 1)
        samples: list[list[np.ndarray]] = [[], []]
        for chunk in tape.grouped.chunks():
            reward = chunk.reward
            lowest, highest = min(lowest, reward.min()), max(highest, reward.max())
            powers += np.abs(reward).sum(), reward @ reward, reward**2 @ reward
            position = chunk.start + np.arange(len(reward))
            for outcome, count in enumerate((tape.steps - clicked, clicked)):
                kept = (chunk.click == outcome) & (position % (count // _SAMPLE + 1) == 0)
                mean = means[chunk.type[kept], chunk.resource[kept], outcome]
                if len(predicted := (chunk.missed, chunk.clicked)[outcome]):
                    place = (chunk.place if len(chunk.place) else chunk.resource)[kept]
                    mean = predicted[cell_of(chunk, np.flatnonzero(kept), place)]
                samples[outcome].append(np.stack([reward[kept], mean]))
        size, residuals = powers[1] / powers[0], []
        for reward, mean in map(np.hstack, samples):
            scale = np.abs(mean) if lowest * highest >= 0 else np.ones(len(mean))
            residuals.append(_slices((reward - mean)[scale > 0] / scale[scale > 0]))
        skew = powers[2] / powers[1] / size
        return cls(float(lowest), float(highest), float(size), float(skew), np.array(residuals))

    @property
    def one_sign(self) -> bool:
        return self.lowest * self.highest >= 0


def overall_rewards(tape: Tape) -> Means:
    """The mean and spread of all rewards without and with a click, each of shape (2,). They give a
    learner the scale, count as one reward, and say nothing of which resource is better."""
    sums = np.zeros((3, 2))
    for chunk in tape.chunks():
        sums += [np.bincount(chunk.click, chunk.reward**power, 2) for power in range(3)]
    means, squares = sums[1:] / np.maximum(sums[0], 1)
    spread = np.sqrt(np.where(squares > means**2 * (1 + 1e-9), squares - means**2, 0.0))
    return Means(means, spread, spread)


def _slices(values: np.ndarray) -> np.ndarray:
    """The means of equal slices of the sorted values, centred on 0."""
    if not len(values) or np.ptp(values) < 1e-9:
        return np.zeros(_RESIDUALS)
    sums = np.insert(np.sort(values - values.mean()).cumsum(), 0, 0.0)
    edges = np.linspace(0, len(values), _RESIDUALS + 1)
    return np.diff(np.interp(edges, np.arange(len(sums)), sums)) * _RESIDUALS / len(values)
