"""Finding the log's rows in a user's table: by an id that both have, or else by position."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from replay.logs.catalogue import NAME, SOURCE_ROW
from replay.logs.columns.roles import is_id_name
from replay.logs.names import key
from replay.logs.store.log import Log
from replay.logs.values import viewed
from replay.policies.customers import Reader, Scope
from replay.utils.errors import InputError
from replay.utils.phrases import counted, listed, shown

NEEDS_LOG = (
    "is a table, so it needs a log to line up with. For new customers, give the function, the SQL "
    "or the model that made it."
)
# A table in the log's order is compared on so many rows, of which this share may differ.
_COMPARED_ROWS, _MOST_UNLIKE = 10_000, 0.01


class Keys(NamedTuple):
    """A table's columns of ``ids``, each with the log's name for it. In a table by candidate,
    ``item`` is the column that names that."""

    ids: dict[str, str]
    item: str | None = None

    @classmethod
    def among(cls, where: str, names: Sequence[str], scope: Scope) -> "Keys":
        ours = {key(name): name for name in (scope.log.ids if scope.log else ())}
        ids = {name: ours[key(name)] for name in names if key(name) in ours}
        of_items = {key(NAME), key(scope.catalogue.key)} if scope.catalogue.by_candidate else ()
        item = next((name for name in names if key(name) in of_items), None)
        lost = [x for x in names if is_id_name(x) and x in scope.withheld and x != item]
        if lost and not ids and scope.log and not scope.log.ids:
            raise InputError(
                f"{where} has the log's {listed(lost)}, which the workspace did not keep. Name the "
                "log in this command, or run `replay fit-theta` on it again."
            )
        return cls(ids, item if ids else None)

    @property
    def columns(self) -> list[str]:
        return [*self.ids, *filter(None, [self.item])]


def require_log(where: str, scope: Scope) -> None:
    if scope.source_rows is None:
        raise InputError(f"{where} {NEEDS_LOG}")


def require_order(where: str, scope: Scope) -> None:
    if scope.reordered:
        raise InputError(
            f"{where} is a table, and --query sorts the log, so it is unclear which row goes with "
            "which. Give both the same column of ids, or leave the sorting out."
        )


def lined_up(where: str, table: pl.DataFrame, keys: Keys, scope: Scope) -> Reader:
    """It answers with the ``table``'s columns that are no ``keys``."""
    values = table.drop(keys.columns)
    if not values.width:
        raise InputError(f"{where} has only {listed(keys.columns)}. Add its answers.")
    if not keys.ids:
        require_order(where, scope)
        if len(table) != scope.source_rows:
            raise InputError(
                f"{where} has {len(table):,} rows, and the log has {scope.source_rows:,}. Give "
                "both the same column of ids. Or give one row for each row of the log (after any "
                "--query), history included, in its own order. In a CSV file, write - for no "
                "offer: empty lines are passed over."
            )
        _require_same_features(where, table, scope)
        return Reader((), lambda customers: values[customers.source_row])
    places = _places(where, table, keys, scope)
    values = pl.concat([values, values.clear(1)])  # for the rows that the table lacks
    return Reader((), lambda customers: values[places[customers.source_row]], by_id=True)


def _require_same_features(where: str, table: pl.DataFrame, scope: Scope) -> None:
    """Rows that go by position must agree in any feature that both have."""
    shared = [name for name in table.columns if name in scope.features]
    if not (shared and scope.log):
        return
    batch = next(scope.log.batches(0, _COMPARED_ROWS, shared))
    for name, ours in batch.features.to_dict().items():
        theirs = viewed(table[name].gather(batch.source_row), scope.features[name])
        same = theirs.is_close(ours, rel_tol=1e-3) if ours.dtype.is_float() else theirs == ours
        differs = ~same.fill_null(True).to_numpy()
        if differs.mean() > _MOST_UNLIKE:
            raise InputError(
                f"{where} row {batch.source_row[differs].min() + 1:,} has another {shown(name)} "
                "than that row of the log, so the two do not seem to be in the same order. Give "
                "both the same column of ids, such as impression_id. If the order is right, drop "
                "that column."
            )


def _places(where: str, table: pl.DataFrame, keys: Keys, scope: Scope) -> np.ndarray:
    """For each row of the user's log, the table's row, or one past its last."""
    assert scope.log is not None and scope.source_rows is not None
    ours = _of_the_log(scope.log, list(keys.ids.values()), scope.start, keys.item is not None)
    on = ours.columns[2:]
    theirs = pl.DataFrame(
        [_hashed(table[name], ours[own]) for name, own in zip(keys.ids, on, strict=False)]
    )
    if keys.item is not None:
        theirs = theirs.with_columns(_resources(table[keys.item], scope).alias(NAME))
    if len(table) == scope.source_rows and theirs[ours["source_row"]].equals(ours[on]):
        return np.arange(len(table))

    # Equal rows say the same, but two that differ leave the answer open.
    theirs = (
        theirs.with_row_index("place")
        .filter(table.select(pl.struct(pl.all())).to_series().is_first_distinct())
        .drop_nulls()
    )
    if len(repeats := theirs.filter(~pl.struct(on).is_first_distinct())):
        raise InputError(
            f"{where} row {repeats['place'][0] + 1:,} has the {listed(keys.columns)} of an earlier "
            "row, with other values, and its rows are not in the log's order. Give both a column "
            "that tells all rows apart, such as impression_id."
        )
    found = ours.join(theirs, on=on, how="left")
    if len(lacking := found.filter(pl.col("replayed") & pl.col("place").is_null())):
        raise InputError(
            f"{where} lacks the {listed(keys.columns)} of {counted(len(lacking), 'replayed row')}, "
            f"such as row {lacking['source_row'].to_numpy().min() + 1:,} of the log. Give a row "
            "for each, and spell the ids alike. Only the history may be left out."
        )
    places = np.full(scope.source_rows, len(table))
    places[found["source_row"].to_numpy()] = found["place"].fill_null(len(table)).to_numpy()
    return places


def _of_the_log(log: Log, names: list[str], start: int, by_candidate: bool) -> pl.DataFrame:
    """Each row's ``source_row``, whether it is ``replayed``, and its keys."""
    rows = log.hashed_ids(names)
    ids = rows.columns[-len(names) :]
    rows = rows.with_columns(replayed=pl.int_range(pl.len()) >= start)
    if not (by_candidate and log.lists):
        return rows.select("source_row", "replayed", *ids)
    source = log.pair_values(np.arange(len(log.lists.resource)), [SOURCE_ROW]).to_series()
    pairs = pl.DataFrame(
        {"source_row": source, "pattern": log.lists.owner, NAME: log.lists.resource}
    )
    requests = rows.drop("source_row").unique("pattern", keep="last").cast({"pattern": pl.Int32})
    return (
        pairs.drop_nulls().join(requests, on="pattern").select("source_row", "replayed", *ids, NAME)
    )


def _hashed(ids: pl.Series, ours: pl.Series) -> pl.Series:
    """As the log's are. pandas writes the id 7 as 7.0 in a column that has a missing value."""
    import duckdb

    text = viewed(ids, "text")
    frame = pl.DataFrame({"whole": text, "short": text.str.replace(r"^(-?\d+)\.0+$", "$1")})
    with duckdb.connect() as connection:
        hashes = connection.from_arrow(frame.to_arrow()).select("md5_number_lower(COLUMNS(*))").pl()
    whole, short = hashes.get_columns()
    return whole.zip_with(whole.is_in(ours.implode()).fill_null(False), short).alias(ours.name)


def _resources(names: pl.Series, scope: Scope) -> pl.Series:
    """Their indices, with null for what is no resource."""
    text, spellings = viewed(names, "text"), scope.spellings
    index = {x: spellings.index.get(spellings.find(x) or "") for x in text.drop_nulls().unique()}
    return text.replace_strict(index, default=None, return_dtype=pl.Int32)
