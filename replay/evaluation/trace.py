"""Each step's decision, written as Parquet."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from replay.engine.loop import Trace
from replay.engine.tape import Chunk
from replay.estimate.study import Study, Task
from replay.utils.files import PathLike, replacing

_SCHEMA = pa.schema(
    {
        "policy": pa.string(),
        "step": pa.int64(),
        "type": pa.int16(),
        "resource": pa.string(),
        "probability": pa.float64(),
        "taught_click": pa.bool_(),
        "clicks": pa.float64(),
        "revenue": pa.float64(),
        "logged_resource": pa.string(),
        "logged_click": pa.bool_(),
        "propensity": pa.float64(),
    }
)


def write_trace(study: Study, policies: int, path: PathLike) -> None:
    """Trace the first ``policies`` arms through the first run on the log as it is."""
    problem, (draw, _) = study.problems[0], study.draw(Task(False, 0))
    names = pa.array(problem.resources)

    def write(policy: str, chunk: Chunk, trace: Trace) -> None:
        nothing, steps = trace.resource < 0, len(chunk.type)
        columns = [
            pa.repeat(policy, steps),
            chunk.start + np.arange(steps),
            chunk.type,
            names.take(pa.array(trace.resource, mask=nothing)),
            pa.array(trace.probability, mask=nothing),
            pa.array(trace.click, mask=nothing),
            trace.credited.sum(axis=1),
            trace.credited @ problem.revenue,
            names.take(chunk.resource),
            chunk.click == 1,
            chunk.propensity,
        ]
        writer.write_table(pa.table(columns, schema=_SCHEMA))

    with replacing(path) as temporary, pq.ParquetWriter(temporary, _SCHEMA) as writer:
        for named, _ in study.cases[:policies]:
            study.replayer.run(named, problem, draw, partial(write, named.name))
