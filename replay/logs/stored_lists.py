"""The table ``candidates``: each pattern's list, and any values of its pairs."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from replay.logs.database import Connection, fetch
from replay.logs.lists import Lists
from replay.utils.errors import InputError

_ENTRIES_AT_ONCE = 4_000_000
# Scattered pairs are picked out by a join, unless the range that they lie in is at most so many
# times as long.
_DENSE = 50


def write_lists(connection: Connection, lists: Lists) -> None:
    columns = {"pattern": lists.owner, "resource": lists.resource, "silent": lists.silent}
    connection.register("lists", pl.DataFrame(columns).to_arrow())
    connection.execute("CREATE TABLE store.candidates AS FROM lists")
    connection.unregister("lists")


def read_lists(connection: Connection, table: str, count: int, size: int) -> Lists:
    """So many lists, of so many resources. Kernels check no index, so that is done here."""
    [(entries,)] = connection.execute(f"SELECT count(*) FROM {table}").fetchall()
    lengths = np.zeros(count, np.int64)
    resource, silent = np.zeros(entries, np.int32), np.zeros(entries, bool)
    for start in range(0, entries, _ENTRIES_AT_ONCE):
        stop = start + _ENTRIES_AT_ONCE
        part = fetch(connection, table, ["pattern", "resource", "silent"], start, stop)
        pattern, resource[start:stop], silent[start:stop] = (each.to_numpy() for each in part)
        for values, most in ((pattern, count), (resource[start:stop], size)):
            require_within(values, most)
        lengths += np.bincount(pattern, minlength=count)
    return Lists.of_lengths(lengths, resource, size, silent)


def require_within(values: np.ndarray, size: int) -> None:
    if not 0 <= values.min() <= values.max() < size:
        raise InputError(
            "The workspace's copy of the log is damaged. Run `replay fit-theta LOG` to rebuild it."
        )


def read_pairs(
    connection: Connection, table: str, columns: Sequence[str], entries: np.ndarray
) -> pl.DataFrame:
    """A row for each of the ``entries``. It is null for -1."""
    known = entries[entries >= 0]
    first, stop = (int(known.min()), int(known.max()) + 1) if len(known) else (0, 0)
    if stop - first <= min(_DENSE * len(known), len(known) + _ENTRIES_AT_ONCE):
        values, rows = fetch(connection, table, list(columns), first, stop), entries - first
    else:
        known = np.unique(known)
        connection.register("wanted", pl.DataFrame({"entry": known}).to_arrow())
        query = (
            f"SELECT {', '.join(columns)} FROM {table} WHERE rowid IN (FROM wanted) ORDER BY rowid"
        )
        values, rows = pl.DataFrame(connection.sql(query)), known.searchsorted(entries)
    return values[pl.Series(rows).scatter(np.flatnonzero(entries < 0), None)]
