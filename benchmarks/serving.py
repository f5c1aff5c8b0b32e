"""A server with its journal, beside an earlier commit's without one. Needs a git clone."""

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


def figures(code: Path, log: str, decisions: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:

        def printed(*words: object) -> str:
            line = [sys.executable, "-P", ROOT / "benchmarks" / "serve_once.py", *map(str, words)]
            settings = os.environ | {"PYTHONPATH": str(code)}
            return subprocess.check_output(line, cwd=folder, env=settings, text=True)

        pl.read_csv(log, infer_schema_length=None).write_parquet(Path(folder, "log.parquet"))
        seconds = np.array(json.loads(printed("serve", decisions, json.dumps(READING))))
        opening = float(printed("open").split()[0])
    waits = 1e6 * np.quantile(seconds[:, 0], [0.5, 0.99])
    return [1 / seconds.sum(axis=1).mean(), *waits, opening]


@click.command()
@click.argument("hillstrom", type=click.Path(exists=True))
@click.option("--commit", default="1f23862", help="By default the last release.")
@click.option("--decisions", default=200_000)
def main(hillstrom: str, commit: str, decisions: int) -> None:
    """HILLSTROM is the CSV file of Kevin Hillstrom's e-mail experiment."""
    with checked_out(commit) as earlier:
        ours, theirs = (figures(code, hillstrom, decisions) for code in (ROOT, earlier))
    names = ["decisions a second, each with its outcome", "choose at p50, µs", "choose at p99, µs"]
    names.append(f"opening {decisions:,} decisions, s")
    rows = zip(names, ours, theirs, strict=True)
    lines = ([name, f"{a:,.2f}", f"{b:,.2f}", f"{a / b:.3g}"] for name, a, b in rows)
    print_table("ulwe on eight features", ["", "this code", commit, "ratio"], lines)


if __name__ == "__main__":
    main()
