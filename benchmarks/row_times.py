"""Prints the nanoseconds that a row of one replicate takes, for each policy named."""

import sys
import time

from threadpoolctl import threadpool_limits

from benchmarks.truth import Experiment
from replay.estimate.study import Task


def nanoseconds(scenario: str, seed: int, policies: list[str]) -> list[float]:
    """The quickest of several replicates, since other work on the machine only adds time."""
    experiment = Experiment(scenario, seed, policies)
    study, quickest = experiment.study(), []
    for case in range(len(policies)):
        seconds = []
        for number in range(8):
            started = time.process_time()
            study.compute(Task("resampled", number, (case,), 6))
            seconds.append(time.process_time() - started)
        quickest.append(1e9 * min(seconds) / study.replayer.tape.steps)
    return quickest


if __name__ == "__main__":
    with threadpool_limits(1):
        print(*nanoseconds(sys.argv[1], int(sys.argv[2]), sys.argv[3:]))
