"""Are floors met and ceilings kept, at what cost, and does a replay say the same?

Each world has a limit on unsubscribes, and promises its weakest offer some of the arrivals.
"""

from itertools import product
from typing import Any

import click
import numpy as np
import polars as pl

from benchmarks.tools import FIRST_SEED, in_parallel, print_table
from benchmarks.truth import experiment_of
from replay.engine.totals import mean_of, use_by

_BOUNDS = "unsubscribes=0.01,unsubscribe_limit=200,minimum=0.15,budgets=none"
WORLDS = {
    "steady": "guardrails:arrivals=steady",
    "shifting": "guardrails:arrivals=shift",
    "shifting, unforetold": "guardrails:arrivals=shift,foretold=false",
    "daily, with click limits": "guardrails:period=day,budgets=loose,arrivals=daily",
    "five times the traffic": "guardrails:rows=500000,unsubscribe_limit=2500,arrivals=shift",
    "features, steady": f"features:{_BOUNDS}",
    "features, shifting": f"features-surprise:{_BOUNDS}",
}
PACERS = ("ulwe", "lp", "adv", "pacing", "thompson", "ucb", "linucb", "logistic-thompson", "tree")
_LIVE_RUNS = 10


def one_world(
    label: str, seed: int, policies: tuple[str, ...], replayed: bool
) -> list[dict[str, Any]]:
    experiment = experiment_of(WORLDS[label], seed, policies)
    problem, optimum = experiment.stage.problem, experiment.optimum
    limits = problem.limit_table
    ceilings = np.isfinite(limits.capacity) & ~limits.is_floor
    report, rows = experiment.replay() if replayed else None, []
    for name, runs in experiment.live_runs(_LIVE_RUNS).items():
        mean = mean_of(runs)
        met = [1 - (run.short / limits.total)[limits.is_floor].max() for run in runs]
        used = use_by(mean.booked, problem)
        row = {"world": label, "policy": name, "share": mean.profit_at[-1] / optimum}
        row |= {"met": np.mean(met), "used": (used / limits.total)[ceilings].max()}
        if report:
            found, truth = report[name], mean.profit_at[-1]
            unsubscribed, count = found.outcomes["unsubscribed"], mean.booked[:, -1].sum()
            row["error"] = found.profit.value / truth - 1
            row["held"] = found.profit.low <= truth <= found.profit.high
            row["outcome_error"] = unsubscribed.value / count - 1
            row["outcome_held"] = unsubscribed.low <= count <= unsubscribed.high
            row["same_call"] = bool(found.misses) == (row["met"] < 0.99)
            row["benchmark_error"] = report.benchmark.value / optimum - 1
        rows.append(row)
    return rows


def show(title: str, rows: pl.DataFrame, columns: dict[str, tuple[pl.Expr, str]]) -> None:
    table = rows.group_by("world", "policy", maintain_order=True).agg(
        **{name: figure for name, (figure, _) in columns.items()}
    )
    formats = ["", "", *(spec for _, spec in columns.values())]
    print_table(title, table.columns, (list(map(format, row, formats)) for row in table.rows()))


def rows_of(seeds: range, policies: tuple[str, ...], replayed: bool) -> pl.DataFrame:
    worlds = product(enumerate(WORLDS), seeds)
    cases = ((label, seed + 1_000 * k, policies, replayed) for (k, label), seed in worlds)
    return pl.DataFrame([row for rows in in_parallel(one_world, cases) for row in rows])


@click.command()
@click.option("--worlds", default=20)
@click.option("--first-seed", default=FIRST_SEED)
@click.option("--replay/--no-replay", default=True)
def main(worlds: int, first_seed: int, replay: bool) -> None:
    seeds = range(first_seed, first_seed + worlds)
    live = {
        "share of the optimum": (pl.mean("share"), ".3f"),
        "worst world": (pl.min("share"), ".3f"),
        "floor met, worst world": (pl.min("met"), ".1%"),
        "ceiling used, worst world": (pl.max("used"), ".1%"),
    }
    show("Live", rows_of(seeds, PACERS, False), live)
    replayed = {
        "bias": (pl.mean("error"), "+z.1%"),
        "RMSE": (pl.col("error").pow(2).mean().sqrt(), ".1%"),
        "held": (pl.mean("held"), ".0%"),
        "unsubscribes' bias": (pl.mean("outcome_error"), "+z.1%"),
        "unsubscribes held": (pl.mean("outcome_held"), ".0%"),
        "floor called as live": (pl.mean("same_call"), ".0%"),
        "benchmark's bias": (pl.mean("benchmark_error"), "+z.1%"),
    }
    if replay:
        show("Replay against live", rows_of(seeds, ("ulwe", "greedy"), True), replayed)


if __name__ == "__main__":
    main()
