"""Doubly robust scores: what each resource would have brought on each row of the history."""

from dataclasses import dataclass

import numpy as np

from replay.engine.buckets import FOLDS
from replay.estimate.outcomes.cross_fitting import CrossFitter, unit_weight
from replay.estimate.outcomes.regressors import Asked, Examples, Setting
from replay.features.encoder import Encoder
from replay.features.traits import TraitEncoder
from replay.logs.lists import Lists
from replay.logs.store.stream import Rows
from replay.theta.history import History, read_history
from ulwe import Problem
from ulwe.beliefs.traits import Traits
from ulwe.profit import EVERY, no_offer_under_losses, profit_of

_MOST_CELLS = 8_000_000


@dataclass(frozen=True)
class Scores:
    """Arrays have shape (rows, n), but for the ``fold``, and ``further`` has one more axis. A score
    is 0 where the resource is not ``eligible``."""

    history: History
    fold: np.ndarray
    eligible: np.ndarray
    clicks: np.ndarray
    rewards: np.ndarray
    further: np.ndarray

    @classmethod
    def of(cls, log: Rows, stop: int, scored: np.ndarray | None) -> "Scores":
        rng, count = np.random.default_rng(0), len(log.resources)
        encoder = Encoder.of_log(log, stop)
        history = read_history(log, stop, scored, TraitEncoder.of_names(log.resources), rng)[0]
        history = history.at_most(_MOST_CELLS // max(count, len(encoder.levels)), rng)
        unit = np.arange(len(history)) if history.unit is None else history.unit
        fold = rng.permutation(unit.max() + 1)[unit] % FOLDS
        eligible = np.ones((len(history), count), bool)
        if log.lists is not None and history.pattern is not None:
            eligible = log.lists.logged.take(history.pattern).table()
        encoded = encoder.encode(history.features).reshape(len(history), len(encoder.levels))
        clicks = rewards = _doubly_robust(history, history.click, encoder, encoded, fold, count)
        if history.reward is not None:
            rewards = _doubly_robust(history, history.reward, encoder, encoded, fold, count)
        assert history.further is not None
        further = np.zeros((*eligible.shape, len(log.outcomes)))
        for index, amounts in enumerate(history.further.T):
            own = _doubly_robust(history, amounts, encoder, encoded, fold, count)
            further[..., index] = eligible * own
        clicks, rewards = (np.where(eligible, each, 0.0) for each in (clicks, rewards))
        return cls(history, fold, eligible, clicks, rewards, further)

    def gains(self, problem: Problem) -> np.ndarray:
        """The profit that each offer adds to making none."""
        tariff, rewards = problem.tariff, self.history.reward
        profits = profit_of(
            tariff, EVERY, self.rewards, self.clicks, self.eligible, self.further @ tariff.charges
        )
        extremes = np.array([0.0, 1.0] if rewards is None else [rewards.min(), rewards.max()])
        nothing: np.ndarray | float = 0.0
        if problem.default is not None:
            nothing = profits[:, [problem.default_index]]
        elif tariff.has_losses(extremes[:, None]):
            # A row's scores are mostly noise, so no offer is set against the worst outcomes.
            worst = profit_of(tariff, EVERY, extremes[:, None], 1.0, 1.0, 0.0).min(axis=0)
            nothing = no_offer_under_losses(
                tariff, len(worst), np.arange(len(worst)), worst, np.ones(len(worst))
            )
        return np.where(self.eligible, profits - nothing, 0.0)


def _doubly_robust(
    history: History,
    outcome: np.ndarray,
    encoder: Encoder,
    encoded: np.ndarray,
    fold: np.ndarray,
    count: int,
) -> np.ndarray:
    """A cross-fitted model's prediction, corrected on the logged resource."""
    binary, types = outcome is history.click, np.zeros(len(fold), np.uint8)
    rows = Examples(encoded, types, history.resource, history.pairs, outcome, history.weight, fold)
    setting, every = (
        Setting(encoder, 1, Traits.names(count), binary),
        Lists.of_all(count, len(fold)),
    )
    if model := CrossFitter(rows, setting, "auto").fitted() if encoded.size else None:
        asked = Asked(encoded, types, every, np.zeros((len(every.resource), 0), np.float32))
        scores = model.held_out(fold, asked).reshape(len(fold), count)
    else:
        scores = _means(rows, count, binary)
    logged = np.arange(len(fold)), history.resource
    scores[logged] += (outcome - scores[logged]) / history.propensity
    return scores


def _means(rows: Examples, count: int, binary: bool) -> np.ndarray:
    """Each resource's mean outside a row's fold, pulled toward the overall one by one row."""
    means, unit = np.zeros((FOLDS, count)), unit_weight(rows, binary)
    for fold in range(FOLDS):
        others = rows.take(rows.fold != fold)
        sums = np.bincount(others.resource, others.weight * others.target, count)
        sizes = np.bincount(others.resource, others.weight, count)
        means[fold] = (sums + unit * sums.sum() / max(sizes.sum(), unit)) / (sizes + unit)
    return means[rows.fold]
