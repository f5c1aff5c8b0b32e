"""One ulwe replicate beside coba's RejectionCB and Vowpal Wabbit's --explore_eval.

All three read the same 1,000,000 replayed rows, in this process, on one core.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from types import SimpleNamespace
from typing import Any

import coba
import vowpalwabbit
from threadpoolctl import threadpool_limits

from benchmarks.tools import print_table
from benchmarks.truth import Experiment
from replay.estimate.resampling import Randomness, Task
from replay.estimate.study import Study

ROWS = 1_000_000
# coba keeps a sorted list of weights, which slows it on a long log. Its better rate counts.
COBA_SHORT = 100_000
Row = tuple[int, int, int, float]


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def one_replicate(study: Study, number: int) -> None:
    """Resampling the rates, the row loop, and every LP solve."""
    resample, _ = study.resample(Randomness.of(study.seed, Task(True, number)))
    study.run(study.cases[0], resample)


def run_coba(rows: list[Row], resources: int) -> None:
    actions = list(range(resources))

    def read() -> Iterator[Any]:
        for kind, shown, click, propensity in rows:
            yield coba.LoggedInteraction(kind, shown, click, propensity, actions=actions)

    learner = coba.BanditEpsilonLearner(0.05)
    assert list(coba.RejectionCB(seed=0).evaluate(SimpleNamespace(read=read), learner))


def write_vowpal(rows: list[Row], resources: int, path: Path) -> None:
    with path.open("w") as file:
        for kind, shown, click, propensity in rows:
            lines = [f"|a r{resource}" for resource in range(resources)]
            lines[shown] = f"0:{-click}:{propensity} {lines[shown]}"
            print(f"shared |u t{kind}", *lines, "", sep="\n", file=file)


def run_vowpal(path: Path) -> None:
    words = ["--explore_eval", "--epsilon", "0.05", "-q", "ua", "--quiet", "-d", str(path)]
    workspace = vowpalwabbit.Workspace(arg_list=words)
    assert workspace.get_weighted_examples() > 0
    workspace.finish()


def main() -> None:
    rates = {}
    for arrivals in ("shift", "steady"):
        experiment = Experiment(f"{arrivals}:rows={ROWS * 5 // 4}", 0, ["ulwe"])
        assert experiment.theta.candidates.shape == (8, 8, 16)
        study = experiment.study("dr", 2)
        one_replicate(study, 0)  # compiles
        times = [seconds(partial(one_replicate, study, number)) for number in range(1, 22)]
        rates[f"replay, ulwe, {arrivals}"] = ROWS / median(times)
    columns = map(study.replayer.tape.column, ("type", "resource", "click", "propensity"))
    rows = list(zip(*(column.tolist() for column in columns), strict=True))
    peer = {size: size / seconds(partial(run_coba, rows[:size], 8)) for size in (COBA_SHORT, ROWS)}
    rates |= {f"coba RejectionCB, {size:,} rows": rate for size, rate in peer.items()}
    with tempfile.TemporaryDirectory() as folder:
        write_vowpal(rows, 8, path := Path(folder, "log.vw"))
        rates["Vowpal Wabbit --explore_eval"] = ROWS / seconds(partial(run_vowpal, path))
    print_table(
        "One pass",
        ["tool", "rows a second", "times coba"],
        ([name, f"{x:,.0f}", f"{x / max(peer.values()):.1f}"] for name, x in rates.items()),
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
