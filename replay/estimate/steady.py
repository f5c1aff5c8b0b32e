"""Less work for a policy that neither learns nor draws lots.

Its runs on the log as it is are all the same, so one is enough. Under no limit its offers are the
same in every resample too. A replicate is then that run, plus what the resample changes:

    Σ (c − 1) w (y − q)  +  Σ Δq (π − w)  +  Σ noise π

The first sum is over the rows that match the policy, each of which the resample holds c times. The
others are over types and resources, and Δq is the resample's change to the table of outcomes. Only
the product of the two changes is left out, which is small where many rows, or users, match.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from replay.engine.crediting import Outcomes, Scheme
from replay.engine.ledger import AMOUNTS, CLICKS, PAID, REWARD, WEIGHT, WEIGHT_SQUARED, Trace
from replay.engine.replayer import Recorder, Replayer
from replay.engine.tape import Chunk, Matrix, Tape
from replay.engine.totals import RunTotals, prices_of
from replay.estimate.outcomes.table import mean_reward
from ulwe import Problem
from ulwe._kernels import Record, entry

# Under this many effective rows, or users, replicates are run and not derived.
_FEWEST_UNITS = 300
# The columns of the matches. A step is split in two, since single precision could not hold it.
_HIGH, _LOW, _WEIGHT, _CLICK, _REWARD, _PAID = range(6)
_SPLIT = 2**16
Copies = Callable[[Chunk], np.ndarray]


def can_be_steady(problem: Problem, tape: Tape, scheme: Scheme) -> bool:
    """``Steady`` keeps no segments, takes each row for one step, and cuts no weight."""
    limited = np.isfinite(problem.limit_table.capacity).any()
    cuts = not scheme.corrects or min(scheme.clip, scheme.threshold) < np.inf
    return not (limited or cuts or tape.segments or "row" in tape.columns)


class _Changes(Record):
    """What a resample adds to the amounts ``booked`` between ``marks``, and to the ``weights`` of
    each type and resource."""

    marks: np.ndarray
    booked: np.ndarray
    weights: np.ndarray


@entry
def _add_changes(chunk: Chunk, matches: np.ndarray, copies: np.ndarray, changes: _Changes) -> int:
    """Returns how many of the ``matches`` were this chunk's."""
    mark = 0
    for row in range(len(matches)):
        step = int(matches[row, _HIGH]) * _SPLIT + int(matches[row, _LOW])
        index = step - chunk.start
        if index >= len(copies):
            return row
        while changes.marks[mark] <= step:
            mark += 1
        more, resource = (copies[index] - 1.0) * matches[row, _WEIGHT], chunk.resource[index]
        changes.weights[chunk.type[index], resource] += more
        changes.booked[mark, resource, CLICKS] += more * matches[row, _CLICK]
        if matches.shape[1] > _REWARD:
            changes.booked[mark, resource, REWARD] += more * matches[row, _REWARD]
            changes.booked[mark, resource, PAID] += more * matches[row, _PAID]
    return len(matches)


@dataclass
class _Matches:
    """A recorder that keeps the rows of ``Trace.matched`` that have a weight, with their steps."""

    file: BinaryIO
    matched_width: int
    rows: int = 0

    def __call__(self, chunk: Chunk, trace: Trace) -> None:
        found = np.flatnonzero(trace.matched[:, 0])
        rows = np.column_stack([*np.divmod(chunk.start + found, _SPLIT), trace.matched[found]])
        self.file.write(rows.astype(np.float32).tobytes())
        self.rows += len(found)


@dataclass(frozen=True)
class Steady:
    """
    Attributes:
        plain: The run on the log as it is.
        matches: The name of the tape's matrix with that run's weights and residuals.
        unweighed: Σ (π − w) for each type and resource, or 0 where the estimator has no q.
    """

    plain: RunTotals
    matches: str
    scheme: Scheme
    unweighed: np.ndarray

    @classmethod
    def record(
        cls, run: Callable[[Recorder], RunTotals], scheme: Scheme, replayer: Replayer, path: Path
    ) -> tuple[RunTotals, "Steady | None", Replayer]:
        """Make the plain run. If enough of the log matches it, put that on the replayer's tape."""
        tape = replayer.tape
        width = 4 if tape.has_rewards or tape.has_costs else 2
        with path.open("wb") as file:
            plain = run(found := _Matches(file, width))
        squares = plain.unit_sums[0] or plain.sums[WEIGHT_SQUARED]
        if plain.sums[WEIGHT] ** 2 <= _FEWEST_UNITS * squares:
            return plain, None, replayer
        matches = Matrix(path, _WEIGHT + width, found.rows)
        replayer = replace(replayer, tape=tape.including({path.name: matches}))
        steady = cls(plain, path.name, scheme, np.zeros(plain.offers.shape))
        if scheme.model:
            once_more = steady._changes(replayer, lambda x: np.full(len(x.type), 2, np.uint8))
            steady = replace(steady, unweighed=plain.offers - once_more.weights)
        return plain, steady, replayer

    def replicate(
        self,
        replayer: Replayer,
        problem: Problem,
        copies: Copies,
        tables: list[Outcomes],
    ) -> RunTotals:
        """``tables`` has the whole window's table of outcomes, for the log and for the resample."""
        changes, (before, after) = self._changes(replayer, copies), map(_means, tables)
        by_cell = (after - before) * self.unweighed[..., None]
        if not self.scheme.on_policy:
            per_click = _means(tables[0], 1.0) - _means(tables[0], 0.0)
            by_cell += (tables[1].noise * self.plain.offers)[..., None] * per_click
        spread = np.multiply.outer(replayer.marks / replayer.tape.steps, by_cell.sum(axis=0))
        added = changes.booked.cumsum(axis=0) + spread
        sums = self.plain.sums.copy()
        sums[WEIGHT] += changes.weights.sum()
        return replace(
            self.plain,
            booked=self.plain.booked + added[-1],
            profit_at=self.plain.profit_at + np.tensordot(added, prices_of(problem).profit),
            sums=sums,
        )

    def _changes(self, replayer: Replayer, copies: Copies) -> _Changes:
        tape, cells = replayer.tape, self.unweighed.shape
        booked = np.zeros((len(replayer.marks), cells[1], AMOUNTS))
        changes = _Changes(replayer.marks.copy(), booked, np.zeros(cells))
        done, rows = 0, tape.matrices[self.matches].rows or 0
        for chunk in tape.chunks():
            if done == rows:
                break
            matches = tape.matrix(self.matches, done, min(done + len(chunk.type), rows))
            done += _add_changes(chunk, matches, copies(chunk), changes)
        if not tape.has_rewards:
            booked[..., REWARD] = booked[..., CLICKS]
        return changes


def _means(table: Outcomes, rate: float | None = None) -> np.ndarray:
    """The amounts that an offer brings, at the table's click rates or at ``rate``: (L, n, 4)."""
    rates = table.rates if rate is None else np.full(table.rates.shape, rate)
    means = np.zeros((*rates.shape, AMOUNTS))
    means[..., CLICKS], means[..., REWARD] = rates, mean_reward(rates, table.rewards)
    if table.paid.size:
        means[..., PAID] = mean_reward(rates, table.paid)
    return means
