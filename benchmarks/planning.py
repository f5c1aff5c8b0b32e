"""Does a log of the size that ``replay plan`` states give the verdict 80% of the time?

Each plan comes from a pilot log that seldom shows the new policy's offers. The lift sought is the
true one. Each design is then logged at its stated size, and judged as the plan says.
"""

from collections import defaultdict
from statistics import fmean, median
from typing import Any, NamedTuple

import click
import numpy as np
import polars as pl

import replay
from benchmarks.tools import FIRST_SEED, in_parallel, print_table

NAMES, PILOT_ROWS = np.array(["a", "b", "c"]), 20_000
#: By the customer's side and the resource. The old policy offers a, and the new one c on the right.
RATES = np.array([[0.12, 0.06, 0.04], [0.08, 0.06, 0.13]])
LOGGING = np.array([0.7, 0.2, 0.1])
OLD, NEW = "old=fixed:resource=a", "new=sql:if(side = 'right', 'c', 'a')"
DESIGNS = "as logged", "split", "explore 20%"
_LOGS_PER_PILOT = 5


class World(NamedTuple):
    """``spread`` is that of a click's worth, in logs. c may get ``limit`` clicks for each row."""

    spread: float = 0.0
    rows_per_user: int = 1
    limit: float | None = None

    @property
    def lift(self) -> float:
        """Once c has run out, its customers get the default, which is a."""
        served = min(1.0, (self.limit or 1.0) / (RATES[1, 2] / 2))
        return served * (RATES[1, 2] - RATES[1, 0]) / RATES[:, 0].sum()

    def options(self, log: pl.DataFrame) -> dict[str, Any]:
        options: dict[str, Any] = {"history": 0, "jobs": 1}
        if self.limit:
            capacities = [None, None, self.limit * len(log)]
            budgets = pl.DataFrame({"resource": NAMES, "revenue": 1, "capacity": capacities})
            budgets = budgets.join(log, left_on="resource", right_on="action", how="semi")
            options |= {"budgets": budgets, "default": "a"}
        return options | ({"user": "user"} if self.rows_per_user > 1 else {})


WORLDS = {
    "clicks": World(),
    "amounts": World(spread=0.8),
    "repeat users": World(rows_per_user=8),
    "a limit": World(limit=0.05),
}


def log_of(world: World, design: str, rows: int, rng: np.random.Generator) -> pl.DataFrame:
    """A split of repeat users has the arm as its action."""
    user = np.arange(rows) // world.rows_per_user
    side, keen = rng.integers(2, size=rows)[user], 1.0
    if world.rows_per_user > 1:
        keen = rng.uniform(0, 1, rows)[user] ** 2 * 3
    old, new = np.eye(3)[0 * side], np.eye(3)[2 * side]
    chances = {"as logged": 0 * old + LOGGING, "split": (old + new) / 2}
    chances = chances.get(design, 0.8 * old + 0.2 / 3)
    shown = (rng.random((rows, 1)) > chances.cumsum(axis=1)).sum(axis=1).clip(max=2)
    columns = {"action": NAMES[shown], "propensity": chances[np.arange(rows), shown]}
    if in_arms(world, design):
        arm = rng.integers(2, size=rows)[user]
        shown, columns = (
            2 * side * arm,
            {"action": np.array(["old", "new"])[arm], "propensity": 0.5},
        )
    elif design == "split":
        columns["eligible"] = pl.Series([["a"], ["a", "c"]]).gather(side)
    click = rng.random(rows) < keen * RATES[side, shown]
    columns |= {"side": np.array(["left", "right"])[side], "click": click}
    if world.spread:
        columns["reward"] = click * rng.lognormal(3, world.spread, rows)
    return pl.DataFrame(columns | ({"user": user} if world.rows_per_user > 1 else {}))


def in_arms(world: World, design: str) -> bool:
    return design == "split" and world.rows_per_user > 1


def is_shown(world: World, design: str, rows: int, rng: np.random.Generator) -> bool:
    policies = [NEW, OLD]
    if in_arms(world, design):
        policies = [f"{name}=fixed:resource={name}" for name in ("new", "old")]
    log = log_of(world, design, rows, rng)
    report = replay.evaluate(log, policies, **world.options(log))
    return report.comparisons[0].verdict == "a"


def tried(name: str, seed: int) -> dict[str, tuple[int, float]]:
    """Each design's rows by one pilot's plan, and the share of such logs that give the verdict."""
    world, rng = WORLDS[name], np.random.default_rng(seed)
    pilot = log_of(world, "as logged", PILOT_ROWS, rng)
    plan = replay.plan(pilot, NEW, baseline=OLD, detect=world.lift, **world.options(pilot))
    sizes = {design: plan[design].rows for design in DESIGNS}
    return {
        design: (rows, fmean(is_shown(world, design, rows, rng) for _ in range(_LOGS_PER_PILOT)))
        for design, rows in sizes.items()
    }


@click.command()
@click.option("--logs", default=200, help="For each world and design.")
@click.option("--first-seed", default=FIRST_SEED)
def main(logs: int, first_seed: int) -> None:
    lines, pilots = [], logs // _LOGS_PER_PILOT
    for offset, name in enumerate(WORLDS):
        found, first = defaultdict(list), first_seed + 1_000 * offset
        for each in in_parallel(tried, ((name, first + k) for k in range(pilots))):
            for design, result in each.items():
                found[design].append(result)
        cells = (zip(*results, strict=True) for results in found.values())
        lines.append([name, *(f"{fmean(y):.0%} of {median(x):,.0f} rows" for x, y in cells)])
    print_table("Logs that give the verdict", ["world", *DESIGNS], lines)


if __name__ == "__main__":
    main()
