"""One simulated log, replayed and run live: the unit of the calibration benchmark."""

import math
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from functools import lru_cache
from itertools import compress
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from benchmarks.labelled import LABELLED, labelled_log
from benchmarks.tools import named_policies
from replay.engine.recording import record
from replay.engine.totals import RunTotals
from replay.engine.traffic import survey
from replay.estimate.estimators import parse_estimator
from replay.estimate.results.analysis import Analysis, analyse
from replay.estimate.results.assemble import Context, assemble
from replay.estimate.results.regrets import Regrets
from replay.estimate.study import Case, Study
from replay.evaluation.problem_setup import groups_of, problem_of
from replay.evaluation.study_setup import Method, ReplayWindow, study_of
from replay.evaluation.timing import Timing
from replay.policies.named import default_policy
from replay.report.plot_data import Provenance
from replay.report.policy_results import Estimate
from replay.report.report import Report
from replay.report.results import Comparison
from replay.simulation.live import Stage
from replay.simulation.optimum import Optimum, optimum_by_arrival, optimum_by_type
from replay.simulation.scenario import load_scenario
from replay.simulation.simulated_log import SimulatedLog
from replay.simulation.trials import made_ready, scope_in
from replay.simulation.world import World
from replay.theta.fit import fit
from replay.theta.fit_options import FitOptions
from replay.utils.specs import parse_spec

BASELINE = "the default"
#: Worlds in which a customer's features say more than a type can. Further keys may be appended.
CONTEXT_WORLDS = {
    "linear": "features:",
    "products": "features:shape=products,",
    "letter": "letter:right=0.52,wrong=0.02,history=0.2,",
    "wide": "wide:",
    "shift": "features-surprise:",
}


_NOT_LEARNERS = ("fixed", "greedy", "logged", "uniform")


class Truth(NamedTuple):
    """Each policy's live profit, and the true optimum."""

    live: dict[str, float]
    optimum: Optimum


class Experiment:
    """Replay and live runs share the arrivals and Θ. Their outcomes are drawn apart."""

    def __init__(self, scenario: str, seed: int, policies: Sequence[str]):
        """``scenario`` may be a labelled data set's name, and may set ``update_every`` too."""
        name, keys = parse_spec(scenario)
        self.timing, self.seed = Timing.parse(keys.pop("update_every", None), None), seed
        if name in LABELLED:
            self.world, self.log = labelled_log(name, seed, keys)
        else:
            pairs = ",".join(f"{key}={value}" for key, value in keys.items())
            self.world = World.of(load_scenario(f"{name}:{pairs}" if pairs else name))
            self.log = SimulatedLog(self.world, [seed, 0])
        start = self.world.start
        self.theta = fit(self.log, start, FitOptions(), seed) if start else None
        updates = self.timing.updates(self.log, self.log.block.rows[start:])
        self.stage = Stage.of(self.world, self.log, self.theta, updates)
        self.policies = named_policies(policies)

    @property
    def optimum(self) -> float:
        """The true optimum by single arrivals."""
        return optimum_by_arrival(self.stage).value

    @property
    def optimum_by_type(self) -> float:
        return optimum_by_type(self.stage).value

    def live(self, runs: int) -> dict[str, float]:
        """Each policy's mean profit over its ``live_runs``."""
        every = self.live_runs(runs).items()
        return {name: fmean(run.profit_at[-1] for run in own) for name, own in every}

    def live_runs(self, runs: int) -> dict[str, list[RunTotals]]:
        """Each policy's, and under ``BASELINE`` the default's."""
        seeds = [[self.seed, run, 7] for run in range(runs)]
        ready = made_ready(self.policies, self.log, self.theta, self.stage.problem, self.seed)
        policies = {each.name: each for each in ready}
        if (default := self.world.budgets.default) is not None:
            policies[BASELINE] = default_policy(default)
        return {
            name: [self.stage.run(policy, seed) for seed in seeds]
            for name, policy in policies.items()
        }

    def truth(self, runs: int) -> Truth:
        return Truth(self.live(runs), optimum_by_arrival(self.stage))

    def study(self, estimator: str = "dr") -> Study:
        """Its files last for as long as the experiment does."""
        log, start, theta, budgets = self.log, self.world.start, self.theta, self.world.budgets
        method = Method(parse_estimator(estimator, None), self.seed, timing=self.timing)
        folder = Path(tempfile.mkdtemp(prefix="replay-"))
        weakref.finalize(self, shutil.rmtree, folder)
        tape = record(log, start, theta, folder, groups=groups_of(log, budgets.default)).in_memory()
        window = ReplayWindow(
            log, start, theta, tape, traffic := survey(tape), folder, scope_in(log, self.seed)
        )
        problems = [problem_of(log, start, tape, traffic, theta, budgets, "history")]
        return study_of(window, problems, [Case(each, 0) for each in self.policies], method)[0]

    def analyse(self, estimator: str = "dr", replicates: int | None = None) -> Analysis:
        """What ``replay evaluate`` finds."""
        study = self.study(estimator)

        def compute(tasks, _):
            return [study.compute(task) for task in tasks]

        return analyse(study, compute, len(self.policies), replicates)

    def replay(self, estimator: str = "dr", replicates: int | None = None) -> Report:
        return report_of(self.analyse(estimator, replicates))


def report_of(analysis: Analysis) -> Report:
    rows, types = analysis.problem.horizon, ("",) * len(analysis.problem.arrivals)
    return assemble(analysis, Context(rows, "dr", 0, None, types, (), (), Provenance("", {})))


@lru_cache(maxsize=1)
def experiment_of(scenario: str, seed: int, policies: tuple[str, ...]) -> Experiment:
    """``scenario`` already sets a key. The seed picks its world as well as its log."""
    return Experiment(f"{scenario},world={seed}", seed, policies)


def score(analysis: Analysis, live: dict[str, float], best: Optimum) -> list[dict[str, Any]]:
    """A row per policy. Its paired differences are those with each other policy.

    The benchmark is judged against the true optimum by single arrivals.
    """
    optimum, prices = best.value, best.prices

    def holds(estimate: Estimate, truth: float) -> bool:
        return estimate.low - 1e-9 <= truth <= estimate.high + 1e-9

    def lead(pair: Comparison) -> float:
        return live[pair.a] - live[pair.b]

    def wrong(pair: Comparison) -> bool:
        return {"a": lead(pair) <= 0, "b": lead(pair) >= 0, "undecided": False}[pair.verdict]

    report, limited = report_of(analysis), analysis.problem.limit_table.capacity < math.inf
    # The LP's tie-break moves a price by a ten-thousandth.
    priced = [
        low - 1e-3 * abs(low) - 1e-9 <= truth <= high + 1e-3 * abs(high) + 1e-9
        for (_, low, high), truth in compress(
            zip(Regrets(analysis, analysis.warnings).prices(), prices, strict=True), limited
        )
    ]
    whole = {
        "prices_held": fmean(priced) if priced else None,
        "benchmark_error": report.benchmark.value / optimum - 1,
        "benchmark_kind": report.benchmark_kind,
        "floor": report.benchmark_is_floor,
        # The optimum is found from above, and so can pass a limit's exact worth by a trifle.
        "benchmark_held": report.benchmark.low <= optimum <= report.benchmark.high * 1.001,
        "decided": fmean(pair.verdict != "undecided" for pair in report.comparisons),
        "any_wrong_winner": any(map(wrong, report.comparisons)),
        "model": report.outcome_model,
        "warned": bool(report.warnings),
        "warnings": " ".join(warning.code for warning in report.warnings),
    }

    def scored(pair: Comparison) -> dict[str, Any]:
        """Relative to the two policies' mean profit."""
        found, size = pair.difference, abs(live[pair.a] + live[pair.b]) / 2
        return {
            "error": (found.value - lead(pair)) / size,
            "half_width": (found.high - found.low) / 2 / size,
            "held": holds(found, lead(pair)),
            "decided": pair.verdict != "undecided",
            "wrong": wrong(pair),
        }

    rows, learners = [], {name for name in live if not name.startswith(_NOT_LEARNERS)}
    for policy in report.policies:
        truth, profit = live[policy.name], policy.profit
        pairs = [pair for pair in report.comparisons if policy.name in (pair.a, pair.b)]
        own = {
            "policy": policy.name.partition(":")[0],
            "error": (profit.value - truth) / abs(truth),
            "half_width": (profit.high - profit.low) / 2 / abs(truth),
            "truth": truth,
            "runs": next(each.runs for each in analysis.summaries if each.name == policy.name),
            "profit_held": holds(profit, truth),
            "lift_held": policy.lift and holds(policy.lift, truth - live[BASELINE]),
            "regret_held": holds(policy.regret, optimum - truth),
            "regret_error": (policy.regret.value - optimum + truth) / optimum,
            "regret_half_width": (policy.regret.high - policy.regret.low) / 2 / optimum,
            "ratio_held": holds(policy.competitive_ratio, truth / optimum),
            "differences_held": fmean(holds(pair.difference, lead(pair)) for pair in pairs),
            "wrong_winner": any(map(wrong, pairs)),
            "learner_pairs": [
                scored(x) for x in pairs if x.a == policy.name and {x.a, x.b} <= learners
            ],
        }
        rows.append(own | whole)
    return rows
