"""One policy, once through the tape."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from replay.engine import loop
from replay.engine.loop import Ledger, Rates, Rules, Trace
from replay.engine.tape import Chunk, Tape
from replay.engine.totals import RunTotals
from replay.estimate.estimators import Estimator
from replay.policies.feature_rows import FeatureRows
from replay.policies.named import NamedPolicy
from replay.utils.errors import InputError
from ulwe import Problem
from ulwe.compiled import Offer

Recorder = Callable[[Chunk, Trace], None]
_TRACE_CELLS = 4_000_000


@dataclass(frozen=True)
class Resample:
    """What all policies share in a replicate, so that their differences are paired.

    ``rates`` is q by time block, (blocks, L, n), and ``noise`` is from ``Evidence.doubt``.
    """

    rates: np.ndarray
    noise: np.ndarray
    bootstrap_key: int
    teaching_key: int
    policy_seed: int


@dataclass(frozen=True)
class Replayer:
    """``acceptance`` is the smallest propensity under rejection sampling, and otherwise 0."""

    tape: Tape
    marks: np.ndarray
    estimator: Estimator
    acceptance: float
    features: FeatureRows

    def run(
        self, named: NamedPolicy, problem: Problem, draw: Resample, recorder: Recorder | None = None
    ) -> RunTotals:
        keys, estimator = (draw.bootstrap_key, draw.teaching_key), self.estimator
        if named.on_policy:
            rules = Rules(math.inf, math.inf, 1.0, 0.0, True, *keys)
        else:
            rules = Rules(estimator.threshold, estimator.clip, 1.0, self.acceptance, False, *keys)
        if estimator.name == "snips" and not named.on_policy:
            # The mean weight is known only after a pass.
            trial = self._pass(named, problem, draw, rules, None)
            weight = trial.sums[loop.WEIGHT] - trial.sums[loop.CUT]
            rules = rules._replace(scale=float(trial.offers.sum() / weight) if weight else 1.0)
        return self._pass(named, problem, draw, rules, recorder)

    def _pass(
        self,
        named: NamedPolicy,
        problem: Problem,
        draw: Resample,
        rules: Rules,
        recorder: Recorder | None,
    ) -> RunTotals:
        pace = rules.acceptance or 1.0
        shrunk = _shrink(problem, pace)
        ledger, offer = self._ledger(shrunk), Offer.empty(len(problem.resources))
        offer.remaining[:], offer.available[:] = shrunk.capacity, shrunk.capacity > 0
        control = draw.rates * (self.estimator.uses_model and not rules.on_policy)
        model = control if rules.on_policy else control + draw.noise
        teach = draw.rates + draw.noise
        rng = np.random.default_rng(draw.policy_seed)
        trace = Trace.empty(0, 0)
        with named.running(shrunk, rng, offer, self.features, self.tape) as (policy, driver):
            for block, whole in self.tape.blocks(len(draw.rates)):
                rates = Rates(model[block], control[block], teach[block])
                for chunk in self._traceable(whole) if recorder else [whole]:
                    index, size = 0, len(chunk.type)
                    if recorder:
                        trace = Trace.empty(size, len(problem.resources))
                    arguments = rules, rates, ledger, trace
                    while (
                        index := loop.replay_chunk(driver.state, offer, chunk, index, *arguments)
                    ) < size:
                        driver.replan(int(ledger.step[0]), offer.remaining)
                    if recorder:
                        recorder(chunk, trace._replace(credited=trace.credited / pace))
        # Dividing by the pace can land a hair above a capacity that was met exactly.
        most_clicks = np.where(problem.impressions, np.inf, problem.capacity)
        run = RunTotals(
            clicks=np.minimum(ledger.clicks / pace, most_clicks),
            revenue_at=ledger.clicks_at @ problem.revenue / pace,
            offers=ledger.offers / pace,
            used_at=np.minimum(ledger.used_at / pace, problem.capacity),
            sums=ledger.sums,
            histogram=ledger.histogram,
            largest=ledger.largest,
        )
        return run.with_story_of(policy, self.marks, pace)

    def _traceable(self, chunk: Chunk) -> list[Chunk]:
        """A trace holds a number per step and resource, so it takes smaller chunks."""
        size, stop = _TRACE_CELLS // self.tape.eligibility.shape[1], chunk.start + len(chunk.type)
        starts = range(chunk.start, stop, size)
        return [
            part for first in starts for part in self.tape.chunks(first, min(first + size, stop))
        ]

    def _ledger(self, problem: Problem) -> Ledger:
        resources = len(problem.resources)
        return Ledger(
            capacity=problem.capacity.copy(),
            impressions=problem.impressions.copy(),
            eligibility=_read_only(self.tape.eligibility),
            marks=self.marks.copy(),
            mark=np.array([0]),
            step=np.array([0]),
            pattern=np.array([-1]),
            clicks=np.zeros(resources),
            used=np.zeros(resources),
            offers=np.zeros(problem.eligible.shape),
            clicks_at=np.zeros((len(self.marks), resources)),
            used_at=np.zeros((len(self.marks), resources)),
            sums=np.zeros(loop.SUMS),
            histogram=np.zeros(loop.BINS),
            largest=np.zeros(3),
        )


def acceptance_of(tape: Tape, estimator: Estimator) -> float:
    if estimator.name != "rejection":
        return 0.0
    acceptance = min(float(chunk.propensity.min()) for chunk in tape.chunks())
    if tape.steps * acceptance < 1:
        raise InputError(
            f"Rejection sampling would keep less than one of {tape.rows:,} rows, because the "
            f"smallest propensity is {acceptance:g}. Use --estimator dr."
        )
    return acceptance


def _read_only(array: np.ndarray) -> np.ndarray:
    """Shipping can flip an array's flag, and each flag is another compilation."""
    view = array.view()
    view.flags.writeable = False
    return view


def _shrink(problem: Problem, pace: float) -> Problem:
    """The problem that a policy faces when it sees only a share ``pace`` of the arrivals."""
    if pace == 1:
        return problem
    return replace(
        problem,
        capacity=problem.capacity * pace,
        horizon=max(round(problem.horizon * pace), 1),
        arrivals=problem.arrivals * pace,
    )
