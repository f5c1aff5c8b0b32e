"""Does the benchmark find the true optimum, and does regret's interval hold the true regret?"""

from itertools import product

import click
import polars as pl

from benchmarks.scoring import Job, score_all, show
from benchmarks.tools import FIRST_SEED, print_table
from benchmarks.truth import CONTEXT_WORLDS

EXPRESSED = {
    "no effects": "features:strength=0,click_rate=0.02,",
    "weak": "features:strength=0.4,click_rate=0.02,",
    "linear": CONTEXT_WORLDS["linear"],
    "products": CONTEXT_WORLDS["products"],
    "wide": CONTEXT_WORLDS["wide"],
    "catalogue": "catalogue:",
}
BEYOND = {
    "steps": "features:shape=curved,",
    "letter": CONTEXT_WORLDS["letter"],
    "niches": "features:shape=niches,",
    "quirky catalogue": "quirky-catalogue:",
}
POLICIES = "ulwe", "uniform"
_LIVE_RUNS = 8


def jobs_of(worlds: dict[str, str], logs: int, first_seed: int) -> list[Job]:
    """Of the logs with limits, every other has tight ones."""
    jobs = []
    cases = product(range(logs), enumerate(EXPRESSED | BEYOND), (False, True))
    for number, (offset, label), limited in cases:
        budgets = ("loose", "tight")[number % 2] if limited else "none"
        seed = first_seed + 1_000 * offset + 2 * number + limited
        if label in worlds:
            scenario, name = f"{worlds[label]}budgets={budgets}", label + ", limited" * limited
            jobs.append(Job(name, scenario, seed, POLICIES, {"dr": None}, _LIVE_RUNS))
    return jobs


def show_regrets(rows: pl.DataFrame) -> None:
    """A floor has no upper end, so it counts only for "held" and "floor"."""
    bounded = ~pl.col("floor")
    error, half_width = (pl.col(x).filter(bounded) for x in ("regret_error", "regret_half_width"))
    columns = {
        "logs": (pl.len() // len(POLICIES), "d"),
        "floor": (pl.mean("floor"), ".0%"),
        "benchmark bias": (pl.mean("benchmark_error"), "+z.1%"),
        "its RMSE": (pl.col("benchmark_error").pow(2).mean().sqrt(), ".1%"),
        "benchmark held": (pl.mean("benchmark_held"), ".0%"),
        "regret held": (pl.mean("regret_held"), ".0%"),
        "half-width / RMSE": (half_width.mean() / error.pow(2).mean().sqrt(), ".1f"),
        "prices held": (pl.mean("prices_held"), ".0%"),
    }
    table = rows.group_by("world", maintain_order=True).agg(**{k: x[0] for k, x in columns.items()})
    formats = ["", *(spec for _, spec in columns.values())]
    lines = (
        ["" if value is None else format(value, f) for value, f in zip(row, formats, strict=True)]
        for row in table.rows()
    )
    print_table("The benchmark against the true optimum", table.columns, lines)


@click.command()
@click.argument("worlds", nargs=-1, type=click.Choice(list(EXPRESSED | BEYOND)))
@click.option("--logs", default=20, help="For each world, with limits and without.")
@click.option("--first-seed", default=FIRST_SEED)
def main(worlds: tuple[str, ...], logs: int, first_seed: int) -> None:
    chosen = {k: x for k, x in (EXPRESSED | BEYOND).items() if k in worlds or not worlds}
    rows = score_all(jobs_of(chosen, logs, first_seed))
    show_regrets(rows)
    show("ulwe's profit on the same logs", rows.filter(policy="ulwe"), "world")


if __name__ == "__main__":
    main()
