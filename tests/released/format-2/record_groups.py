"""Made groups.zip: a Θ whose types are groups, and the type that the release gave each customer.

It ran once, on the release. The features have every kind of column that the release made, and
`spend` has values far beyond four deviations. Without rewards, the release wrote Θ in format 1.
"""

from pathlib import Path

import numpy as np
import polars as pl

import replay

RNG = np.random.default_rng(0)


def customers(rows, devices):
    return pl.DataFrame(
        {
            "device": pl.Series([devices[k] for k in RNG.integers(len(devices), size=rows)]),
            "spend": RNG.lognormal(0, 1.2, rows).round(2),
            "tier": RNG.integers(1, len(devices) + 1, rows),
            "age": np.where(RNG.random(rows) < 0.15, np.nan, RNG.normal(40, 12, rows).round()),
        }
    ).fill_nan(None)


def main():
    log, offer = customers(20_000, ["desktop", "mobile", None]), RNG.integers(3, size=20_000)
    age, mobile = log["age"].fill_null(70).to_numpy(), log["device"].eq_missing("mobile").to_numpy()
    tastes = [(age - 40) / 15 * mobile, np.log(log["spend"].to_numpy()), log["tier"].to_numpy() - 2]
    click = RNG.logistic(size=len(log)) < np.choose(offer, tastes) - 1
    log = log.with_columns(resource=np.array(["a", "b", "c"])[offer], click=click, propensity=1 / 3)
    theta = replay.fit_theta(log, history=1, degree=3, types=8, candidates=2)
    Path("groups").mkdir()
    theta.save("groups/theta.json")
    later = customers(1_000, ["desktop", "mobile", None, "tablet"])
    later = later.with_columns(spend=pl.col("spend") * RNG.choice([1, 1, 1, 10], len(later)))
    later.with_columns(type=theta.assign(later)).write_csv("groups/customers.csv")


if __name__ == "__main__":
    main()
