"""Scoring many logs against their live runs, and printing the result."""

from collections.abc import Iterable
from typing import NamedTuple

import polars as pl

from benchmarks.tools import as_they_finish, print_table
from benchmarks.truth import Truth, experiment_of, score
from replay.estimate.results.analysis import Analysis


class Job(NamedTuple):
    """One log. ``estimators`` gives each one's replicates, or None for the default."""

    label: str
    scenario: str
    seed: int
    policies: tuple[str, ...]
    estimators: dict[str, int | None]
    live_runs: int = 50


def score_all(jobs: Iterable[Job]) -> pl.DataFrame:
    """A row for each log, estimator and policy."""
    jobs = list(jobs)
    rows = [
        {"world": job.label, "scenario": job.scenario, "estimator": estimator, **row}
        for job, (truth, analyses) in zip(jobs, as_they_finish(_one_log, zip(jobs)), strict=True)
        for estimator, analysis in analyses.items()
        for row in score(analysis, *truth)
    ]
    return pl.DataFrame(rows, infer_schema_length=None)


def _one_log(job: Job) -> tuple[Truth, dict[str, Analysis]]:
    experiment = experiment_of(job.scenario, job.seed, job.policies)
    if job.scenario.startswith("equal"):  # exact, so any winner is a wrong one
        truth = Truth(dict.fromkeys(job.policies, experiment.optimum), experiment.truth(1).optimum)
    else:
        truth = experiment.truth(job.live_runs)
    return truth, {name: experiment.analyse(name, runs) for name, runs in job.estimators.items()}


def show_learner_pairs(rows: pl.DataFrame) -> None:
    pairs = rows.select("world", "learner_pairs").explode("learner_pairs").drop_nulls()
    rmse = pl.col("error").pow(2).mean().sqrt()
    table = (
        pairs.unnest("learner_pairs")
        .group_by("world", maintain_order=True)
        .agg(pl.len(), rmse, pl.mean("half_width") / rmse, pl.mean("held", "decided", "wrong"))
    )
    lines = (
        [world, count, f"{error:.1%}", f"{width:.1f}", *(f"{x:.1%}" for x in shares)]
        for world, count, error, width, *shares in table.rows()
    )
    headers = ["world", "pairs", "RMSE", "half-width / RMSE", "held", "decided", "wrong winner"]
    print_table("Differences between two learners", headers, lines)


def show(
    title: str, rows: pl.DataFrame, *keys: str, warned: str | None = None, pooled: bool = False
) -> None:
    rmse = pl.col("error").pow(2).mean().sqrt()
    columns = {
        "logs": (pl.len(), "d"),
        "runs": (pl.mean("runs"), ".0f"),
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
    if pooled:  # where some true profits are near 0, their relative errors drown the rest
        size = pl.col("truth").abs()
        columns["bias of the sum"] = (pl.col("error") * size).sum() / size.sum(), "+z.1%"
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
