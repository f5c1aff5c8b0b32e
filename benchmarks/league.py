"""Every bundled policy that goes by type, live, as a share of the true optimum.

The optimum goes by single arrivals. Each run has a world of its own.
"""

from itertools import product
from typing import Any

import click
import polars as pl

from benchmarks.tools import FIRST_SEED, in_parallel, print_table
from benchmarks.truth import experiment_of
from ulwe.policies import POLICIES

BY_TYPE = [
    name + ":resource=offer-1" * (name == "fixed")
    for name, policy in POLICIES.items()
    if not policy.reads_vectors
]
# ulwe without each of its parts.
PARTS = [
    f"ulwe:{setting}"
    for setting in (
        "sharing=0",
        "drift=0",
        "overbook=0",
        "optimism=0",
        "optimism=1",
    )
]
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
    "shared cost": "shared-cost:offer_cost={cost},cost_limit={limit}",
    "fallback": "fallback:budgets=tight",
    "default and costs": "coupons:budgets=tight",
}
RATES = (0.03, 0.005)


def one_world(label: str, rate: float, seed: int, policies: list[str]) -> list[dict[str, Any]]:
    scenario = (SCENARIOS | FURTHER)[label].format(cost=rate / 3, limit=rate / 0.03 * 1000)
    first = "coupon" if scenario.startswith("coupons") else "offer-1"
    specs = tuple(name.replace("offer-1", first) for name in policies)
    experiment = experiment_of(f"{scenario},click_rate={rate}", seed, specs)
    optimum, live = experiment.optimum, experiment.live(2)
    return [
        {"scenario": label, "rate": rate, "policy": name.partition(":resource")[0]}
        | {"ratio": live[name] / optimum}
        for name in specs
    ]


def show(title: str, rows: pl.DataFrame) -> None:
    overall = rows.group_by("policy").agg(mean=pl.mean("ratio"))
    table = rows.pivot("scenario", index="policy", values="ratio", aggregate_function="mean")
    table = overall.join(table, on="policy").sort("mean", descending=True)
    print_table(title, table.columns, ([k, *(f"{x:.3f}" for x in xs)] for k, *xs in table.rows()))


@click.command()
@click.option("--worlds", default=24, help="Worlds per scenario and click rate.")
@click.option("--first-seed", default=FIRST_SEED)
@click.option("--policy", "policies", multiple=True, default=BY_TYPE + PARTS)
def main(worlds: int, first_seed: int, policies: tuple[str, ...]) -> None:
    cases = enumerate(product(SCENARIOS | FURTHER, RATES, range(worlds)), start=first_seed)
    results = in_parallel(
        one_world, ((name, rate, seed, policies) for seed, (name, rate, _) in cases)
    )
    rows = pl.DataFrame([row for result in results for row in result])
    for (title, columns), rate in product({"Plain": SCENARIOS, "Further": FURTHER}.items(), RATES):
        some = rows.filter(pl.col("scenario").is_in(list(columns)), rate=rate)
        show(f"{title} worlds, {rate:.1%} clicks", some)


if __name__ == "__main__":
    main()
