"""A server beside an earlier commit's, and beside one that syncs each write. Needs a git clone."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import numpy as np
import polars as pl

from benchmarks.tools import ROOT, checked_out, print_table

READING = {"action": "segment", "click": "visit", "propensity": "uniform"}
READING["features"] = "recency,history_segment,history,mens,womens,zip_code,newbie,channel"


def figures(code: Path, log: str, decisions: int, mode: str) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:

        def printed(*words: object) -> str:
            line = [sys.executable, "-P", ROOT / "benchmarks" / "serve_once.py", *map(str, words)]
            settings = os.environ | {"PYTHONPATH": str(code)}
            return subprocess.check_output(line, cwd=folder, env=settings, text=True)

        pl.read_csv(log, infer_schema_length=None).write_parquet(Path(folder, "log.parquet"))
        seconds = np.array(json.loads(printed(mode, decisions, json.dumps(READING))))
        opening = float(printed("open").split()[0])
    waits = 1e6 * np.quantile(seconds[:, 0], [0.5, 0.99])
    return [1 / seconds.sum(axis=1).mean(), *waits, opening]


@click.command()
@click.argument("hillstrom", type=click.Path(exists=True))
@click.option("--commit", default="4b19e50", help="By default the last release.")
@click.option("--decisions", default=200_000)
def main(hillstrom: str, commit: str, decisions: int) -> None:
    """HILLSTROM is the CSV file of Kevin Hillstrom's e-mail experiment."""
    with checked_out(commit) as earlier:
        theirs = figures(earlier, hillstrom, decisions, "serve")
    ours = figures(ROOT, hillstrom, decisions, "serve")
    synced = figures(ROOT, hillstrom, decisions, "sync")
    names = ["decisions a second, each with its outcome", "choose at p50, µs", "choose at p99, µs"]
    opening = f"opening {decisions:,} decisions, s"
    compare([*names, opening], ours, commit, theirs)
    compare(names, ours, "each write synced", synced)


def compare(names: list[str], ours: list[float], other: str, theirs: list[float]) -> None:
    """The first figures, as many as there are ``names``."""
    rows = zip(names, ours, theirs, strict=False)
    lines = ([name, f"{a:,.2f}", f"{b:,.2f}", f"{a / b:.3g}"] for name, a, b in rows)
    print_table("ulwe on eight features", ["", "this code", other, "ratio"], lines)


if __name__ == "__main__":
    main()
