"""A user's own model: is one that saw the log caught, and do the corrected figures hold?

Every log has 15,000 rows, three resources, even propensities and about 8% clicks.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import product
from statistics import fmean
from typing import Any, NamedTuple

import click
import numpy as np
import polars as pl
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import replay
from benchmarks.tools import FIRST_SEED, in_parallel, print_table

NAMES, ROWS = np.array(["a", "b", "c"]), 15_000
QUICK: dict[str, Any] = {"history": 0, "outcome_model": "types", "jobs": 1}
#: The number of features, and how much they matter.
WORLDS = ((4, 0.0), (4, 0.4), (15, 0.3), (40, 0.0))
_BOOSTED = partial(HistGradientBoostingClassifier, early_stopping=False)
FITTED = {
    "boosted trees": partial(_BOOSTED, max_iter=20),
    "boosted, depth 3": partial(_BOOSTED, max_iter=50, max_depth=3),
    "a forest": partial(RandomForestClassifier, 20, max_depth=5, random_state=0),
    "logistic": LogisticRegression,
}


class Drawn(NamedTuple):
    """A log, and each row's true ``rates``. Those rest on one more feature than the log has."""

    log: pl.DataFrame
    x: np.ndarray
    shown: np.ndarray
    rates: np.ndarray


def drawn(world: int, seed: int, features: int, effect: float, lean: float = 0.0) -> Drawn:
    """The first feature, which says how keen a customer is, has the mean ``lean``."""
    slopes = np.random.default_rng(world).normal(size=(features + 1, 3)) * effect / features**0.5
    rng = np.random.default_rng([world, seed])
    x, shown = rng.normal(size=(ROWS, features + 1)), rng.integers(3, size=ROWS)
    x[:, 0] += lean
    rates = expit(x @ slopes + effect * x[:, :1] - 2.4)
    log = pl.DataFrame(x[:, :-1]).with_columns(
        action=NAMES[shown],
        click=rng.random(ROWS) < rates[np.arange(ROWS), shown],
        propensity=1 / 3,
    )
    return Drawn(log, x[:, :-1], shown, rates)


def predictions(make: Callable[[], Any], seen: Drawn, x: np.ndarray) -> np.ndarray:
    clicks = seen.log["click"].to_numpy()
    fits = (make().fit(seen.x[seen.shown == k], clicks[seen.shown == k]) for k in range(3))
    return np.column_stack([each.predict_proba(x)[:, 1] for each in fits])


def as_rates(table: np.ndarray) -> replay.Rates:
    return replay.Rates(pl.DataFrame(table, list(NAMES), orient="row"))


def as_it_goes(own: Drawn) -> np.ndarray:
    """Running means of the last 40 or so outcomes among like customers."""
    means, table = np.full((16, 3), 0.08), np.zeros((ROWS, 3))
    cells, clicks = (own.x[:, :4] > 0) @ 2 ** np.arange(4), own.log["click"].to_numpy()
    for row, (cell, shown) in enumerate(zip(cells, own.shown, strict=True)):
        table[row] = means[cell]
        means[cell, shown] += (clicks[row] - means[cell, shown]) / 40
    return table


def accusations(seed: int, features: int, effect: float) -> dict[str, tuple[float, bool]]:
    """Each model's estimate over its truth, and whether it was accused."""
    own, other = (drawn(seed, k, features, effect) for k in range(2))
    with threadpool_limits(1):
        tables = {name: predictions(make, own, own.x) for name, make in FITTED.items()}
        tables["honest: overconfident"] = predictions(FITTED["boosted, depth 3"], other, own.x)
    tables["honest: timid"] = 0.08 + 0.3 * (predictions(LogisticRegression, other, own.x) - 0.08)
    tables["honest: better than ours"] = own.rates
    tables["honest: better and timid"] = 0.08 + 0.3 * (own.rates - 0.08)
    tables["honest: learns as it goes"] = as_it_goes(own)
    policies: dict[str, Any] = {name: as_rates(table) for name, table in tables.items()}
    tables["depth 3, its choices alone"] = tables["boosted, depth 3"]
    policies["depth 3, its choices alone"] = NAMES[tables["boosted, depth 3"].argmax(axis=1)]
    report = replay.evaluate(own.log, policies, **QUICK)
    return {
        name: (
            report[name].profit.value / own.rates[np.arange(ROWS), table.argmax(axis=1)].sum(),
            report[name].withheld_by == "model_saw_log",
        )
        for name, table in tables.items()
    }


def hindsight(logs: int, first_seed: int) -> None:
    cases = [(first_seed + k, *WORLDS[k % len(WORLDS)]) for k in range(logs)]
    counted = defaultdict(list)
    for result in in_parallel(accusations, cases):
        for name, (inflation, accused) in result.items():
            counted[name] += [accused] if name.startswith("honest") or inflation > 1.2 else []
    lines = ([name, len(each), f"{fmean(each):.0%}"] for name, each in counted.items() if each)
    print_table("Honest, or inflated by over 20%", ["model", "logs", "accused"], lines)


def picked(seed: int, has_winner: bool) -> tuple[float, float, bool]:
    """The errors of the plain and of the corrected lift, and whether the latter's interval held."""
    own, rng = drawn(seed, 0, 4, 0.0), np.random.default_rng(seed)
    choices = [(own.x @ rng.normal(size=(4, 3))).argmax(axis=1) for _ in range(10)]
    rates = own.rates * np.where(has_winner & (choices[0][:, None] == np.arange(3)), 1.5, 1.0)
    log = own.log.with_columns(click=rng.random(ROWS) < rates[np.arange(ROWS), own.shown])
    policies = {str(k): NAMES[each] for k, each in enumerate(choices)} | {"logged": "logged"}
    report = replay.evaluate(log, policies, features="none", **QUICK)
    if report.best.name == "logged":
        return 0.0, 0.0, True
    truth = rates[np.arange(ROWS), choices[int(report.best.name)]].mean() / rates.mean() - 1
    plain, fair = report[report.best.name].over_baseline, report.best.over_baseline
    return plain.value - truth, fair.value - truth, fair.low <= truth <= fair.high


def best(logs: int, first_seed: int) -> None:
    lines = []
    for label, has_winner in (("ten equal", False), ("one clear winner", True)):
        found = in_parallel(picked, ((first_seed + k, has_winner) for k in range(logs)))
        plain, fair, held = np.mean(found, axis=0)
        lines.append([label, logs, f"{plain:+z.1%}", f"{fair:+z.1%}", f"{held:.0%}"])
    print_table("The leader's lift", ["variants", "logs", "plain", "corrected", "held"], lines)


def refitted_lift(seed: int) -> tuple[float, bool]:
    log, policies = drawn(seed, 0, 4, 0.0).log, [replay.Rates(LogisticRegression()), "logged"]
    lift = replay.evaluate(log, policies, **QUICK).policies[0].over_baseline
    return lift.value, lift.low <= 0 <= lift.high


def refits(logs: int, first_seed: int) -> None:
    lift, held = np.mean(in_parallel(refitted_lift, zip(range(first_seed, first_seed + logs))), 0)
    line = [logs, f"{lift:+z.1%}", f"{held:.0%}"]
    print_table("An unfitted model with nothing to gain", ["logs", "lift", "held"], [line])


def verdict(seed: int, lean: float, kept: float) -> str:
    """The launch gives everyone a, and only the share ``kept`` of its clicks come."""
    first, rng = drawn(seed, 0, 4, 0.4), np.random.default_rng(seed)
    earlier, live = (
        replay.evaluate(first.log, "fixed:resource=a", **QUICK),
        drawn(seed, 1, 4, 0.4, lean),
    )
    clicks = rng.random(ROWS) < kept * live.rates[:, 0]
    log = live.log.with_columns(action=pl.lit("a"), click=clicks, propensity=1.0)
    return replay.evaluate(log, "logged", against=earlier, **QUICK).against.policies[0].verdict


def promises(logs: int, first_seed: int) -> None:
    lines = []
    for (mix, lean), kept in product({"the same": 0.0, "less keen": -0.7}.items(), (1.0, 0.8)):
        found = in_parallel(verdict, ((first_seed + k, lean, kept) for k in range(logs)))
        shares = (f"{found.count(each) / logs:.0%}" for each in ("short", "holds", "above"))
        lines.append([mix, f"{1 - kept:.0%}", logs, *shares])
    headers = ["customers", "shortfall", "logs", "short", "holds", "above"]
    print_table("A live log against the promise", headers, lines)


SUITES = {each.__name__: each for each in (hindsight, best, refits, promises)}


@click.command()
@click.argument("suites", nargs=-1, type=click.Choice(list(SUITES)))
@click.option("--logs", default=200)
@click.option("--first-seed", default=FIRST_SEED)
def main(suites: tuple[str, ...], logs: int, first_seed: int) -> None:
    for name in suites or SUITES:
        SUITES[name](logs, first_seed)


if __name__ == "__main__":
    main()
