"""Everything that a worker needs to compute any replicate of an evaluation."""

from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from replay.engine.crediting import Smoothing
from replay.engine.replayer import Recorder, Replayer, Resample
from replay.engine.totals import RunTotals
from replay.engine.traffic import Traffic
from replay.estimate.benchmark.by_features import best_by_features
from replay.estimate.benchmark.by_type import Bracket, Totals, bracket
from replay.estimate.benchmark.groups import Groups
from replay.estimate.estimators import Estimator, OnPolicy
from replay.estimate.outcomes.costs import cost_totals, costs_to_credit, mean_costs
from replay.estimate.outcomes.evidence import Evidence
from replay.estimate.outcomes.periods import smoothing_for
from replay.estimate.outcomes.row_model import RowModel, other_teachers, with_teacher
from replay.estimate.outcomes.table import add_up
from replay.estimate.resampling import RIVAL, Randomness, Task, fold_key, one_fold, tasks_for
from replay.estimate.steady import Steady, can_be_steady
from replay.policies.named import NamedPolicy, default_policy
from ulwe import Problem

#: What ``logged`` is called where it runs without the limits, as it really did.
PRODUCTION = "production as it ran"


class Case(NamedTuple):
    """A policy, and the index of the problem that it faces."""

    policy: NamedPolicy
    problem: int


@dataclass(frozen=True)
class TaskResult:
    """A run for each case. Where the task needs them, there is also a bracket for each problem,
    and a twin for each run."""

    runs: list[RunTotals]
    brackets: list[Bracket]
    twins: list[RunTotals] = field(default_factory=list)


@dataclass(frozen=True)
class Study:
    """``smoothing`` has an entry for each problem, and the first so many are ``benchmarked``.
    After the cases that were asked for come the feature benchmark of each of those, if there is a
    per-row model, and then everyone's default, if there is one.

    By their index, ``settled`` has the one plain run of the cases that
    have no luck, and ``steady`` has those whose replicates follow from it and the log's
    ``totals``.
    """

    replayer: Replayer
    estimator: Estimator
    traffic: Traffic
    groups: Groups
    evidence: Evidence
    problems: list[Problem]
    smoothing: list[Smoothing]
    cases: list[Case]
    replicates: int
    seed: int
    model: RowModel
    benchmarked: int
    settled: dict[int, RunTotals] = field(default_factory=dict)
    steady: dict[int, Steady] = field(default_factory=dict)
    totals: Totals | None = None

    @classmethod
    def of(
        cls,
        replayer: Replayer,
        estimator: Estimator,
        traffic: Traffic,
        problems: list[Problem],
        cases: list[Case],
        replicates: int,
        seed: int,
        model: RowModel,
    ) -> "Study":
        tape, default = replayer.tape, problems[0].default
        evidence = Evidence.gather(tape, traffic, fold_key(seed))
        outcomes, cases = evidence.table(evidence.totals, np.zeros(evidence.guess.shape)), [*cases]
        groups = Groups.of(tape, problems[0])
        # Production is last, and has a problem of its own that nothing is measured against.
        benchmarked = len(problems) - (
            cases[-1].policy.on_policy and cases[-1].policy.name == PRODUCTION
        )
        for index, problem in enumerate(problems[:benchmarked] if model.kinds else ()):
            cases.append(Case(best_by_features(tape, problem, evidence.totals, groups), index))
        return cls(
            replayer=replayer,
            estimator=estimator.fitted(tape),
            traffic=traffic,
            groups=groups,
            evidence=evidence,
            problems=problems,
            smoothing=[
                smoothing_for(p, tape, outcomes, evidence.design.outcomes) for p in problems
            ],
            cases=cases if default is None else [*cases, Case(default_policy(default), 0)],
            replicates=replicates,
            seed=seed,
            model=model,
            benchmarked=benchmarked,
        )

    def with_shortcuts(self, folder: Path) -> "Study":
        """Do at once what would come out the same in many tasks."""
        log, totals = self.resample(Randomness.of(self.seed, Task(False, 0)))
        replayer, settled, steady = self.replayer, {}, {}
        # On a first run, another process is compiling the loop by now.
        for named, problem_index in self.cases:
            if named.compiled and not problem_index:
                replayer.compile(named, self.problems[0])
        for index, case in enumerate(self.cases):
            problem, estimator = self.problems[case.problem], self.estimator_of(case)
            draws_lots = problem.caps or estimator.scheme().acceptance
            if draws_lots or not (case.policy.steady or case.policy.on_policy):
                continue
            if estimator.looks_back or not can_be_steady(
                problem, replayer.tape, estimator.scheme()
            ):
                settled[index] = self.run(case, log)
                continue
            run, path = partial(self.run, case, log), folder / f"matches-{index}"
            settled[index], found, replayer = Steady.record(run, estimator.scheme(), replayer, path)
            if found:
                steady[index] = found
        return replace(self, replayer=replayer, settled=settled, steady=steady, totals=totals)

    @property
    def tasks(self) -> list[Task]:
        return tasks_for(self.replicates, teachers=other_teachers(self.replayer.tape))

    @property
    def feature_cases(self) -> slice:
        """Where the feature benchmarks are among the cases."""
        stop = len(self.cases) - (0 if self.problems[0].default is None else 1)
        return slice(stop - (self.benchmarked if self.model.kinds else 0), stop)

    def estimator_of(self, case: Case) -> Estimator:
        if not case.policy.on_policy:
            return self.estimator
        tape, default = self.replayer.tape, self.problems[0].default
        return OnPolicy(model=tape.has_rewards or tape.units > 0 or default is not None)

    def compute(self, task: Task) -> TaskResult:
        randomness = Randomness.of(self.seed, task)
        if task.fold >= 0:
            return self._with_another_teacher(task, randomness)
        known = self.steady if task.resampled else self.settled
        resample, totals = self.resample(randomness, by_row=len(known) < len(self.cases))
        runs = [
            self._shortcut(index, resample, totals) if index in known else self.run(case, resample)
            for index, case in enumerate(self.cases)
        ]
        twins = self._twins(runs, resample, randomness.rng) if task.has_twin else []
        if task.resampled:
            runs = list(map(_without_path, runs))
        elif task.number > 0:
            return TaskResult(runs, [])  # the benchmark has no randomness to average over
        if keys := self.evidence.keys:
            totals = Totals(self._add_up(1, randomness, keys)[0], self._costs(randomness, keys))
        shared = totals, keys, resample.outcomes[0].noise, self.traffic, self.groups
        brackets = [bracket(*shared, problem) for problem in self.problems[: self.benchmarked]]
        return TaskResult(runs, brackets, twins)

    def run(self, case: Case, resample: Resample, recorder: Recorder | None = None) -> RunTotals:
        one_pass = partial(self.replayer.run, case.policy, self.problems[case.problem], resample)
        return self.estimator_of(case).replay(one_pass, self.smoothing[case.problem], recorder)

    def _twins(
        self, runs: list[RunTotals], resample: Resample, rng: np.random.Generator
    ) -> list[RunTotals]:
        teaching_key, policy_seed = rng.integers(1, 2**63, 2).tolist()
        again = replace(resample, teaching_key=teaching_key, policy_seed=policy_seed)
        return [
            _without_path(runs[index] if index in self.settled else self.run(case, again))
            for index, case in enumerate(self.cases)
        ]

    def _shortcut(self, index: int, resample: Resample, totals: Totals) -> RunTotals:
        if resample.copies is None:
            return self.settled[index]
        own, tables = resample.outcomes[0], []
        for outcomes, costs in filter(None, (self.totals, totals)):
            table = self.evidence.table(outcomes[None], own.noise)[0]
            tables.append(table if costs is None else replace(table, paid=mean_costs(costs)))
        problem = self.problems[self.cases[index].problem]
        return self.steady[index].replicate(self.replayer, problem, resample.copies, tables)

    def resample(self, randomness: Randomness, by_row: bool = True) -> tuple[Resample, Totals]:
        """The log under a task's randomness, and its totals. Unless ``by_row``, its outcomes are
        only the table, and cannot credit a run."""
        evidence, copies = self.evidence, None
        totals, noise = evidence.totals, np.zeros(evidence.guess.shape)
        if randomness.bootstrap_key:
            totals, copies = self._add_up(evidence.blocks, randomness), randomness.copies
            noise = evidence.noise(randomness.rng)
        tape, key, costs = self.replayer.tape, randomness.bootstrap_key, self._costs(randomness)
        paid = costs_to_credit(tape, key, costs)
        tables = (
            evidence.outcomes(tape, key, totals, noise) if by_row else evidence.table(totals, noise)
        )
        outcomes = [replace(each, paid=paid) for each in tables]
        resample = Resample(outcomes, copies, randomness.teaching_key, randomness.policy_seed)
        return resample, Totals(totals.sum(axis=0), costs)

    def _with_another_teacher(self, task: Task, randomness: Randomness) -> TaskResult:
        """A run for each case that learns from features."""
        study = self
        if task.blind or task.fold == RIVAL:
            tape = with_teacher(self.replayer.tape, task.fold)
            study = replace(self, replayer=replace(self.replayer, tape=tape))
        if task.fold == RIVAL:
            resample = study.resample(randomness)[0]
        else:
            copies = partial(one_fold, fold_key(self.seed), task.fold)
            resample = replace(self.resample(randomness)[0], copies=copies)
        learners = [case for case in self.cases if case.policy.learns_features]
        return TaskResult([study.run(case, resample) for case in learners], [])

    def _costs(self, randomness: Randomness, strata: list[int] | None = None) -> np.ndarray | None:
        keys = randomness.bootstrap_key, fold_key(self.seed)
        return cost_totals(self.replayer.tape, *keys, self.evidence.design.outcomes, strata)

    def _add_up(
        self, blocks: int, randomness: Randomness, strata: list[int] | None = None
    ) -> np.ndarray:
        keys = randomness.bootstrap_key, fold_key(self.seed)
        return add_up(self.replayer.tape, blocks, *keys, self.evidence.design.outcomes, strata)


def _without_path(run: RunTotals) -> RunTotals:
    return replace(run, used_at=run.used_at[-1:].copy())
