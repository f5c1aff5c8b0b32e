"""Wall time and peak memory of the commands themselves, as logs grow."""

import tempfile
from typing import NamedTuple

import click

from benchmarks.tools import FIRST_SEED, measure, print_table


class Job(NamedTuple):
    scenario: str
    evaluate: str = "--policy ulwe"
    fit: str = ""


_FEATURES = "features:continuous=30,resources=8,budgets=tight", "--policy linucb --replicates 10"
_USERS = "repeat-users:visits=5", "--policy ulwe --replicates 10"
_YEAR = "daily-limits:days=365,resources=80", "--policy ulwe --replicates 10"
JOBS = {
    "1M": Job("steady:rows=1000000"),
    "10M": Job("steady:rows=10000000"),
    "100M": Job("steady:rows=100000000"),
    "resources": Job("steady:rows=1000000,resources=80"),
    "types": Job("steady:rows=1000000,types=80", fit="--types 80"),
    "3-features": Job("steady:rows=1000000,continuous=2"),
    "30-features": Job("steady:rows=1000000,continuous=29"),
    "open-bandit": Job("steady:rows=26000000,resources=80,click_rate=0.005,logging=adaptive"),
    "linucb-1M": Job(f"{_FEATURES[0]},rows=1000000", _FEATURES[1]),
    "linucb-10M": Job(f"{_FEATURES[0]},rows=10000000", _FEATURES[1]),
    "users-1M": Job(f"{_USERS[0]},rows=1000000", _USERS[1]),
    "users-10M": Job(f"{_USERS[0]},rows=10000000", _USERS[1]),
    "year-1M": Job(f"{_YEAR[0]},rows=1000000", _YEAR[1]),
    "year-10M": Job(f"{_YEAR[0]},rows=10000000", _YEAR[1]),
}


def main_job(name: str, seed: int) -> list[str]:
    job = JOBS[name]
    with tempfile.TemporaryDirectory() as folder:
        measure(folder, "simulate", job.scenario, "--output", "logs.parquet", "--seed", seed)
        fit = measure(folder, "fit-theta", "logs.parquet", *job.fit.split())
        replayed = measure(folder, "evaluate", "--budgets", "budgets.csv", *job.evaluate.split())
    seconds = fit.seconds, replayed.seconds, fit.seconds + replayed.seconds
    return [name, *(f"{x:.0f}" for x in seconds), f"{max(fit.peak, replayed.peak):.2f}"]


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(JOBS)))
@click.option("--seed", default=FIRST_SEED)
def main(names: tuple[str, ...], seed: int) -> None:
    """Measure the logs in NAMES (by default all)."""
    headers = ["log", "fit-theta, s", "evaluate, s", "together, s", "peak GB"]
    print_table("fit-theta, then evaluate", headers, (main_job(x, seed) for x in names or JOBS))


if __name__ == "__main__":
    main()
