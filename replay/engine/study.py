"""Everything that a worker needs to compute any replicate of an evaluation."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from replay.engine.benchmark import Bracket, bracket
from replay.engine.outcome import Outcome
from replay.engine.pooling import Evidence, add_up, pool, pool_by_block
from replay.engine.run import Draw, Replayer
from replay.engine.traffic import Traffic
from replay.policies.contender import Contender
from ulwe import Problem

# The estimate averages over the policy's own randomness with one plain run per this many
# replicates.
_REPLICATES_PER_PLAIN_RUN = 5


class Task(NamedTuple):
    """A bootstrap replicate if ``resampled``, and otherwise a run on the log as it is."""

    resampled: bool
    number: int


class Arm(NamedTuple):
    """A policy, and the index of the problem that it faces."""

    contender: Contender
    problem: int


@dataclass(frozen=True)
class Result:
    """An outcome per arm, and a bracket per problem where the task needs one."""

    outcomes: list[Outcome]
    brackets: list[Bracket]


def fold_key(seed: int) -> int:
    return int(np.random.default_rng([seed, 2]).integers(1, 2**63))


@dataclass(frozen=True)
class Study:
    replayer: Replayer
    traffic: Traffic
    evidence: Evidence
    problems: list[Problem]
    arms: list[Arm]
    replicates: int
    seed: int

    @property
    def tasks(self) -> list[Task]:
        plain = max(self.replicates // _REPLICATES_PER_PLAIN_RUN, 1)
        return [Task(False, number) for number in range(plain)] + [
            Task(True, number) for number in range(self.replicates)
        ]

    def compute(self, task: Task) -> Result:
        draw, totals = self.draw(task)
        outcomes = [
            self.replayer.run(contender, self.problems[problem], draw)
            for contender, problem in self.arms
        ]
        if task.resampled:
            outcomes = [replace(each, used_at=each.used_at[-1:].copy()) for each in outcomes]
        elif task.number > 0:
            return Result(outcomes, [])  # the benchmark has no randomness to average over
        if keys := self.evidence.keys:
            totals = add_up(self.replayer.tape, 1, draw.bootstrap_key, fold_key(self.seed), keys)
        shared = totals.sum(axis=0), keys, draw.doubt, self.traffic
        return Result(outcomes, [bracket(*shared, problem) for problem in self.problems])

    def draw(self, task: Task) -> tuple[Draw, np.ndarray]:
        """The task's randomness, which depends on the seed and the task alone, and its totals."""
        rng = np.random.default_rng([self.seed, int(task.resampled), task.number])
        bootstrap_key, chance_key, policy_seed = rng.integers(1, 2**63, 3).tolist()
        evidence = self.evidence
        if task.resampled:
            totals = add_up(self.replayer.tape, evidence.blocks, bootstrap_key, fold_key(self.seed))
            doubt = evidence.doubt(rng)
        else:
            totals, doubt, bootstrap_key = evidence.totals, np.zeros(evidence.guess.shape), 0
        by_block = totals.sum(axis=1)
        rates = pool_by_block(by_block, pool(by_block.sum(axis=0)))
        return Draw(rates, doubt, bootstrap_key, chance_key, policy_seed), totals
