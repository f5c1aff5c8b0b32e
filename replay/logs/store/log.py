"""A loaded, checked log, and streaming its rows."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import polars as pl

from replay.logs.database import Connection, connect, statement
from replay.logs.names import suggestion
from replay.utils.errors import InputError, Notice
from replay.utils.phrases import shown


@dataclass(frozen=True)
class Batch:
    """Consecutive rows of a log, one array element a row."""

    resource: np.ndarray
    """uint16 indices into ``Log.resources``."""
    click: np.ndarray
    """uint8."""
    propensity: np.ndarray
    """float64, in (0, 1]."""
    weight: np.ndarray | None
    """float64, at least 1."""
    pattern: np.ndarray | None
    """int32 indices into ``Log.eligibility``."""
    source_row: np.ndarray
    """int64 positions in the input, from 0, before sorting and dropping."""
    features: pl.DataFrame
    """Float64 or String columns, with null for missing values."""


class Log:
    """A log's valid rows in time order, ties in input order, in a DuckDB file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._connection: Connection | None = connect(path)
        try:
            [(text, bits)] = self._connection.execute("FROM description").fetchall()
        except BaseException:
            self.close()
            raise
        stored = json.loads(text)
        self.rows: int = stored["rows"]
        self.source_rows: int = stored["source_rows"]
        self.sources: tuple[str, ...] = tuple(stored["sources"])
        self.options: dict[str, Any] = stored["options"]
        self.resources: tuple[str, ...] = tuple(stored["resources"])
        self.features: dict[str, Literal["number", "text"]] = stored["features"]
        self.mapping: dict[str, str] = stored["mapping"]
        self.notes: tuple[str, ...] = tuple(stored["notes"])
        self.warnings = tuple(Notice(**warning) for warning in stored["warnings"])
        self.weighted: bool = stored["weighted"]
        self.dated: bool = stored["dated"]
        """Whether stored times are microseconds since 1970, rather than plain numbers."""
        self.estimated: bool = stored["estimated"]
        """Whether the propensities were estimated."""
        self.eligibility: np.ndarray | None = None
        """Booleans, patterns by resources. None when everything is always eligible."""
        if bits is not None:
            width = len(self.resources)
            packed = np.frombuffer(bits, np.uint8).reshape(-1, (width + 7) // 8)
            self.eligibility = np.unpackbits(packed, axis=1, count=width).astype(bool)

    def cursor(self) -> Connection:
        """A new read-only connection to the log's database."""
        if self._connection is None:
            raise RuntimeError("the log has been closed")
        return self._connection.cursor()

    def batches(
        self,
        start: int = 0,
        stop: int | None = None,
        features: Sequence[str] = (),
        size: int = 1_000_000,
    ) -> Iterator[Batch]:
        """Rows [start, stop) in time order. Every batch but the last has ``size`` rows."""
        stored = {name: f"f{index}" for index, name in enumerate(self.features)}
        for name in features:
            if name not in stored:
                raise InputError(f"The log has no feature {shown(name)}.{suggestion(name, stored)}")
        columns = ["resource", "click", "propensity", "source_row"]
        columns += ["weight"] * self.weighted + ["pattern"] * (self.eligibility is not None)
        stop = self.rows if stop is None else min(stop, self.rows)
        for first in range(start, stop, size):
            last = min(first + size, stop)
            with self.cursor() as cursor:
                selected = columns + [stored[name] for name in features]
                frame = fetch(cursor, "events", selected, first, last)
                if self.estimated:
                    estimates = fetch(cursor, "estimates", ["propensity"], first, last)
                    frame = frame.with_columns(estimates)
            arrays = {name: frame[name].to_numpy(writable=True) for name in columns}
            requested = {name: frame[stored[name]] for name in features}
            yield Batch(
                arrays["resource"],
                arrays["click"],
                arrays["propensity"],
                arrays.get("weight"),
                arrays.get("pattern"),
                arrays["source_row"],
                pl.DataFrame(requested or None, height=frame.height),
            )

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None


def fetch(
    connection: Connection, table: str, columns: list[str], start: int, stop: int
) -> pl.DataFrame:
    """Columns of a stored table at positions [start, stop)."""
    query = statement("read_batch", columns=", ".join(columns), table=table, start=start, stop=stop)
    return pl.DataFrame(connection.sql(query))
