"""Wall time and peak memory of the commands themselves, as logs grow. Needs Linux or macOS."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import click

from benchmarks.tools import print_table

SAMPLE = Path(__file__).resolve().parents[1] / "sample_data"
BASE = "1M"
LOGS = {
    BASE: "steady:rows=1000000",
    "10M": "steady:rows=10000000",
    "100M": "steady:rows=100000000",
    "resources": "steady:rows=1000000,resources=80",
    "types": "steady:rows=1000000,types=80",
    "3-features": "steady:rows=1000000,continuous=2",
    "30-features": "steady:rows=1000000,continuous=29",
    "open-bandit": "steady:rows=26000000,resources=80,click_rate=0.005,logging=adaptive",
}
FIT_FLAGS = {"types": ["--types", "80"]}


def measure(folder: str, *words: object) -> tuple[float, float]:
    """Seconds, and peak resident memory in GB."""
    started = time.perf_counter()
    with tempfile.TemporaryFile("w+") as said:
        line = [sys.executable, "-m", "replay", *map(str, words)]
        process = subprocess.Popen(line, cwd=folder, stdout=said, stderr=said)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            said.seek(0)
            raise click.ClickException(said.read())
    return time.perf_counter() - started, usage.ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )


def start_up(folder: str) -> None:
    measure(folder, "fit-theta", SAMPLE / "logs.parquet")
    evaluate = ["evaluate", "--policy", "ulwe"]
    lines = {
        "--help": ["--help"],
        "evaluate, the sample": evaluate,
        "evaluate, the sample with its budgets": [*evaluate, "--budgets", SAMPLE / "budgets.csv"],
    }
    times = {
        name: median(measure(folder, *words)[0] for _ in range(5)) for name, words in lines.items()
    }
    print_table("Start-up", ["command", "seconds"], ([k, f"{x:.2f}"] for k, x in times.items()))


def main_job(folder: str, name: str) -> list[float]:
    measure(folder, "simulate", LOGS[name], "--output", "logs.parquet")
    fit = measure(folder, "fit-theta", "logs.parquet", *FIT_FLAGS.get(name, []))
    evaluate = ["evaluate", "--policy", "ulwe", "--budgets", "budgets.csv"]
    replayed = measure(folder, *evaluate)
    if name in (BASE, "10M"):
        one, two = measure(folder, *evaluate, "--jobs", 1)[0], replayed[0]
        print(f"{name}: one job {one:.1f} s, two jobs {two:.1f} s, {one / two:.2f} times as fast")
    return [fit[0], replayed[0], fit[0] + replayed[0], max(fit[1], replayed[1])]


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(LOGS)))
def main(names: tuple[str, ...]) -> None:
    """Measure start-up, the 1M log, and the logs in NAMES (by default all)."""
    with tempfile.TemporaryDirectory() as folder:
        start_up(folder)
        results = {name: main_job(folder, name) for name in dict.fromkeys([BASE, *(names or LOGS)])}
    print_table(
        "fit-theta, then evaluate --policy ulwe with 100 replicates",
        ["log", "fit-theta, s", "evaluate, s", "together, s", "peak GB", f"times {BASE}"],
        (
            [
                name,
                *(f"{x:.1f}" for x in row[:3]),
                f"{row[3]:.2f}",
                f"{row[2] / results[BASE][2]:.1f}",
            ]
            for name, row in results.items()
        ),
    )


if __name__ == "__main__":
    main()
