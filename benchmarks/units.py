"""Tests by row, user, store and period: false winners, and power beside the textbook's test."""

from typing import NamedTuple

import click
import numpy as np
import polars as pl
from scipy import stats

import replay
from benchmarks.flawed_logs import times_at
from benchmarks.ordinary_logs import PAIR
from benchmarks.tools import FIRST_SEED, in_parallel, print_table

ROWS = 12_000


class Design(NamedTuple):
    """Units differ in their click rate by this ``spread``, and b's rate is a ``lift`` higher where
    there is an effect. Without a ``column``, the units are stretches of time or single rows."""

    units: int
    column: str | None
    spread: float
    lift: float


DESIGNS = {
    "By row": Design(ROWS, None, 0.0, 0.14),
    "By user": Design(1_500, "user_id", 0.7, 0.2),
    "By account": Design(200, "account", 0.7, 0.36),
    "By store": Design(40, "store", 0.3, 0.32),
    "By half hour": Design(120, None, 0.4, 0.27),
}


def experiment(design: Design, lift: float, rng: np.random.Generator) -> tuple[pl.DataFrame, bool]:
    """A log that does not say what its unit is, and whether the textbook's test finds b ahead."""
    seconds = np.sort(rng.uniform(0, 1_800 * design.units, ROWS))
    unit = (seconds // 1_800).astype(int) if design.units < ROWS else np.arange(ROWS)
    if design.column:
        unit = rng.integers(design.units, size=ROWS)
    arm = rng.integers(2, size=design.units)
    keen = rng.lognormal(-(design.spread**2) / 2, design.spread, design.units)
    clicked = rng.random(ROWS) < (0.1 * keen * (1 + lift * arm))[unit]
    columns = {"time": times_at(seconds), "resource": np.array(["a", "b"])[arm[unit]]}
    columns |= {design.column: np.char.add("u", unit.astype(str))} if design.column else {}
    return pl.DataFrame(columns | {"click": clicked}), differs_by_cluster(unit, arm, clicked)


def differs_by_cluster(unit: np.ndarray, arm: np.ndarray, outcome: np.ndarray) -> bool:
    """Welch's test of two ratios of sums, with the delta method's variance by cluster."""
    sizes, sums = (np.bincount(unit, each, len(arm)) for each in (None, outcome))
    means, variances, counts = np.zeros((3, 2))
    for side in range(2):
        own = (arm == side) & (sizes > 0)
        means[side], counts[side] = sums[own].sum() / sizes[own].sum(), own.sum()
        errors = (sums[own] - means[side] * sizes[own]) / sizes[own].sum()
        variances[side] = errors @ errors * counts[side] / (counts[side] - 1)
    freedom = variances.sum() ** 2 / (variances**2 / (counts - 1)).sum()
    return bool(abs(means[1] - means[0]) > stats.t.ppf(0.975, freedom) * np.sqrt(variances.sum()))


def winners(name: str, has_effect: bool, seed: int) -> tuple[bool, bool]:
    """Whether the report names one, and whether the textbook's test does."""
    design = DESIGNS[name]
    log, textbook = experiment(design, design.lift * has_effect, np.random.default_rng(seed))
    report = replay.evaluate(log, PAIR, propensity=0.5, history=0, seed=seed, jobs=1)
    return report.comparisons[0].verdict != "undecided", textbook


@click.command()
@click.option(
    "--logs", "count", default=100, help="Logs with an effect. A/A tests get three times as many."
)
@click.option("--first-seed", default=FIRST_SEED)
def main(count: int, first_seed: int) -> None:
    def shares(name: str, has_effect: bool, logs: int) -> list[str]:
        cases = ((name, has_effect, seed) for seed in range(first_seed, first_seed + logs))
        return [f"{share:.1%}" for share in np.mean(in_parallel(winners, cases), axis=0)]

    def row(name: str) -> list[str]:
        return [name, *shares(name, False, 3 * count), *shares(name, True, count)]

    headers = ["the test", "A/A winner", "by the textbook", "effect found", "by the textbook"]
    print_table("Units", headers, map(row, DESIGNS))


if __name__ == "__main__":
    main()
