"""Beside other tools: the whole job, and one pass over the rows.

For one pass, rivals read the same replayed rows, in this process, on one core. All take turns, so
that a machine's slow spells fall on all.

The whole job needs OBP_PYTHON to name a Python that has obp. ``try_obp`` in .ci/run makes one.
"""

import json
import os
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import count
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import click
import coba
import numpy as np
import vowpalwabbit
from threadpoolctl import threadpool_limits

from benchmarks.tools import FIRST_SEED, ROOT, measure, measure_process, print_table, write_bytecode
from benchmarks.truth import Experiment
from benchmarks.twins import InBatches, RowByRow, numpy_linucb
from replay.estimate.study import Study, Task
from replay.policies.named import NamedPolicy

ROWS, FEATURE_ROWS = 1_000_000, 100_000
FEATURES = f"features:rows={FEATURE_ROWS * 5 // 4},continuous=15,resources=8"
# coba keeps a sorted list of weights, which slows it on a long log. Its better rate counts.
COBA_SHORT = 100_000
Row = tuple[int, int, int, float]


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def one_replicate(study: Study, case: int, number: int) -> None:
    """Resampling the rates, the row loop, and every LP solve."""
    study.compute(Task("resampled", number, (case,), 6))


def run_coba(rows: list[Row], resources: int) -> None:
    actions = list(range(resources))

    def read() -> Iterator[Any]:
        for kind, shown, clicked, propensity in rows:
            yield coba.LoggedInteraction(kind, shown, clicked, propensity, actions=actions)

    learner = coba.BanditEpsilonLearner(0.05)
    assert list(coba.RejectionCB(seed=0).evaluate(SimpleNamespace(read=read), learner))


def write_vowpal(rows: list[Row], contexts: Iterable[str], path: Path) -> None:
    with path.open("w") as file:
        for (_, shown, clicked, propensity), context in zip(rows, contexts, strict=True):
            lines = [f"|a r{resource}" for resource in range(8)]
            lines[shown] = f"0:{-clicked}:{propensity} {lines[shown]}"
            print(f"shared |u {context}", *lines, "", sep="\n", file=file)


def run_vowpal(path: Path, mode: str) -> None:
    words = [mode, "--epsilon", "0.05", "-q", "ua", "--quiet", "-d", str(path)]
    workspace = vowpalwabbit.Workspace(arg_list=words)
    assert workspace.get_weighted_examples() > 0
    workspace.finish()


def rows_of(study: Study) -> list[Row]:
    columns = map(study.replayer.tape.column, ("type", "resource", "click", "propensity"))
    return list(zip(*(column.tolist() for column in columns), strict=True))


def replicates(study: Study, case: int = 0, times: int = 5) -> tuple[int, Callable[[], Any]]:
    """The rows, and the work, of the next few replicates."""
    one_replicate(study, case, 0)  # compiles
    numbers = count(1)
    rows = times * study.replayer.tape.steps
    return rows, lambda: [one_replicate(study, case, next(numbers)) for _ in range(times)]


def race(title: str, runners: dict[str, tuple[int, Callable[[], Any]]], rounds: int) -> None:
    """The last of the ``runners`` is the yardstick."""
    rates = np.array([[n / seconds(work) for n, work in runners.values()] for _ in range(rounds)])
    figures = zip(runners, np.median(rates, 0), np.median(rates / rates[:, -1:], 0), strict=True)
    lines = ([name, f"{float(f'{rate:.3g}'):,.0f}", f"{x:.1f}"] for name, rate, x in figures)
    print_table(title, ["tool", "rows a second", "times the last"], lines)


def by_type(seed: int, rounds: int, path: Path) -> None:
    runners, experiments = {}, []
    for arrivals in ("shift", "steady"):
        experiments.append(Experiment(f"{arrivals}:rows={ROWS * 5 // 4}", seed, ["ulwe"]))
        assert experiments[-1].theta.candidates.shape == (8, 8, 16)
        runners[f"ulwe, {arrivals}"] = replicates(study := experiments[-1].study())
    write_vowpal(rows := rows_of(study), (f"t{row[0]}" for row in rows), path)
    runners["Vowpal Wabbit --explore_eval"] = ROWS, partial(run_vowpal, path, "--explore_eval")
    for size in (ROWS, COBA_SHORT):
        runners[f"coba RejectionCB, {size:,} rows"] = size, partial(run_coba, rows[:size], 8)
    race("Clicks by type", runners, rounds)


def by_features(seed: int, rounds: int, path: Path) -> None:
    experiment = Experiment(FEATURES, seed, ["linucb"])
    study, rng = experiment.study(), np.random.default_rng(seed)
    vectors, rates = (study.replayer.tape.matrix(name).astype(float) for name in ("vector", "rate"))
    assert vectors.shape[1] == 16  # 15 numbers, and the indicator of the only segment
    contexts = (" ".join(f"x{k}:{x:.4f}" for k, x in enumerate(row)) for row in vectors.tolist())
    write_vowpal(rows_of(study), contexts, path)
    wabbit = partial(run_vowpal, path, "--cb_explore_adf")
    runners = {
        "linucb": replicates(study),
        "Vowpal Wabbit --cb_explore_adf": (FEATURE_ROWS, wabbit),
        "LinUCB in numpy": (FEATURE_ROWS, partial(numpy_linucb, vectors, rates, rng)),
    }
    race("16 features", runners, rounds)


def in_python(seed: int, rounds: int, path: Path) -> None:
    experiment = Experiment(f"{FEATURES},update_every=1000", seed, [])
    twins = {"choose_many and learn_many": InBatches(), "choose and learn": RowByRow()}
    experiment.policies = [NamedPolicy.of_object(*each) for each in twins.items()]
    study = experiment.study()
    runners = {name: replicates(study, case, 1) for case, name in enumerate(twins)}
    race("A Python policy, updated every 1,000 rows", runners, rounds)


def whole_job(seed: int, rounds: int, path: Path) -> None:
    """Two fixed rules, doubly robust with 100 resamples, as processes that start from a file."""
    if not (python := os.environ.get("OBP_PYTHON")):
        raise click.UsageError("Set OBP_PYTHON to a Python that has obp 0.5.7.")
    write_bytecode()
    folder = str(path.parent)
    scenario = f"features:rows={ROWS},resources=8,continuous=6,budgets=none"
    measure(folder, "simulate", scenario, "--output", "log.parquet", "--seed", seed)
    rules = ["sql:if(x1 > 0, 'offer-1', 'offer-2')", "sql:if(x2 > 0, 'offer-3', 'offer-4')"]
    words = [word for rule in rules for word in ("--policy", rule)]
    ours = partial(measure, folder, "evaluate", "log.parquet", "--history", 0, *words)
    line = [python, ROOT / "benchmarks" / "with_obp.py", "log.parquet", "obp.json"]
    runners = [partial(ours, "--json", "replay.json"), partial(measure_process, folder, line)]
    # The first round fills the caches of both.
    usage = np.array([[run() for run in runners] for _ in range(1 + rounds)])[1:]
    report, theirs = (
        json.loads(path.with_name(f"{x}.json").read_text()) for x in ("replay", "obp")
    )
    clicks = [
        [each["clicks"][end] for end in ("value", "low", "high")] for each in report["policies"]
    ]
    figures = np.median(usage, 0), np.median(usage / usage[:, 1:], 0), (clicks, theirs)
    lines = (
        [name, f"{own[0]:.1f}", f"{ratio[0]:.2f}", f"{own[1]:.2f}", f"{ratio[1]:.2f}"]
        + ["{:,.0f} ({:,.0f} to {:,.0f})".format(*each) for each in found]
        for name, own, ratio, found in zip(("replay", "obp"), *figures, strict=True)
    )
    headers = ["tool", "seconds", "of obp's", "peak GB", "of obp's", "rule 1", "rule 2"]
    print_table("The whole job", headers, lines)


RACES = {"types": by_type, "features": by_features, "python": in_python, "obp": whole_job}


@click.command()
@click.argument("races", nargs=-1, type=click.Choice(list(RACES)))
@click.option("--rounds", default=5)
@click.option("--seed", default=FIRST_SEED)
def main(races: tuple[str, ...], rounds: int, seed: int) -> None:
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        for name in races or RACES:
            RACES[name](seed, rounds, Path(folder, "log.vw"))


if __name__ == "__main__":
    main()
