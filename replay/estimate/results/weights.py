"""What a policy's importance weights say of the evidence behind it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from replay.engine.ledger import Matches
from replay.engine.totals import RunTotals
from replay.estimate.study import Case, Study
from replay.report.policy_results import Weights

# Past this share of a policy's offers, empty cells leave it unmeasured even if chance emptied them.
_MOST_EMPTY = 0.25


class Units(NamedTuple):
    """The ``effective`` number of units behind a policy, the degrees of freedom of a variance over
    them, and the design effect of their rows."""

    effective: float = math.inf
    freedom: float = math.inf
    design_effect: float = 1.0

    @classmethod
    def of(cls, runs: Sequence[Matches]) -> "Units":
        weights = np.array([each.weight_by_unit for each in runs])
        if not weights.any():
            return cls()
        count = effective_size(weights.sum(), (weights**2).sum()) / len(runs)
        squares = np.array([each.residual_by_unit for each in runs]) ** 2
        by_row = sum(each.residual_squares.item() for each in runs)
        if not (by_row and (squares**2).any()):
            return cls(count, count - 1)
        freedom = effective_size(squares.sum(), (squares**2).sum()) / len(runs)
        return cls(count, min(freedom, count - 1), max(squares.sum() / by_row, 1.0))

    def on_share(self, share: float) -> "Units":
        """Behind that share of the rows."""

        def part(count: float) -> float:
            return min(count, max(count * share if share else 0.0, 2.0))

        effective = part(self.effective)
        freedom = max(min(part(self.freedom), effective - 1), 1.0)
        return Units(effective, freedom, self.design_effect)


def effective_size(total: float | np.ndarray, squares: float | np.ndarray) -> float:
    """(Σw)² / Σw²."""
    return float(np.sum(total) ** 2 / np.sum(squares)) if np.sum(squares) > 0 else 0.0


def weights_of(study: Study, case: Case, plain: Sequence[RunTotals], mean: RunTotals) -> Weights:
    """From the runs on the log as it is, and their ``mean``."""
    matches, total = mean.matches, max(mean.offers.sum(), 1e-300)
    weight, unlogged = matches.weight.item(), mean.unlogged.sum()
    largest = np.max([run.matches.largest for run in plain], axis=0)
    unsupported = _unsupported(study, mean.offers / total, largest[-1])
    # A policy can stay within the supported part of a type. Its weights then sum to its offers.
    variance = study.evidence.design.offers * max(matches.weight_squares.item() - weight, 0.0)
    unsupported = min(unsupported, max(1 - (weight + unlogged - 3 * variance**0.5) / total, 0.0))
    clicks = effective_size(matches.clicked, matches.clicked_squares)
    return Weights(
        effective_clicks=clicks / Units.of([run.matches for run in plain]).design_effect,
        largest=tuple(largest.tolist()),
        unsupported_share=float(unsupported) if mean.offers.any() else 0.0,
        unlogged_share=float(unlogged / total),
        cut_share=matches.cut.item() / weight if weight else 0.0,
        accepted_rows=study.estimator_of(case).accepted_rows(weight),
    )


def _unsupported(study: Study, shares: np.ndarray, large_weight: float) -> float:
    """The share of the offers in cells that the log lacks. Where showings are as rare as that
    weight says, some cells are empty by chance, and the intervals allow for those."""
    lacking, rarity = study.evidence.unsupported, large_weight * study.evidence.design.offers
    shares, logged = map(study.replayer.tape.by_group, (shares, study.traffic.logged))
    chance = np.exp(-logged / max(rarity, 1.0)) * (logged > 0)
    usual = (shares * chance).sum() + 3 * np.sqrt((shares**2 * chance * (1 - chance)).sum())
    usual += shares.max(initial=0.0, where=chance > 1e-3)  # a count of cells is not quite normal
    empty = shares[lacking == 1].sum()
    return float((shares * lacking).sum() - (empty if empty < min(usual, _MOST_EMPTY) else 0.0))
