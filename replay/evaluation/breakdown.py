"""``--by``: which feature the results are broken down by, and in which groups."""

import polars as pl

from replay.estimate.estimators import Estimator
from replay.logs.names import key, suggestion
from replay.logs.store.stream import Rows, stream
from replay.theta.bins import Bins
from replay.utils.errors import InputError
from replay.utils.phrases import listed, shown

_VALUES, _RANGES, _SAMPLE_ROWS = 12, 5, 200_000


def bins_of(log: Rows, start: int, by: str, estimator: Estimator) -> Bins:
    """The commonest values in the replay window, or ranges of a number that has many."""
    names = [by] if by in log.features else [x for x in log.features if key(x) == key(str(by))]
    if len(names) != 1:
        raise InputError(
            f"--by is {shown(by)}, which is not among the log's features "
            f"({listed(log.features) or 'it has none'}).{suggestion(str(by), list(log.features))} "
            "Name a column that was left out in --features."
        )
    if estimator.name == "dm":
        raise InputError("--estimator dm cannot tell segments apart. Use dr with --by.")
    every = -(-(log.rows - start) // _SAMPLE_ROWS)
    batches = stream(log, start, log.rows, names)
    values = pl.concat(batch.features.to_series().gather_every(every) for batch in batches)
    if values.dtype == pl.String or values.drop_nulls().n_unique() <= _VALUES:
        return Bins.of_values(values, _VALUES)
    return Bins.of_ranges(values, _RANGES)
