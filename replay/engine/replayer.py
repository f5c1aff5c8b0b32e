"""One policy, once through the tape."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from math import ceil, floor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from replay.engine import loop
from replay.engine.crediting import Scheme, Smoothing, Terms
from replay.engine.expected import Outcomes
from replay.engine.ledger import Ledger, Trace
from replay.engine.tape import Chunk, Tape
from replay.engine.totals import RunTotals
from replay.policies.feature_rows import FeatureRows, FeatureTable
from replay.policies.named import NamedPolicy
from ulwe import Problem
from ulwe.runtime.compiled import Kernels, choose_now
from ulwe.runtime.lessons import Backlog, Updates
from ulwe.runtime.offer import REPLAN, Offer

Recorder = Callable[[Chunk, Trace], None]
_TRACE_CELLS = 1_000_000
_SLOW_SECONDS = 3.0


@dataclass(frozen=True)
class Resample:
    """The log as a run meets it.

    Attributes:
        outcomes: The outcome model of each time block.
        copies: Each bucket's bootstrap weight. Empty for the log as it is.
    """

    outcomes: Sequence[Outcomes]
    copies: np.ndarray


class Luck(NamedTuple):
    """A run's own randomness: for the offers and outcomes that teach it, and for the policy."""

    teaching_key: int
    policy_seed: int

    @classmethod
    def of(cls, seed: int, number: int) -> "Luck":
        return cls(*np.random.default_rng([seed, number]).integers(1, 2**63, 2).tolist())


@dataclass(frozen=True)
class Replayer:
    """``if_slow`` is told a Python policy's name and the seconds that its run will take, if that
    is more than a few."""

    tape: Tape
    marks: np.ndarray
    features: FeatureTable
    updates: Updates | None = None
    if_slow: Callable[[str, float], None] | None = None

    def kept_in(self, folder: Path) -> "Replayer":
        """The same, reading from a folder that holds its ``contents``."""
        return replace(self, tape=self.tape.kept_in(folder), features=self.features.kept_in(folder))

    def contents(self) -> Iterator[tuple[str, bytes]]:
        """Each file's name with the next piece of it."""
        return chain(self.tape.contents(), self.features.contents())

    def run(
        self,
        named: NamedPolicy,
        problem: Problem,
        resample: Resample,
        luck: Luck,
        scheme: Scheme,
        smoothing: Smoothing,
        recorder: Recorder | None = None,
    ) -> RunTotals:
        pace = scheme.acceptance or 1.0
        ledger = Ledger.empty(
            problem, self.tape, self.marks, len(resample.copies) > 0, scheme.acceptance > 0
        )
        offer = self._first_offer(problem, pace)
        backlog = Backlog.empty(self.updates, offer)
        trace = Trace.empty(0, problem)
        rng = np.random.default_rng(luck.policy_seed)
        most = _TRACE_CELLS // (1 + len(ledger.finite)) if recorder else None
        running = named.running(
            _at_pace(problem, pace), rng, offer, self._feature_rows(), self.tape, backlog
        )
        with running as (policy, driver), self._timed(named, offer):
            kernels = Kernels.of(driver.state, offer)
            for block, chunk in self.tape.blocks(len(resample.outcomes), most):
                if recorder:
                    trace = Trace.empty(len(chunk.type), problem)
                outcomes = resample.outcomes[block]
                terms = Terms(scheme, smoothing, outcomes, resample.copies, luck.teaching_key)
                plain = loop.is_plain(offer, chunk, terms, ledger, trace)
                replay = loop.replay_plain_chunk if plain else loop.replay_chunk
                index = replay(kernels, offer, chunk, 0, terms, ledger, backlog, trace)
                while index < len(chunk.type):
                    driver.replan(int(ledger.step[0]), offer)
                    index = replay(kernels, offer, chunk, index, terms, ledger, backlog, trace)
                if recorder:
                    recorder(chunk, trace.over(pace))
        arrivals = problem.arrivals.sum() if "share" in self.tape.columns else self.tape.steps
        totals = RunTotals(
            booked=ledger.booked / pace,
            profit_at=ledger.profit_at / pace,
            offers=ledger.offers / pace,
            used_at=ledger.used_at / pace,
            ran_out=offer.stock.ran_out,
            short=offer.stock.short / pace,
            unserved=np.array(ledger.unserved[0] / arrivals),
            unlogged=ledger.unlogged / pace,
            by_segment=ledger.by_segment / pace,
            matches=ledger.matches,
            held=ledger.held,
            influence=ledger.influence,
        )
        return totals.with_switch_of(policy, self.marks, pace)

    def compile(self, named: NamedPolicy, problem: Problem) -> None:
        """The policy's kernels and those of its first plan, without the loop's."""
        offer, rng = self._first_offer(problem, 1.0), np.random.default_rng(0)
        backlog = Backlog.empty(None, offer)
        running = named.running(problem, rng, offer, self._feature_rows(), self.tape, backlog)
        with running as (_, driver):
            if choose_now(Kernels.of(driver.state, offer), 0, 0, offer) == REPLAN:
                driver.replan(0, offer)

    def _first_offer(self, problem: Problem, pace: float) -> Offer:
        rows: Any = [
            self.tape.matrix(name) if name in self.tape.matrices else [[]]
            for name in ("vector", "context", "pairs")
        ]
        return Offer.first(problem, pace, *rows)

    def _feature_rows(self) -> FeatureRows:
        types, *rest = map(self.tape.column, ("type", "row", "pattern"))
        return FeatureRows(self.features, types, self.tape.lists, *rest)

    @contextmanager
    def _timed(self, named: NamedPolicy, offer: Offer) -> Iterator[None]:
        def foresee() -> None:
            if self.if_slow and offer.position[0]:
                self.if_slow(named.name, _SLOW_SECONDS * self.tape.steps / offer.position[0])

        timer = threading.Timer(_SLOW_SECONDS, foresee)
        if self.if_slow and not named.compiled:
            timer.start()
        try:
            yield
        finally:
            timer.cancel()


def _at_pace(problem: Problem, pace: float) -> Problem:
    """The problem that a policy faces when it sees only a share ``pace`` of the arrivals."""
    if pace == 1:
        return problem
    limits = [
        replace(
            each,
            capacity=each.capacity * pace,
            renewals=[round(step * pace) for step in each.renewals],
            spans=[(floor(start * pace), ceil(stop * pace)) for start, stop in each.spans],
        )
        for each in problem.limits
    ]
    return replace(
        problem,
        capacity=problem.capacity * pace,
        horizon=max(round(problem.horizon * pace), 1),
        arrivals=problem.arrivals * pace,
        limits=limits,
    )
