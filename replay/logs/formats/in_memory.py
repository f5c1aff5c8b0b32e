"""Tables from Python: frames, lists of dicts, obp's ``bandit_feedback``, and streams of Arrow."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from replay.logs.calendars import named_zone, offset_minutes, offset_text, zone_name
from replay.logs.database import first_line
from replay.logs.formats.chunks import IN_MEMORY, as_chunk, column_names
from replay.logs.values import in_type
from replay.utils.errors import InputError

_CELLS_PER_CHUNK = 2_000_000
# The methods by which cursors, scans and data sets give their rows as Arrow.
_GIVE_STREAMS = ("to_arrow_reader", "to_arrow_batch_reader", "fetch_record_batch", "to_batches")


@dataclass(frozen=True)
class Named:
    """A table with a ``name`` for messages. Its maker explains the errors that it ``passes``."""

    name: str
    table: Any
    passes: tuple[type[Exception], ...] = ()


def read_in_chunks(source: Named) -> Iterator[pl.DataFrame]:
    """The chunks of a table. One that streams is never held whole."""
    table = source.table
    is_stream = isinstance(table, pl.LazyFrame | Iterator) or hasattr(table, "__arrow_c_stream__")
    if isinstance(table, list | tuple) and table and hasattr(table[0], "columns"):
        is_stream = True
    if not is_stream or isinstance(table, pl.DataFrame) or _is_pandas(table):
        yield read_frame(table)
    else:
        yield from read_batches(_streamed(source), source.name)


def _streamed(source: Named) -> Iterator[Any]:
    import pyarrow as pa

    table, rows = source.table, 0
    try:
        if isinstance(table, pl.LazyFrame):
            yield table.clear().collect()
            table = table.collect_batches()
        elif hasattr(table, "__arrow_c_stream__"):
            table = pa.RecordBatchReader.from_stream(table)
            yield table.schema.empty_table()
        for batch in table:
            if isinstance(batch, Mapping | str | tuple | list):
                raise InputError(
                    f"The stream gives each row as a {type(batch).__name__}. It must give frames "
                    "or Arrow batches, as a cursor's fetch_record_batch() does. For single rows, "
                    "pass a list of dicts."
                )
            rows += len(batch)
            yield batch
    except Exception as error:
        if isinstance(error, (InputError, *source.passes)):
            raise
        what = f"broke off after {rows:,} rows" if rows else "failed before its first row"
        raise InputError(
            f"The stream {what} ({first_line(error)}). Nothing was loaded. Mend the cause, and "
            "open it again."
        ) from error


def read_batches(batches: Iterable[Any], source: str) -> Iterator[pl.DataFrame]:
    """Batches of any size as chunks of about one size. An empty batch only gives the columns."""
    held: list[pl.DataFrame] = []
    cells = 0
    for batch in batches:
        if not hasattr(batch, "columns"):  # another library's Arrow
            import pyarrow as pa

            batch = pa.table(batch)
        step = max(_CELLS_PER_CHUNK // max(len(batch.columns), 1), 1)
        for start in range(0, max(len(batch), 1), step):
            chunk = read_frame(batch[start : start + step], source)
            if held and (cells >= _CELLS_PER_CHUNK or chunk.schema != held[0].schema):
                yield pl.concat(held, rechunk=True)
                held, cells = [], 0
            held.append(chunk)
            cells += chunk.height * chunk.width
    if held:
        yield pl.concat(held, rechunk=True)


def read_frame(table: Any, source: str = IN_MEMORY) -> pl.DataFrame:
    """The table as one chunk, its columns keeping their types."""
    try:
        columns = _columns(table)
        names = column_names([name for name, _ in columns], source)
        series = [_series(values).alias(n) for n, (_, values) in zip(names, columns, strict=True)]
        if len({len(column) for column in series}) > 1:
            raise InputError("The table's columns differ in length. Give one value a row in each.")
    except InputError:
        raise
    except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
        raise InputError(f"The table cannot be read: {first_line(error)}") from error
    if not series:
        raise InputError("The table is empty: it has no columns.")
    return as_chunk(pl.DataFrame(series))


def _is_pandas(table: Any) -> bool:
    return type(table).__module__.startswith("pandas") and hasattr(table, "columns")


def _columns(table: Any) -> list[tuple[object, Any]]:
    if isinstance(table, pl.LazyFrame):
        table = table.collect()
    if isinstance(table, pl.DataFrame):
        return [(column.name, column) for column in table.get_columns()]
    if _is_pandas(table):
        if any(table.index.names) or table.index.dtype.kind == "M":
            table = table.reset_index(drop=set(table.index.names) <= set(table.columns))
        return list(table.items())
    if isinstance(table, Mapping):
        from_obp = "n_actions" in table or "n_unique_action" in table
        return list((_bandit_feedback(table) if from_obp else table).items())
    if isinstance(table, Sequence) and all(isinstance(row, Mapping) for row in table):
        names = dict.fromkeys(name for row in table for name in row)
        return [(name, [row.get(name) for row in table]) for name in names]
    if hasattr(table, "__arrow_c_stream__"):
        import pyarrow as pa

        arrow = pa.table(table)
        return list(zip(arrow.column_names, arrow.columns, strict=True))
    remedy = "Give a path, a list of paths, a polars, pandas or Arrow table, or a stream of Arrow."
    if hasattr(table, "table_uri"):
        remedy = "Give its table_uri."
    elif method := next((name for name in _GIVE_STREAMS if hasattr(table, name)), None):
        remedy = f"Give what its {method}() returns."
    raise InputError(f"A {type(table).__name__} cannot be read as a table. {remedy}")


def _series(values: Any) -> pl.Series:
    if not isinstance(values, pl.Series):
        import pyarrow as pa

        if isinstance(values, str):
            raise TypeError("each column must be a sequence of values")
        try:
            is_arrow = isinstance(values, pa.Array | pa.ChunkedArray)
            values = pl.Series(_plain(values if is_arrow else pa.array(values, from_pandas=True)))
        except (pa.ArrowException, OverflowError):
            return _as_text(values)
    if values.dtype in (pl.Int128, pl.UInt128):  # Parquet has no such type
        values = in_type(values, pl.Decimal(38, 0))
    return _as_text(values) if values.dtype in (pl.Object, pl.Int128, pl.UInt128) else values


def _plain(values: Any) -> Any:
    """An Arrow column in a type that polars holds without loss."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = values.type
    if pa.types.is_dictionary(kind) and "string" not in str(kind.value_type):
        return _plain(values.cast(kind.value_type))
    if getattr(kind, "extension_name", None) == "arrow.uuid":
        return pa.array([each and str(each) for each in values.to_pylist()], pa.string())
    if pa.types.is_decimal256(kind):
        return values.cast(pa.string()).cast(pa.float64() if kind.scale else pa.string())
    if pa.types.is_interval(kind):
        return _durations(values)
    if pa.types.is_float16(kind):
        return values.cast(pa.float32())
    if pa.types.is_timestamp(kind) and kind.tz:
        minutes = offset_minutes(zone_name(kind.tz)) or 0
        if zone := named_zone(kind.tz):
            return values.cast(pa.timestamp(kind.unit, zone))
        # As text, a time keeps an offset that has no zone's name.
        shift = pa.scalar(60 * minutes, pa.duration("s"))
        wall = pc.add(values.cast(pa.timestamp(kind.unit)), shift).cast(pa.string())
        return pc.binary_join_element_wise(wall, offset_text(minutes), "")
    return values


def _durations(intervals: Any) -> Any:
    """From DuckDB's INTERVAL, in which a month is 30 days."""
    import pyarrow as pa

    day = 86_400_000_000
    lengths = [
        each and (30 * each.months + each.days) * day + each.nanoseconds // 1000
        for each in intervals.to_pylist()
    ]
    return pa.array(lengths, pa.duration("us"))


def _as_text(values: Any) -> pl.Series:
    """A column of mixed Python objects, as a CSV file would hold it."""
    missing = ("nan", "<NA>", "NaT", "None")
    return pl.Series(
        [None if not isinstance(v, str) and str(v) in missing else str(v) for v in values],
        dtype=pl.String,
    )


def _bandit_feedback(feedback: Mapping[str, Any]) -> dict[str, Any]:
    """The logged part of an Open Bandit Pipeline dict. Its ground truth is not a feature."""
    names = {"action": "action", "reward": "reward", "pscore": "propensity", "position": "position"}
    if feedback.get("slate_id") is not None:
        # A slate's ``pscore`` is that of all its slots together.
        del names["pscore"]
        names |= {"slate_id": "slate_id", "pscore_item_position": "propensity"}
    columns: dict[str, Any] = {
        column: np.asarray(feedback[name])
        for name, column in names.items()
        if feedback.get(name) is not None
    }
    if feedback.get("context") is not None:
        context = np.asarray(feedback["context"])
        context = context.reshape(len(context), -1)
        if "slate_id" in columns and len(context) < len(columns["slate_id"]):
            context = context[np.unique(columns["slate_id"], return_inverse=True)[1]]
        columns |= {f"context_{index}": column for index, column in enumerate(context.T)}
    count = feedback.get("n_actions") or feedback["n_unique_action"]
    if "action" in columns and len(np.unique(columns["action"])) != count:
        every = json.dumps(list(range(count)))
        columns["eligible"] = pl.repeat(every, len(columns["action"]), eager=True)
    return columns
