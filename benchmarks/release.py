"""The first run, the second, a whole job and a row, beside an earlier commit. Needs a git clone."""

import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import click

from benchmarks.tools import FIRST_SEED, ROOT, Usage, checked_out, measure, print_table

SAMPLE = ROOT / "sample_data"
EXAMPLE = ["evaluate", SAMPLE / "logs.parquet", "--budgets", SAMPLE / "budgets.csv"]
EXAMPLE += ["--default", "newsletter"]
EXAMPLE += ["--policy", f"rates:file={SAMPLE / 'rates.parquet'}", "--policy", "ulwe"]
EXAMPLE += ["--policy", "logged", "--html", "report.html"]
LONG_LOGS = {
    "plain clicks": "steady:rows=1000000",
    "6 features": "features:rows=1000000,budgets=loose",
    "30 features": "features:rows=1000000,continuous=30,resources=8,budgets=loose",
}
WIDE_LOG = "wide:rows=300000,resources=20"
ROW_WORLDS = {
    "plain clicks": ("steady:rows=1250000", "ulwe", "greedy", "pacing"),
    "daily limits": ("daily-limits:rows=1250000", "ulwe", "greedy"),
    "16 features": ("features:rows=125000,continuous=15,resources=8", "linucb"),
}


def one_round(code: Path, logs: Path) -> Iterator[tuple[str, float]]:
    with tempfile.TemporaryDirectory() as folder:

        def usage(*words: object) -> Usage:
            return measure(folder, *words, code=code, NUMBA_CACHE_DIR=f"{folder}/cache")

        yield "the README's example, with an empty cache", usage(*EXAMPLE).seconds
        for _ in range(3):
            yield "the README's example, after that", usage(*EXAMPLE).seconds
        for name, scenario in LONG_LOGS.items():
            # A short log of the same kind first, so that compiling is not timed again.
            short = scenario.replace("rows=1000000", "rows=30000")
            usage("simulate", short, "--output", "logs.parquet")
            usage("evaluate", "logs.parquet", "--budgets", "budgets.csv", "--replicates", 2)
            budgets = logs / f"{name}.budgets.csv"
            fitting = usage("fit-theta", logs / f"{name}.parquet")
            replaying = usage("evaluate", "--policy", "ulwe", "--budgets", budgets)
            yield f"fit-theta and evaluate on 1M rows, {name}", fitting.seconds + replaying.seconds
            yield f"their peak in GB, {name}", max(fitting.peak, replaying.peak)
        for history in (0.2, 1):
            fitting = usage("fit-theta", logs / "wide.parquet", "--history", history)
            yield f"fit-theta on 8 categories, with --history {history}", fitting.seconds


def row_times(code: Path, seed: int) -> Iterator[tuple[str, float]]:
    for world, (scenario, *policies) in ROW_WORLDS.items():
        line = [sys.executable, "-P", code / "benchmarks" / "row_times.py", scenario, str(seed)]
        printed = subprocess.check_output(
            line + policies, env=os.environ | {"PYTHONPATH": str(code)}
        )
        for policy, nanoseconds in zip(policies, printed.split(), strict=True):
            yield f"a row of {policy}, {world}, in ns", float(nanoseconds)


@click.command()
@click.option("--commit", default="4b19e50", help="By default the last release.")
@click.option("--rounds", default=5)
@click.option("--seed", default=FIRST_SEED)
def main(commit: str, rounds: int, seed: int) -> None:
    """The two take turns, so that a machine's slow spells fall on both."""
    times: dict[str, dict[Path, list[float]]] = defaultdict(lambda: defaultdict(list))
    with tempfile.TemporaryDirectory() as folder, checked_out(commit) as earlier:
        for name, scenario in (LONG_LOGS | {"wide": WIDE_LOG}).items():
            measure(folder, "simulate", scenario, "--output", f"{name}.parquet", "--seed", seed)
        for code in [ROOT, earlier] * rounds:
            for name, seconds in [*one_round(code, Path(folder)), *row_times(code, seed)]:
                times[name][code].append(seconds)
    medians = {name: [median(x) for x in each.values()] for name, each in times.items()}
    print_table(
        "Medians, in seconds unless a row says otherwise",
        ["job", "this code", commit, "ratio"],
        ([name, f"{a:.3g}", f"{b:.3g}", f"{a / b:.2f}"] for name, (a, b) in medians.items()),
    )


if __name__ == "__main__":
    main()
