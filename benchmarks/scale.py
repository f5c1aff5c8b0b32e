"""Wall time and peak memory of the commands themselves, as logs grow."""

import tempfile
from typing import NamedTuple

import click

from benchmarks.tools import FIRST_SEED, Usage, measure, print_table


class Job(NamedTuple):
    rows: int
    scenario: str = "steady"
    evaluate: str = "--policy ulwe"
    fit: str = ""


_FEATURES = "features:continuous=30,resources=8,budgets=tight", "--policy linucb --replicates 10"
_USERS = "repeat-users:visits=5", "--policy ulwe --replicates 10"
_YEAR = "daily-limits:days=365,resources=80", "--policy ulwe --replicates 10"
_WARM_UP_ROWS = 50_000
JOBS = {
    "1M": Job(1_000_000),
    "10M": Job(10_000_000),
    "100M": Job(100_000_000),
    "resources": Job(1_000_000, "steady:resources=80"),
    "types": Job(1_000_000, "steady:types=80", fit="--types 80"),
    "3-features": Job(1_000_000, "steady:continuous=2"),
    "30-features": Job(1_000_000, "steady:continuous=29"),
    "open-bandit": Job(26_000_000, "steady:resources=80,click_rate=0.005,logging=adaptive"),
    "contexts-10M": Job(10_000_000, _FEATURES[0], "--policy ulwe --replicates 10"),
    "linucb-1M": Job(1_000_000, *_FEATURES),
    "linucb-10M": Job(10_000_000, *_FEATURES),
    "users-1M": Job(1_000_000, *_USERS),
    "users-10M": Job(10_000_000, *_USERS),
    "caps-10M": Job(10_000_000, "user-caps:visits=5,resources=80", _USERS[1]),
    "pages-10M": Job(10_000_000, "pages", _USERS[1], "--page page_id"),
    "costs-10M": Job(10_000_000, "auctions", _USERS[1]),
    "year-1M": Job(1_000_000, *_YEAR),
    "year-10M": Job(10_000_000, *_YEAR),
}


def run(job: Job, seed: int) -> tuple[Usage, Usage]:
    scenario = f"{job.scenario}{',' if ':' in job.scenario else ':'}rows={job.rows}"
    with tempfile.TemporaryDirectory() as folder:
        measure(folder, "simulate", scenario, "--output", "logs.parquet", "--seed", seed)
        fit = measure(folder, "fit-theta", "logs.parquet", *job.fit.split())
        return fit, measure(folder, "evaluate", "--budgets", "budgets.csv", *job.evaluate.split())


def main_job(name: str, seed: int) -> list[str]:
    run(JOBS[name]._replace(rows=_WARM_UP_ROWS), seed)  # so that compiling is not timed
    fit, replayed = run(JOBS[name], seed)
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
