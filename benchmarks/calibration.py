"""Does a replay give what live runs earn, and do its intervals hold?

Every log has a world of its own. The method was tuned on seeds from 100,000 up.
"""

from functools import partial
from itertools import cycle, islice, product
from typing import Any

import click
import polars as pl
from joblib import Memory

from benchmarks.tools import in_parallel, print_table
from benchmarks.truth import experiment_of, score

POLICIES = ("fixed:resource=offer-1", "greedy", "ulwe", "ucb")
LIVE_RUNS = 50
# Plain runs and bootstrap replicates. dr has its defaults. So has the value of rejection, which
# comes from the plain runs alone. The rest have fewer, to save time.
COMPARED = {"dr": (20, 100), "rejection": (20, 10)}
OTHERS = dict.fromkeys(["ips", "snips", "dm", "switch-dr:threshold=20"], (4, 8))
CELLS = [
    f"budgets={budgets},arrivals={arrivals},logging={logging}"
    for budgets, arrivals, logging in product(
        ("tight", "loose", "none"), ("steady", "shift"), ("uniform", "skewed", "adaptive")
    )
]
HARD_WORLDS = {
    "drift": "drift:click_rate=0.03",
    "continuous": "continuous:click_rate=0.03",
    "thin": "skewed:click_rate=0.005,rows=10000",
    "equal, 3%": "equal:click_rate=0.03",
    "equal, 0.5%": "equal:click_rate=0.005",
}


def live_truth(scenario: str, seed: int) -> tuple[dict[str, float], float]:
    experiment = experiment_of(scenario, seed, POLICIES)
    optimum = experiment.optimum
    if scenario.startswith("equal"):
        return dict.fromkeys(POLICIES, optimum), optimum  # exact, so any winner is a wrong one
    return experiment.live(LIVE_RUNS), optimum


def one_log(
    label: str, scenario: str, seed: int, estimators: dict[str, tuple[int, int]], memory: Memory
) -> list[dict[str, Any]]:
    truth = memory.cache(live_truth)(scenario, seed)
    return [
        {"world": label, "scenario": scenario, "estimator": estimator, **row}
        for estimator, runs in estimators.items()
        for row in memory.cache(_scored)(scenario, seed, estimator, runs, truth)
    ]


def _scored(scenario: str, seed: int, estimator: str, runs: tuple[int, int], truth: Any) -> Any:
    return score(experiment_of(scenario, seed, POLICIES).replay(estimator, *runs), *truth)


def show(title: str, rows: pl.DataFrame, *keys: str) -> None:
    rmse = pl.col("error").pow(2).mean().sqrt()
    columns = {
        "logs": (pl.len(), "d"),
        "bias": (pl.mean("error"), "+z.1%"),
        "RMSE": (rmse, ".1%"),
        "half-width / RMSE": (pl.when(rmse > 1e-6).then(pl.mean("half_width") / rmse), ".1f"),
        "profit held": (pl.mean("profit_held"), ".1%"),
        "regret held": (pl.mean("regret_held"), ".1%"),
        "differences held": (pl.mean("differences_held"), ".1%"),
        "wrong winner": (pl.mean("wrong_winner"), ".1%"),
    }
    table = rows.group_by(*keys, maintain_order=True).agg(
        **{name: figure for name, (figure, _) in columns.items()}
    )
    formats = [""] * len(keys) + [spec for _, spec in columns.values()]
    lines = (
        ["" if value is None else format(value, f) for value, f in zip(row, formats, strict=True)]
        for row in table.rows()
    )
    print_table(title, table.columns, lines)


def show_estimators(rows: pl.DataFrame) -> None:
    def errors(some: pl.DataFrame) -> str:
        return f"{some['error'].mean():+z.1%}, {(some['error'] ** 2).mean() ** 0.5:.1%}"

    lines = (
        [*keys, *map(errors, some.partition_by("policy"))]
        for keys, some in rows.partition_by("world", "estimator", as_dict=True).items()
    )
    headers = ["world", "estimator", *rows["policy"].unique(maintain_order=True)]
    print_table("Bias and RMSE of every estimator, on the same logs", headers, lines)


def show_reports(rows: pl.DataFrame) -> None:
    """Figures that belong to a whole report and not to one policy."""
    table = rows.group_by("world", maintain_order=True).agg(
        pl.mean("benchmark_error", "benchmark_held", "decided", "any_wrong_winner", "warned")
    )
    print_table(
        "Whole reports",
        ["world", "benchmark bias", "benchmark held", "pairs decided", "any wrong", "warned"],
        (
            [name, f"{bias:+z.1%}", *(f"{x:.1%}" for x in rest)]
            for name, bias, *rest in table.rows()
        ),
    )


@click.command()
@click.option("--logs", default=12 * len(CELLS), help="Logs per click rate.")
@click.option("--hard-logs", default=30, help="Logs per hard world.")
@click.option("--first-seed", default=0)
@click.option("--cache", metavar="DIR", help="Keep finished logs here, to resume after a stop.")
def main(logs: int, hard_logs: int, first_seed: int, cache: str | None) -> None:
    estimators, memory = COMPARED | OTHERS, Memory(cache, verbose=0)
    cases = [
        (label, f"steady:click_rate={rate},{cell}", first_seed + 2 * number + offset, estimators)
        for number, cell in enumerate(islice(cycle(CELLS), logs))
        for offset, (label, rate) in enumerate([("3%", 0.03), ("0.5%", 0.005)])
    ] + [
        (label, scenario, first_seed + 10_000 * (1 + offset) + number, {"dr": COMPARED["dr"]})
        for offset, (label, scenario) in enumerate(HARD_WORLDS.items())
        for number in range(hard_logs)
    ]
    results = in_parallel(partial(one_log, memory=memory), cases)
    rows = pl.DataFrame([row for result in results for row in result])
    hard, default = pl.col("world").is_in(list(HARD_WORLDS)), pl.col("estimator") == "dr"
    grid = rows.filter(~hard).sort("world", descending=True, maintain_order=True)
    show("The default estimator", grid.filter(default), "world", "policy")
    for key in ("budgets", "logging"):
        split = grid.filter(default, policy="ulwe").with_columns(
            pl.col("scenario").str.extract(rf"{key}=(\w+)").alias(key)
        )
        show(f"ulwe by {key}", split, "world", key)
    show("Rejection sampling", grid.filter(estimator="rejection"), "world", "policy")
    show_estimators(grid)
    show("Hard worlds", rows.filter(hard), "world", "policy")
    show_reports(rows.filter(default))


if __name__ == "__main__":
    main()
