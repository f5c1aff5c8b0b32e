"""A loaded, checked log, and streaming its rows."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from replay.logs.calendars import SEVERAL_ZONES, Times, duckdb_zone
from replay.logs.catalogue import SOURCE_ROW, Catalogue
from replay.logs.checks.hidden import Carryover, Gaps, StoredUnit
from replay.logs.database import Connection, connect, fetch, literal, statement
from replay.logs.lists import Lists
from replay.logs.names import suggestion
from replay.logs.store.released import current_description, packed_lists
from replay.logs.stored_lists import read_lists, read_pairs
from replay.logs.values import Kind, OwnTypes, in_type, view_sql, viewed
from replay.utils.errors import InputError
from replay.utils.findings import Finding
from replay.utils.phrases import shown


@dataclass(frozen=True)
class Batch:
    """Consecutive rows of a log, one array element a row."""

    resource: np.ndarray
    """Indices into ``Log.resources``."""
    click: np.ndarray
    """uint8."""
    propensity: np.ndarray
    """float64, in (0, 1]."""
    weight: np.ndarray | None
    """float64, at least 1."""
    pattern: np.ndarray | None
    """int32 indices into ``Log.lists``."""
    source_row: np.ndarray
    """int64 positions in the input, from 0, before sorting and dropping."""
    features: pl.DataFrame
    """Θ's view: Float64 or String columns, with null for missing values."""
    further: np.ndarray
    """float64, with a column for each of ``Log.outcomes``."""
    reward: np.ndarray | None = None
    """float64. None where the reward is the click."""
    user: np.ndarray | None = None
    """int32, from 0. None without users."""
    slot: np.ndarray | None = None
    """uint8: the row's place on its page, from 0. None without pages."""
    unit: np.ndarray | None = None
    """int32, from 0. None where rows, or pages, are independent."""
    own: Callable[[], pl.DataFrame] | None = None
    """Makes ``table``. None where the view is all there is, as in a simulation."""

    @property
    def table(self) -> pl.DataFrame:
        """The features as the user's own table has them."""
        return self.own() if self.own else self.features


class Log:
    """A log's valid rows in time order, ties in input order, in a DuckDB file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._connection: Connection | None = connect(path)
        try:
            [(text, packed)] = self._connection.execute("FROM description").fetchall()
        except BaseException:
            self.close()
            raise
        stored = current_description(json.loads(text))
        self.rows: int = stored["rows"]
        self.source_rows: int = stored["source_rows"]
        self.reordered: bool = stored["reordered"]
        """Whether a query gave the rows another order than the user's own table has."""
        self.sources: tuple[str, ...] = tuple(stored["sources"])
        self.options: dict[str, Any] = stored["options"]
        self.resources: tuple[str, ...] = tuple(stored["resources"])
        self.features: dict[str, Kind] = stored["features"]
        self.aside: dict[str, Kind] = stored["aside"]
        """Columns that policies may read, though they are no features."""
        self._kinds = self.features | self.aside
        self._place = {name: index for index, name in enumerate(self._kinds)}
        self.own_types = OwnTypes.from_dict(stored["own_types"])
        self.left_out: dict[str, str] = stored["left_out"]
        """Why each other column is no feature."""
        self.origin: dict[str, Any] = stored["origin"]
        self.mapping: dict[str, str] = stored["mapping"]
        self.notes: tuple[str, ...] = tuple(stored["notes"])
        self.warnings = tuple(Finding(**warning) for warning in stored["warnings"])
        self.gaps = tuple(Gaps(**each) for each in stored["gaps"])
        self.carryover: Carryover | None = stored["carryover"]
        self.share_kept: float = stored["share_kept"]
        """The share of the rows that were old enough for their outcomes."""
        self.weighted: bool = stored["weighted"]
        self.has_rewards: bool = stored["has_rewards"]
        self._outcome_columns: dict[str, str] = stored["outcomes"]
        self.outcomes = tuple(self._outcome_columns)
        """The names of the further outcomes. A logged cost is the first."""
        self.paged: bool = stored["paged"]
        self.rows_per_user: float | None = stored["rows_per_user"]
        self.unit = stored["unit"] and StoredUnit(**stored["unit"])
        self.zone: str | None = stored["zone"]
        self._offset = "utc_offset" if stored["has_offsets"] else "0"
        self.has_ids: bool = stored["has_ids"]
        self.ids: dict[str, str] = stored.get("ids", {})
        """Where the hashes of each column of ids are stored."""
        self.dated: bool = stored["dated"]
        """Whether stored times are microseconds since 1970, rather than plain numbers."""
        self.estimated: bool = stored["estimated"]
        """Whether the propensities were estimated."""
        self._patterns: int | None = stored["patterns"]
        if stored["catalogue"] is None:
            self.lists = packed_lists(packed, len(self.resources), stored["has_ran_out"])
            self.catalogue = Catalogue(self.resources, has_lists=self.lists is not None)
        else:
            self.catalogue = Catalogue.from_stored(self.resources, stored["catalogue"], packed)

    @cached_property
    def lists(self) -> Lists | None:
        """The candidates of each pattern. None when everything is always eligible."""
        if self._patterns is None:
            return None
        with self.cursor() as cursor:
            return read_lists(cursor, "candidates", self._patterns, len(self.resources))

    def pair_values(self, entries: np.ndarray, names: Sequence[str]) -> pl.DataFrame:
        """Those columns for those entries of the ``lists``, in their own types."""
        catalogue = self.catalogue
        kept = [
            *catalogue.pairs,
            *(name for name in catalogue.aside if name not in catalogue.items),
        ]
        stored = {name: f"f{index}" for index, name in enumerate(kept)} | {SOURCE_ROW: "source_row"}
        with self.cursor() as cursor:
            values = read_pairs(cursor, "candidates", [stored[name] for name in names], entries)
        values.columns = list(names)
        return self.own_types.table(values, {})

    @property
    def rows_per_unit(self) -> float:
        return self.unit.rows if self.unit else 1.0

    @property
    def calendar(self) -> str:
        """The zone of its calendar, for people."""
        if self._offset != "0":
            return "the times' own offset from UTC"
        return self.zone or "UTC, or as written if the times state no zone"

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
        for name in features:
            if name not in self._kinds:
                hint = suggestion(name, self._kinds)
                raise InputError(f"The log has no feature {shown(name)}.{hint}")
        stored = {name: f"f{self._place[name]}" for name in features}
        gaps = {x: f"gap{self._place[x]}" for x in features if x in self.own_types.paths}
        columns = ["resource", "click", "propensity", "source_row"]
        optional = {"weight": self.weighted, "pattern": self.catalogue.has_lists}
        optional |= {"reward": self.has_rewards, "user_number": bool(self.rows_per_user)}
        optional |= {"slot": self.paged}
        optional |= {self.unit.column: True} if self.unit else {}
        columns += [name for name, is_stored in optional.items() if is_stored]
        further = list(self._outcome_columns.values())
        stop = self.rows if stop is None else min(stop, self.rows)
        for first in range(start, stop, size):
            last = min(first + size, stop)
            with self.cursor() as cursor:
                selected = [*columns, *further, *stored.values(), *gaps.values()]
                frame = fetch(cursor, "events", selected, first, last)
                if self.estimated:
                    estimates = fetch(cursor, "estimates", ["propensity"], first, last)
                    frame = frame.with_columns(estimates)
            arrays = {name: frame[name].to_numpy(writable=True) for name in columns}
            values = {name: frame[column] for name, column in stored.items()}
            view = {name: self._viewed(name, each) for name, each in values.items()}
            yield Batch(
                arrays["resource"],
                arrays["click"],
                arrays["propensity"],
                arrays.get("weight"),
                arrays.get("pattern"),
                arrays["source_row"],
                pl.DataFrame(view or None, height=frame.height),
                np.reshape([frame[x].to_numpy() for x in further], (len(further), frame.height)).T,
                arrays.get("reward"),
                arrays.get("user_number"),
                arrays.get("slot"),
                arrays[self.unit.column] if self.unit else None,
                partial(
                    self.own_types.table,
                    pl.DataFrame(values or None, height=frame.height),
                    {name: frame[column] for name, column in gaps.items()},
                ),
            )

    def _viewed(self, name: str, stored: pl.Series) -> pl.Series:
        dtype = self.own_types.dtypes[name]
        return viewed(in_type(stored, dtype) if dtype.is_temporal() else stored, self._kinds[name])

    def hashed_ids(self, names: Sequence[str]) -> pl.DataFrame:
        """Those of every row, after its ``source_row`` and its ``pattern``, if it has one."""
        columns = ["source_row", *["pattern"] * self.catalogue.has_lists]
        with self.cursor() as cursor:
            return fetch(
                cursor, "events", [*columns, *map(self.ids.__getitem__, names)], 0, self.rows
            )

    def distinct(self, name: str) -> pl.Series:
        """The different values that a feature has, as they are stored."""
        with self.cursor() as cursor:
            found = cursor.sql(f"SELECT DISTINCT f{self._place[name]} FROM events ORDER BY 1")
            return pl.DataFrame(found).to_series()

    def view_sql(self, name: str) -> str:
        """SQL over ``events`` for Θ's view of a feature."""
        return view_sql(f"f{self._place[name]}", self._kinds[name])

    def time_slots(self, start: int) -> np.ndarray:
        """The rows from ``start`` on at which a new period of some calendar could start."""
        with self.cursor() as cursor:
            slots = cursor.sql(
                statement("time_slots", offset=self._offset, start=start)
            ).fetchnumpy()
        # A zone's own offset changes twice a year.
        changes = np.count_nonzero(np.diff(slots["offset"]))
        years = (slots["time"][-1] - slots["time"][0]) / 3e13
        if slots["mixed"].any() or changes > 2 + 2 * years or self.zone == SEVERAL_ZONES:
            raise InputError(
                "The log's times are in several zones, so its calendar is open. Load it with the "
                "zone that the limits are renewed in, as in --timezone Europe/Paris."
            )
        return np.asarray(slots["first_row"])

    def times(self, rows: np.ndarray) -> Times:
        """The times of these rows of a dated log."""
        offset, wanted = self._offset, np.unique(rows)
        if self.zone not in (None, SEVERAL_ZONES):
            moment = "make_timestamp(time::BIGINT)::TIMESTAMPTZ"
            offset = (
                f"epoch_us(timezone({literal(duckdb_zone(self.zone))}, {moment})) - time::BIGINT"
            )
        dense = wanted[-1] - wanted[0] < 2 * len(wanted)
        query = statement(
            "local_times",
            offset=offset,
            first=wanted[0],
            last=wanted[-1],
            wanted="true" if dense else f"rowid IN (SELECT unnest({wanted.tolist()}))",
        )
        with self.cursor() as cursor:
            found = cursor.sql(query).fetchnumpy()
        place = found["position"].searchsorted(rows)
        return Times(np.asarray(found["time"])[place], np.asarray(found["offset"])[place])

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None
