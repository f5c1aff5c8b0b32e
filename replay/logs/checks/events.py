"""The rows that were just stored, for the checks that need them in time order."""

import math
from dataclasses import dataclass

import polars as pl

from replay.logs.catalogue import Catalogue
from replay.logs.checks.hidden import StoredUnit
from replay.logs.database import fetch, statement
from replay.logs.lists import Lists
from replay.logs.sources.raw import Raw


@dataclass(frozen=True)
class Events:
    """The table ``store.events``. ``lists`` are as in ``Eligibility``."""

    raw: Raw
    rows: int
    catalogue: Catalogue
    lists: Lists | None
    weighted: bool
    estimated: bool
    dated: bool
    has_users: bool
    unit: StoredUnit | None
    paged: bool

    @property
    def rows_per_unit(self) -> float:
        return self.unit.rows if self.unit else 1.0

    @property
    def table(self) -> str:
        """SQL for the rows with their ``position``, ``weight``, ``pattern`` and ``propensity``."""
        absent = {"1.0::DOUBLE AS weight": not self.weighted, "0 AS pattern": self.lists is None}
        more = "".join(f", {column}" for column, lacks in absent.items() if lacks)
        if not self.estimated:
            return f"(SELECT rowid AS position, *{more} FROM store.events)"
        own = f"SELECT rowid AS position, * EXCLUDE (propensity){more} FROM store.events"
        return f"(FROM ({own}) POSITIONAL JOIN store.estimates)"

    @property
    def resources(self) -> tuple[str, ...]:
        return self.catalogue.resources

    @property
    def eligible(self) -> Lists:
        """What each pattern could have shown."""
        return Lists.of_all(len(self.resources)) if self.lists is None else self.lists.logged

    @property
    def usual_candidates(self) -> int:
        return max(len(self.eligible.resource) // len(self.eligible), 1)

    def sample(
        self, columns: list[str], most: int, by: str = "position"
    ) -> tuple[pl.DataFrame, int]:
        """About ``most`` rows, chosen ``by`` a column, and for how many rows each stands."""
        every = math.ceil(self.rows / most)
        parts = {"columns": ", ".join(columns), "rows": self.table, "by": by, "every": every}
        return self.raw.connection.sql(statement("sample_events", **parts)).pl(), every

    def between(self, columns: list[str], start: int, stop: int) -> pl.DataFrame:
        return fetch(self.raw.connection, "store.events", columns, start, stop)
