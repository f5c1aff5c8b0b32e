"""Every bundled policy live, as a share of the true optimum.

Each run has a world of its own. Defaults were tuned on seeds from 100,000 up.
"""

from itertools import product
from typing import Any

import click
import polars as pl

from benchmarks.tools import in_parallel, print_table
from benchmarks.truth import experiment_of
from ulwe.policies import POLICIES

ALL = [name + ":resource=offer-1" * (name == "fixed") for name in POLICIES]
SCENARIOS = {
    "steady, tight": "steady:budgets=tight",
    "steady, loose": "steady:budgets=loose",
    "no budgets": "steady:budgets=none",
    "shift, tight": "shift:budgets=tight",
    "shift, loose": "shift:budgets=loose",
    "daily": "daily:budgets=tight",
    "skewed": "skewed:budgets=loose",
    "adaptive": "adaptive:budgets=loose",
    "continuous": "continuous:budgets=loose",
    "drift": "drift:budgets=loose",
}
FURTHER = {
    "surprise, tight": "surprise:budgets=tight",
    "surprise, loose": "surprise:budgets=loose",
    "stale history": "stale-history:budgets=loose",
    "daily limits": "daily-limits:budgets=tight",
    "shared cost": "shared-cost:logging=uniform",
    "fallback": "fallback:budgets=tight",
    "default and costs": "coupons:logging=uniform",
}
RATES = (0.03, 0.005)


def one_world(
    label: str, rate: float, seed: int, policies: tuple[str, ...]
) -> list[dict[str, Any]]:
    experiment = experiment_of(f"{SCENARIOS[label]},click_rate={rate}", seed, policies)
    optimum = experiment.optimum
    return [
        {"scenario": label, "rate": rate, "policy": name, "ratio": revenue / optimum}
        for name, revenue in experiment.live(2).items()
    ]


@click.command()
@click.option("--worlds", default=12, help="Worlds per scenario and click rate.")
@click.option("--first-seed", default=0)
@click.option("--policy", "policies", multiple=True, default=ALL)
def main(worlds: int, first_seed: int, policies: tuple[str, ...]) -> None:
    cases = enumerate(product(SCENARIOS, RATES, range(worlds)), start=first_seed)
    results = in_parallel(
        one_world, ((name, rate, seed, policies) for seed, (name, rate, _) in cases)
    )
    rows = pl.DataFrame([row for result in results for row in result])
    for rate in RATES:
        some = rows.filter(rate=rate)
        overall = some.group_by("policy").agg(mean=pl.mean("ratio"))
        table = some.pivot("scenario", index="policy", values="ratio", aggregate_function="mean")
        table = overall.join(table, on="policy").sort("mean", descending=True)
        lines = (
            [name, f"{mean:.3f}", *(f"{x:.2f}" for x in xs)] for name, mean, *xs in table.rows()
        )
        print_table(f"{rate:.1%} clicks", table.columns, lines)


if __name__ == "__main__":
    main()
