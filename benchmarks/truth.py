"""One simulated log, replayed and run live: the unit of the calibration benchmark."""

import tempfile
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from statistics import fmean
from typing import Any

from benchmarks.tools import named_policies
from replay.engine.tape import record
from replay.engine.traffic import survey
from replay.estimate.analysis import analyse
from replay.estimate.assemble import Context, assemble
from replay.estimate.estimators import Estimator
from replay.estimate.study import Case, Study, Task
from replay.evaluation.pipeline import Settings, problem_of, study_of
from replay.policies.feature_rows import FeatureRows
from replay.report.plot_data import Provenance
from replay.report.report import Report
from replay.report.results import Comparison, Estimate
from replay.simulation.live import Stage
from replay.simulation.scenario import load_scenario
from replay.simulation.simulated_log import SimulatedLog
from replay.simulation.world import World
from replay.theta.fit import fit
from replay.theta.fit_options import FitOptions


class Experiment:
    """Replay and live runs share the arrivals and Θ, and nothing else."""

    def __init__(self, scenario: str, seed: int, policies: Sequence[str]):
        self.world, self.seed = World.of(load_scenario(scenario)), seed
        self.log = SimulatedLog(self.world, [seed, 0])
        self.theta = fit(self.log, self.world.start, FitOptions(), seed)
        self.stage = Stage.of(self.world, self.log, self.theta)
        self.policies = named_policies(policies)

    def live(self, runs: int) -> dict[str, float]:
        """Each policy's mean revenue over live runs."""
        seeds = [[self.seed, run, 7] for run in range(runs)]
        return {
            policy.name: fmean(self.stage.run(policy, seed).revenue_at[-1] for seed in seeds)
            for policy in self.policies
        }

    def study(self, estimator: str, replicates: int) -> Study:
        with tempfile.TemporaryDirectory() as folder:
            tape = record(self.log, self.world.start, self.theta, Path(folder)).in_memory()
        traffic = survey(tape)
        problem = problem_of(self.log, tape, traffic, self.theta, self.world.budgets, "replay")
        settings = Settings(Estimator.parse(estimator, None), replicates, self.seed)
        cases = [Case(policy, 0) for policy in self.policies]
        return study_of(tape, traffic, [problem], cases, settings, FeatureRows())

    def replay(self, estimator: str, plain: int, replicates: int) -> Report:
        """What ``replay evaluate`` reports, from this many plain runs and bootstrap replicates."""
        study = self.study(estimator, replicates)
        tasks = [Task(False, k) for k in range(plain)] + [Task(True, k) for k in range(replicates)]
        results = {task: study.compute(task) for task in tasks}
        rows, types = study.replayer.tape.rows, self.theta.types
        context = Context(rows, estimator, self.seed, None, types, (), (), Provenance("", {}))
        return assemble(analyse(study, results, len(self.policies)), context)


@lru_cache(maxsize=1)
def experiment_of(scenario: str, seed: int, policies: tuple[str, ...]) -> Experiment:
    """``scenario`` already sets a key. The seed picks its world as well as its log."""
    return Experiment(f"{scenario},world={seed}", seed, policies)


def score(report: Report, live: dict[str, float], optimum: float) -> list[dict[str, Any]]:
    """A row per policy. Its paired differences are those with each other policy."""

    def holds(estimate: Estimate, truth: float) -> bool:
        return estimate.low - 1e-9 <= truth <= estimate.high + 1e-9

    def gap(pair: Comparison) -> float:
        return live[pair.a] - live[pair.b]

    def wrong(pair: Comparison) -> bool:
        return {"a": gap(pair) <= 0, "b": gap(pair) >= 0, "undecided": False}[pair.verdict]

    whole = {
        "benchmark_error": report.benchmark.value / optimum - 1,
        "benchmark_held": holds(report.benchmark, optimum),
        "decided": fmean(pair.verdict != "undecided" for pair in report.comparisons),
        "any_wrong_winner": any(map(wrong, report.comparisons)),
        "warned": bool(report.warnings),
    }
    rows = []
    for policy in report.policies:
        truth, revenue = live[policy.name], policy.revenue
        pairs = [pair for pair in report.comparisons if policy.name in (pair.a, pair.b)]
        own = {
            "policy": policy.name.partition(":")[0],
            "error": revenue.value / truth - 1,
            "half_width": (revenue.high - revenue.low) / 2 / truth,
            "revenue_held": holds(revenue, truth),
            "regret_held": holds(policy.regret, optimum - truth),
            "differences_held": fmean(holds(pair.difference, gap(pair)) for pair in pairs),
            "wrong_winner": any(map(wrong, pairs)),
        }
        rows.append(own | whole)
    return rows
