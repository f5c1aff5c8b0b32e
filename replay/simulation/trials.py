"""Many live runs of each policy, and what they show."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from replay.engine.totals import RunTotals
from replay.engine.traffic import marks_of
from replay.estimate.inference.regret import Benchmark, BestByType, Optimum
from replay.estimate.results.analysis import Analysis
from replay.estimate.results.benchmarks import Benchmarks, price_ranges
from replay.estimate.results.summary import mean_statistic, summarise_live
from replay.evaluation.timing import Timing
from replay.policies.customers import Scope
from replay.policies.named import NamedPolicy, default_policy
from replay.policies.working_out import WorkingOut
from replay.simulation.live import Stage
from replay.simulation.optimum import OPTIMA
from replay.simulation.simulated_log import SimulatedLog
from replay.simulation.world import World
from replay.theta.fit import fit
from replay.theta.fit_options import FitOptions
from replay.theta.model import Theta
from replay.trees.fitting import TreeLearner
from replay.utils.arguments import BenchmarkKind
from ulwe import Problem

_LIVE_STREAM = 3


@dataclass(frozen=True)
class SolvedStage:
    """A stage with its type names, its optimum (the profit by each mark, and the prices), and the
    ``policies`` as they are after its history."""

    stage: Stage
    types: tuple[str, ...]
    optimum_at: np.ndarray
    prices: np.ndarray
    policies: list[NamedPolicy]

    @classmethod
    def draw(
        cls,
        world: World,
        seed: int,
        number: int,
        timing: Timing,
        arrivals: str,
        policies: Sequence[NamedPolicy],
        kind: BenchmarkKind = "features",
    ) -> "SolvedStage":
        """Number 0 has the arrivals of the log that ``seed`` writes, and the Θ fitted on it."""
        log = SimulatedLog(world, [seed, number])
        # With one seed for all, every Θ's candidates would stray from its fit in the same way.
        fitting_seed = seed + number
        theta = fit(log, world.start, FitOptions(), fitting_seed) if world.start else None
        updates = timing.updates(log, log.block.rows[world.start :])
        stage = Stage.of(world, log, theta, updates, arrivals)
        best = OPTIMA[kind](stage)
        return cls(
            stage,
            theta.types if theta else ("everyone",),
            best.profit_at,
            best.prices,
            made_ready(policies, log, theta, stage.problem, fitting_seed),
        )


def scope_in(log: SimulatedLog, seed: int) -> Scope:
    return Scope(
        log.resources, log.world.budgets.default, log.features, seed, catalogue=log.catalogue
    )


def made_ready(
    policies: Sequence[NamedPolicy],
    log: SimulatedLog,
    theta: Theta | None,
    problem: Problem,
    seed: int,
) -> list[NamedPolicy]:
    """With trees learnt, and rules and models worked out, for the log's arrivals."""
    start = log.world.start
    working = WorkingOut(log, start, theta, scope_in(log, seed))
    trees = TreeLearner(log, start)
    return [trees.ready(working.ready(named, problem), problem) for named in policies]


@dataclass(frozen=True)
class Trial:
    """One run of every policy, beside the optimum for its arrivals."""

    runs: list[RunTotals]
    optimum_at: np.ndarray
    prices: np.ndarray


@dataclass(frozen=True)
class Trials:
    world: World
    first: SolvedStage
    policies: Sequence[NamedPolicy]
    seed: int
    timing: Timing
    arrivals: str
    kind: BenchmarkKind

    def compute(self, number: int) -> Trial:
        solved, seed = self.first, [self.seed, number, _LIVE_STREAM]
        if self.world.scenario.redraw and number > 0:
            told = self.timing, self.arrivals, self.policies, self.kind
            solved = SolvedStage.draw(self.world, self.seed, number, *told)
        runs = [solved.stage.run(named, seed) for named in self._with_default(solved)]
        if any(each.offers.shape != self.first.stage.problem.eligible.shape for each in runs):
            # Another history can give other types, which cannot be averaged with the first's.
            blank = np.full(self.first.stage.problem.eligible.shape, np.nan)
            runs = [replace(each, offers=blank) for each in runs]
        return Trial(runs, solved.optimum_at, solved.prices)

    def _with_default(self, solved: SolvedStage) -> list[NamedPolicy]:
        default = self.world.budgets.default
        return [*solved.policies, *([] if default is None else [default_policy(default)])]

    def analysis(self, trials: Sequence[Trial]) -> Analysis:
        problem = self.first.stage.problem
        optimum_at = np.array([trial.optimum_at for trial in trials])
        optimum = mean_statistic(optimum_at[:, -1], (-np.inf, np.inf))
        best: Benchmark = Optimum.known(optimum)
        if self.kind == "types":
            best = BestByType(optimum, optimum, optimum)
        prices = [trial.prices for trial in trials]
        rewards = (0.0, 1.0) if self.world.scenario.amounts else None
        summaries = [
            summarise_live(named, [trial.runs[index] for trial in trials], problem, rewards)
            for index, named in enumerate(self._with_default(self.first))
        ]
        return Analysis(
            problem=problem,
            summaries=summaries[: len(self.policies)],
            default=None if problem.default is None else summaries[-1],
            rewards=rewards,
            replicates=len(trials),
            benchmarks=Benchmarks(
                kind=self.kind,
                by_problem=[best],
                prices=price_ranges(np.mean(prices, axis=0), prices),
                progress=optimum_at.mean(axis=0) / (optimum.value or 1.0),
                path=optimum_at.mean(axis=0),
            ),
            marks=marks_of(problem.horizon),
            arrived=self.first.stage.arrived(),
        )
