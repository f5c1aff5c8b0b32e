"""Everything that a worker needs to compute any replicate of an evaluation."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from replay.engine.replayer import Replayer, Resample
from replay.engine.totals import RunTotals
from replay.engine.traffic import Traffic
from replay.estimate.benchmark import Bracket, bracket
from replay.estimate.outcome_table import Evidence, add_up, pool, pool_by_block
from replay.policies.named import NamedPolicy
from ulwe import Problem

# The estimate averages over the policy's own randomness with one plain run per this many
# replicates.
_REPLICATES_PER_PLAIN_RUN = 5


class Task(NamedTuple):
    """A bootstrap replicate if ``resampled``, and otherwise a run on the log as it is."""

    resampled: bool
    number: int


class Case(NamedTuple):
    """A policy, and the index of the problem that it faces."""

    named: NamedPolicy
    problem: int


@dataclass(frozen=True)
class TaskResult:
    """An outcome per arm, and a bracket per problem where the task needs one."""

    runs: list[RunTotals]
    brackets: list[Bracket]


def fold_key(seed: int) -> int:
    return int(np.random.default_rng([seed, 2]).integers(1, 2**63))


@dataclass(frozen=True)
class Study:
    replayer: Replayer
    traffic: Traffic
    evidence: Evidence
    problems: list[Problem]
    cases: list[Case]
    replicates: int
    seed: int

    @property
    def tasks(self) -> list[Task]:
        plain = max(self.replicates // _REPLICATES_PER_PLAIN_RUN, 1)
        return [Task(False, number) for number in range(plain)] + [
            Task(True, number) for number in range(self.replicates)
        ]

    def compute(self, task: Task) -> TaskResult:
        draw, totals = self.draw(task)
        runs = [
            self.replayer.run(named, self.problems[problem], draw) for named, problem in self.cases
        ]
        if task.resampled:
            runs = [replace(each, used_at=each.used_at[-1:].copy()) for each in runs]
        elif task.number > 0:
            return TaskResult(runs, [])  # the benchmark has no randomness to average over
        if keys := self.evidence.keys:
            totals = add_up(self.replayer.tape, 1, draw.bootstrap_key, fold_key(self.seed), keys)
        shared = totals.sum(axis=0), keys, draw.noise, self.traffic
        return TaskResult(runs, [bracket(*shared, problem) for problem in self.problems])

    def draw(self, task: Task) -> tuple[Resample, np.ndarray]:
        """The task's randomness, which depends on the seed and the task alone, and its totals."""
        rng = np.random.default_rng([self.seed, int(task.resampled), task.number])
        bootstrap_key, teaching_key, policy_seed = rng.integers(1, 2**63, 3).tolist()
        evidence = self.evidence
        if task.resampled:
            totals = add_up(self.replayer.tape, evidence.blocks, bootstrap_key, fold_key(self.seed))
            noise = evidence.noise(rng)
        else:
            totals, noise, bootstrap_key = evidence.totals, np.zeros(evidence.guess.shape), 0
        by_block = totals.sum(axis=1)
        rates = pool_by_block(by_block, pool(by_block.sum(axis=0)))
        return Resample(rates, noise, bootstrap_key, teaching_key, policy_seed), totals
