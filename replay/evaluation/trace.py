"""Each step's decision, written as Parquet."""

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from replay.engine.ledger import Trace
from replay.engine.tape import Chunk
from replay.estimate.study import Study
from replay.evaluation.dataset import Dataset
from replay.logs.columns.roles import outcome_column
from replay.utils.files import PathLike, replacing


def write_trace(study: Study, policies: int, dataset: Dataset, path: PathLike) -> None:
    """Trace the first ``policies`` cases through the first run on the log as it is."""
    writers: list[Any] = []

    def write(policy: str, chunk: Chunk, trace: Trace) -> None:
        table = _table(policy, chunk, trace, study, dataset)
        if not writers:
            writers.append(pq.ParquetWriter(temporary, table.schema))
        writers[0].write_table(table)

    with replacing(path) as temporary:
        try:
            for case in study.cases[:policies]:
                study.run(case, recorder=partial(write, case.policy.name))
        finally:
            for writer in writers:
                writer.close()


def _table(policy: str, chunk: Chunk, trace: Trace, study: Study, dataset: Dataset) -> pa.Table:
    problem, nothing, steps = study.problems[0], trace.resource < 0, len(chunk.type)
    names, position = pa.array(problem.resources), chunk.start + np.arange(steps)
    columns = {
        "policy": pa.repeat(policy, steps),
        "step": position,
        "type": chunk.type.astype(np.int16),
        "resource": names.take(pa.array(trace.resource, mask=nothing)),
        "probability": pa.array(trace.probability, mask=nothing),
        "taught_click": pa.array(trace.click, mask=nothing),
        "clicks": trace.clicks,
        "revenue": trace.revenue,
        "logged_resource": names.take(chunk.resource),
        "logged_click": chunk.click == 1,
        "propensity": chunk.propensity,
        "cost": trace.cost,
        "profit": trace.revenue - trace.cost,
        "taught_reward": pa.array(trace.reward, mask=nothing),
        "logged_reward": chunk.reward if len(chunk.reward) else chunk.click.astype(float),
    }
    for outcome, amounts in zip(problem.outcomes, chunk.further, strict=True):
        columns[outcome_column(outcome.name)] = amounts
    if len(chunk.slot):
        columns["slot"] = chunk.slot
    if dataset.log.dated:
        rows = chunk.row if len(chunk.row) else position
        columns["time"] = dataset.log.times(dataset.start + rows).local
    for limit, left in zip(problem.limit_table.finite, trace.left.T, strict=True):
        columns[f"left: {problem.limit_at(limit).name}"] = left.clip(0)
    return pa.table(columns)
