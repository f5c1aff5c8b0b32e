"""``tree`` on logs with a planted rule: under a limit, against EconML, and with nothing to gain.

Half of each log is history. A rule's true gain is taken from its SQL on fresh customers, whose
click rates are known.
"""

from collections.abc import Callable
from itertools import product

import click
import duckdb
import numpy as np
import polars as pl

import replay
from benchmarks.tools import FIRST_SEED, in_parallel, print_table

NAMES = np.array(["none", "mail", "coupon"])
COST, LIMIT = 0.01, 0.15
# What the mail and the coupon add to the click rate.
WORLDS: dict[str, Callable[[pl.DataFrame], list[np.ndarray]]] = {
    "threshold": lambda x: [-0.02 + 0.1 * (x["age"] > 58)],
    "two conditions": lambda x: [-0.03 + 0.13 * ((x["age"] < 45) & (x["region"] < "c"))],
    "three conditions": lambda x: [
        -0.02 + 0.14 * ((x["age"] > 35) & (x["visits"] > 2) & (x["spent"] > 20))
    ],
    "two offers": lambda x: [-0.02 + 0.1 * (x["visits"] > 4), -0.02 + 0.12 * (x["region"] == "e")],
    "smooth": lambda x: [(x["age"] - 49) / 400],
    "no gain": lambda x: [0 * x["age"] + COST],
}


def customers(rows: int, rng: np.random.Generator) -> pl.DataFrame:
    noise = {f"noise{k}": rng.normal(size=rows).round(3) for k in range(4)}
    return pl.DataFrame(
        {
            "age": rng.integers(18, 81, rows),
            "region": rng.choice([*"abcde"], rows),
            "visits": rng.poisson(3, rows),
            "spent": rng.lognormal(3.5, 1, rows).round(2),
        }
        | noise
    )


def effects_of(world: str, x: pl.DataFrame) -> np.ndarray:
    return np.column_stack([np.zeros(len(x)), *WORLDS[world](x)])


def planted_log(world: str, rows: int, rng: np.random.Generator) -> pl.DataFrame:
    x = customers(rows, rng)
    rates = 0.08 + 0.01 * x["visits"].to_numpy()[:, None] + effects_of(world, x)
    shown = rng.integers(rates.shape[1], size=rows)
    clicked = rng.random(rows) < rates[np.arange(rows), shown]
    return x.with_columns(resource=NAMES[shown], click=clicked, propensity=1 / rates.shape[1])


def econml_choices(history: pl.DataFrame, fresh: pl.DataFrame, count: int) -> np.ndarray:
    from econml.policy import DRPolicyTree
    from sklearn.dummy import DummyClassifier
    from sklearn.ensemble import HistGradientBoostingRegressor

    def numbers(frame: pl.DataFrame) -> np.ndarray:
        return frame.select(fresh.columns).to_dummies("region").to_numpy()

    shown = history["resource"].replace_strict(NAMES, range(3)).to_numpy()
    profit = history["click"].to_numpy() - COST * (shown > 0)
    tree = DRPolicyTree(
        model_regression=HistGradientBoostingRegressor(max_depth=4, random_state=0),
        model_propensity=DummyClassifier(),
        max_depth=3,
        categories=list(range(count)),
        random_state=0,
    )
    return tree.fit(profit, shown, X=numbers(history)).predict(numbers(fresh))


def one_log(world: str, limited: bool, rows: int, seed: int) -> list[float]:
    """The share of the best gain that tree and EconML get, whether the lift's interval holds the
    truth, and whether there is a single rule."""
    rng = np.random.default_rng([seed, list(WORLDS).index(world), limited])
    log, fresh = planted_log(world, rows, rng), customers(200_000, rng)
    gains = effects_of(world, fresh)
    gains[:, 1:] -= COST
    offers, steps = NAMES[1 : gains.shape[1]], rows // 2
    budgets = [{"resource": "none"}, *({"resource": x, "offer_cost": COST} for x in offers)]
    budgets += [{"resource": "*", "capacity": LIMIT * steps, "unit": "impressions"}] * limited
    options = {"history": 0.5, "default": "none", "outcome_model": "types", "types": 1, "degree": 1}
    (tree,) = replay.evaluate(log, "tree", budgets=budgets, jobs=1, seed=seed, **options).policies
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.execute("SELECT setseed(0)").fetchall()
        names = connection.sql(f"SELECT {tree.sql} FROM fresh").pl().to_series()
    chosen, every = names.replace_strict(NAMES, range(3)).to_numpy(), np.arange(len(fresh))
    allowed = LIMIT if limited else 1.0
    earned = gains[every, chosen].mean() * min(allowed / max((chosen > 0).mean(), 1e-9), 1)
    best = np.sort(gains.max(axis=1))[-round(allowed * len(fresh)) :].mean() * allowed or np.nan
    theirs = np.nan
    if not limited and best > 0:
        theirs = gains[every, econml_choices(log.head(steps), fresh, gains.shape[1])].mean()
    held = tree.lift.low - 1e-6 <= earned * steps <= tree.lift.high + 1e-6
    return [earned / best, theirs / best, held, len(tree.rules) == 1]


@click.command()
@click.option("--logs", default=12, help="Logs for each row, and five times that without a gain.")
@click.option("--rows", default=80_000)
@click.option("--first-seed", default=FIRST_SEED)
def main(logs: int, rows: int, first_seed: int) -> None:
    lines = []
    for world, limited in product(WORLDS, (True, False)):
        count = logs * (5 if world == "no gain" else 1)
        seeds = range(first_seed, first_seed + count)
        results = np.array(in_parallel(one_log, ((world, limited, rows, s) for s in seeds)))
        shares = ("" if np.isnan(x) else f"{x:.1%}" for x in results.mean(axis=0))
        lines.append([world, "15% of arrivals" if limited else "none", count, *shares])
    headers = ["tree", "EconML", "lift held", "single rule"]
    print_table("Share of the best possible gain", ["world", "limit", "logs", *headers], lines)


if __name__ == "__main__":
    main()
