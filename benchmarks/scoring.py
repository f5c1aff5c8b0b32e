"""Scoring many logs against their live runs, and printing the result."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import polars as pl
from joblib import Memory

from benchmarks.tools import in_parallel, print_table
from benchmarks.truth import Truth, experiment_of, score
from replay.estimate.results.analysis import Analysis


class Job(NamedTuple):
    """One log. ``estimators`` gives each one's plain runs and bootstrap replicates."""

    label: str
    scenario: str
    seed: int
    policies: tuple[str, ...]
    estimators: dict[str, tuple[int, int]]
    live_runs: int = 50


def score_all(jobs: Iterable[Job], cache: str | None) -> pl.DataFrame:
    """A row for each log, estimator and policy. Finished logs are kept in the folder ``cache``."""
    results = in_parallel(partial(_one_log, memory=Memory(cache, verbose=0)), ((j,) for j in jobs))
    return pl.DataFrame([row for result in results for row in result], infer_schema_length=None)


def _one_log(job: Job, memory: Memory) -> list[dict[str, Any]]:
    log = job.scenario, job.seed, job.policies
    truth = memory.cache(_live_truth)(*log, job.live_runs)
    return [
        {"world": job.label, "scenario": job.scenario, "estimator": estimator, **row}
        for estimator, runs in job.estimators.items()
        for row in score(memory.cache(_analysed)(log, estimator, runs), *truth)
    ]


def _live_truth(scenario: str, seed: int, policies: tuple[str, ...], runs: int) -> Truth:
    experiment = experiment_of(scenario, seed, policies)
    if scenario.startswith("equal"):  # exact, so any winner is a wrong one
        return Truth(dict.fromkeys(policies, experiment.optimum), experiment.optima)
    return experiment.truth(runs)


def _analysed(log: tuple[Any, ...], estimator: str, runs: tuple[int, int]) -> Analysis:
    return experiment_of(*log).analyse(estimator, *runs)


def show(title: str, rows: pl.DataFrame, *keys: str, warned: str | None = None) -> None:
    rmse = pl.col("error").pow(2).mean().sqrt()
    columns = {
        "logs": (pl.len(), "d"),
        "bias": (pl.mean("error"), "+z.1%"),
        "RMSE": (rmse, ".1%"),
        "half-width / RMSE": (pl.when(rmse > 1e-6).then(pl.mean("half_width") / rmse), ".1f"),
        "profit held": (pl.mean("profit_held"), ".1%"),
        "lift held": (pl.col("lift_held").cast(float).mean(), ".1%"),
        "regret held": (pl.col("regret_held").cast(float).mean(), ".1%"),
        "ratio held": (pl.col("ratio_held").cast(float).mean(), ".1%"),
        "differences held": (pl.mean("differences_held"), ".1%"),
        "wrong winner": (pl.mean("wrong_winner"), ".1%"),
    }
    if rows["lift_held"].null_count() == len(rows):
        del columns["lift held"]
    if warned:
        columns["warned"] = pl.col("warnings").str.contains(warned).mean(), ".0%"
    table = rows.group_by(*keys, maintain_order=True).agg(
        **{name: figure for name, (figure, _) in columns.items()}
    )
    formats = [""] * len(keys) + [spec for _, spec in columns.values()]
    lines = (
        ["" if value is None else format(value, f) for value, f in zip(row, formats, strict=True)]
        for row in table.rows()
    )
    print_table(title, table.columns, lines)
