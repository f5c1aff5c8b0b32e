"""The influence that the rows have through the table of outcomes, and what no row shows.

A run credits some offers at the table's rates: all of them under ``dm``, and under ``dr`` as many
as the weights fall short of. The table comes from the same rows, so they count once more.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from replay.engine.amounts import CLICKS, FURTHER, REWARD, Amounts
from replay.engine.buckets import BUCKETS
from replay.engine.expected import SURPRISE, Outcomes, amounts_of, logged_pair, room_for
from replay.engine.influence import SOURCES, Influence, Meter, add_influence
from replay.engine.ledger import add_row_influence
from replay.engine.tape import Chunk, Tape, scored_of, share_of
from replay.engine.traffic import Traffic
from replay.estimate.outcomes.evidence import Evidence
from replay.estimate.outcomes.table import EXPOSURE, own_share, pool_rewards
from ulwe._kernels import OftenEmpty, Record, entry, quick_entry


class _Leaning(Record):
    """How many offers rest on each unit of a cell's exposure, shape (L, n). ``room`` is a
    ``Pair``'s."""

    per_exposure: np.ndarray
    room: OftenEmpty


@entry
def _add_rows(
    influence: Influence, meter: Meter, chunk: Chunk, outcomes: Outcomes, leaning: _Leaning
) -> None:
    for index in range(len(chunk.type)):
        resource = chunk.resource[index]
        times = leaning.per_exposure[chunk.type[index], resource]
        if times:
            times *= share_of(chunk, index) * scored_of(chunk, index) / chunk.propensity[index]
            surprise = amounts_of(
                logged_pair(outcomes, chunk, index, leaning.room), times, SURPRISE
            )
            add_row_influence(influence, meter, chunk, index, resource, surprise)


class _Entries(Record):
    """Amounts of some resources, each for one source."""

    source: np.ndarray
    resource: np.ndarray
    clicks: np.ndarray
    reward: np.ndarray
    further: OftenEmpty


@quick_entry
def _add_entries(influence: Influence, meter: Meter, entries: _Entries) -> None:
    for at in range(len(entries.source)):
        amounts = Amounts(entries.clicks[at], entries.reward[at], entries.further[at])
        add_influence(influence, meter, entries.source[at], entries.resource[at], amounts)


@dataclass(frozen=True)
class TableInfluence:
    """``reward`` and ``further`` are what a click adds in each cell, shapes (L, n) and (L, n,
    K)."""

    evidence: Evidence
    traffic: Traffic
    reward: np.ndarray
    further: np.ndarray

    @classmethod
    def of(cls, tape: Tape, evidence: Evidence, traffic: Traffic) -> "TableInfluence":
        means = pool_rewards(evidence.whole), evidence.further
        added = (tape.by_resource(each[:, :, 1] - each[:, :, 0]) for each in means)
        return cls(evidence, traffic, *added)

    def add_rows(
        self,
        influence: Influence,
        meter: Meter,
        tape: Tape,
        outcomes: Sequence[Outcomes],
        offers: np.ndarray,
    ) -> None:
        """For ``offers`` (L, n) that are credited at the rates of these ``outcomes``."""
        whole = self.evidence.whole
        share = tape.by_group(offers) * own_share(whole)
        per_exposure = tape.by_resource(share / np.maximum(whole[..., EXPOSURE], 1e-300))
        leaning = _Leaning(per_exposure, room_for(len(tape.outcomes)))
        for block, chunk in tape.blocks(len(outcomes)) if offers.any() else ():
            _add_rows(influence, meter, chunk, outcomes[block], leaning)

    def add_unseen(
        self, influence: Influence, meter: Meter, tape: Tape, offers: np.ndarray
    ) -> None:
        """For what the rows cannot show of the cells that get these ``offers`` (L, n)."""
        resource = np.tile(np.arange(offers.shape[1]), len(offers))
        for doubt in self.evidence.unseen:
            source, size = map(tape.by_resource, doubt)
            clicks = offers * size
            further = (clicks[..., None] * self.further).reshape(clicks.size, -1)
            amounts = clicks.ravel(), (clicks * self.reward).ravel(), further
            _add_entries(influence, meter, _Entries(source.ravel(), resource, *amounts))
        influence.by_segment[BUCKETS:] = np.outer(influence.profit[BUCKETS:], self._segment_shares)

    def centred(self, influence: Influence) -> Influence:
        """Less each bucket's share of the sum, which belongs to the estimate, not to its error."""
        shares = self.traffic.by_bucket / self.traffic.by_bucket.sum()
        shares = np.pad(shares, (0, SOURCES - BUCKETS))
        return influence.map(lambda x: x - np.multiply.outer(shares, x[:BUCKETS].sum(axis=0)))

    def normalised(
        self, influence: Influence, meter: Meter, booked: np.ndarray, weight: float
    ) -> Influence:
        """For an estimator that divides what it ``booked`` by the sum of the weights."""
        totals = Influence.zeros(1, meter, len(self._segment_shares))
        resource = np.arange(len(booked))
        amounts = (booked[:, part].copy() for part in (CLICKS, REWARD, slice(FURTHER, None)))
        _add_entries(totals, meter, _Entries(0 * resource, resource, *amounts))
        totals.by_segment[0] = totals.profit[0] * self._segment_shares
        change = influence.weight / max(weight, 1e-300)
        return influence.map(lambda own, total: own - np.multiply.outer(change, total[0]), totals)

    @property
    def _segment_shares(self) -> np.ndarray:
        return self.traffic.by_segment / max(self.traffic.by_segment.sum(), 1.0)
