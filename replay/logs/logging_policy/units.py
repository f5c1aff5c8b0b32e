"""The unit: what the resource was drawn for. Rows of one unit are not independent.

It is named with ``--unit``, or found where the resource stays the same far more often than the
propensities say: for a column's value, for a period, or for both. Otherwise it is the user.
"""

import math
import re
import shlex
from dataclasses import dataclass

import numpy as np
import polars as pl

from replay.logs.calendars import microseconds
from replay.logs.columns.people import COMMONEST, placeholders
from replay.logs.columns.roles import ID_NAME, IMPRESSION_ID, Roles, names
from replay.logs.database import literal, statement
from replay.logs.logging_policy.eligibility import Eligibility, propensity_sql
from replay.logs.logging_policy.stickiness import Draws, Period, crossed
from replay.logs.names import key, suggestion
from replay.logs.sources.raw import Column, Raw
from replay.utils.phrases import listed, shown

_SAMPLED_ROWS, _SAMPLED_CELLS = 60_000, 2_000_000
# A row of counts enters the sample up to this many times.
_COUNTED_TIMES = 4
# Estimated propensities may really lean on a feature, so that must keep the resource more strictly.
_KEEPS, _FEATURE_KEEPS, _WORTH_A_LOOK = 0.8, 0.95, 0.5
# With fewer values for each resource, a column could as well describe the resources.
_ENOUGH_VALUES = 10
# An id that does not keep its resource may still name users, if it has so many values.
_FEWEST_USERS = 200
_PLACE = re.compile(
    r"(?i)store|shop|branch|region|city|market|geo|zip|post.?code|school|site|cluster|team|account|"
    r"household|company|tenant|seller|user|customer|visitor|member|session|device.?id|cookie|week|day"
)
_OF_THE_OFFER = re.compile(
    r"(?i)creative|variant|banner|template|subject|headline|title|copy|item|product|sku|article|"
    r"campaign|offer|coupon|price|discount|landing|(^|[\W_])ad(set|group)?([\W_]|id|$)"
)


@dataclass(frozen=True)
class Unit:
    """The rows that share the ``column``'s value and the ``period``, as far as those are given.
    With neither, a run of one resource. ``kept`` is whether the resource was drawn once for it,
    and ``unnamed`` are values that stand for nobody."""

    column: Column | None = None
    period: Period | None = None
    kept: bool = False
    unnamed: tuple[str, ...] = ()

    @property
    def is_run(self) -> bool:
        return self.column is None and self.period is None

    @property
    def name(self) -> str:
        """As ``--unit`` takes it, but for runs."""
        parts = [self.column.name] if self.column else []
        parts += [_spelled(self.period.length)] if self.period else []
        return ",".join(parts) or "run of one resource"

    def rows(self, rows: str) -> str:
        """SQL for these rows, with all that ``key`` reads."""
        return f"({statement('number_runs', rows=rows)})" if self.is_run else rows

    @property
    def key(self) -> str:
        """SQL for text that the rows of one unit share. It is NULL for a row by itself."""
        parts = ["run"] if self.is_run else []
        if self.period:
            start, length = literal(self.period.start), literal(self.period.length)
            parts.append(f"floor((time - {start}) / {length})::BIGINT")
        if self.column:
            text = self.column.text
            for value in self.unnamed:
                text = f"nullif({text}, {literal(value)})"
            parts.append(text)
        return " || ".join(f"'=' || {part}" for part in parts)


def unit_of(raw: Raw, roles: Roles, eligibility: Eligibility, dated: bool) -> Unit | None:
    """None where each row, or each page, stands alone. It needs ``valid``."""
    given = raw.reading.options.unit
    if given is not None and str(given).lower() == "row" and not raw.named(str(given)):
        return None
    if given is not None:
        return _named(raw, roles, eligibility, dated, given)
    sample = _Sample(raw, roles, eligibility, _candidates(raw, roles, dated))
    unit = _found(sample, roles, dated)
    if unit is None and roles.user is None and raw.reading.options.user is None:
        _note_returning_ids(sample)
    if unit is None:
        return Unit(roles.user) if roles.user else None
    if unit.column is not roles.user or not roles.user or unit.period:
        raw.reading.findings.add(
            "found_unit",
            f"The resource stays the same for each {_in_words(unit)}, so it counts as drawn once "
            "for each. If every row was drawn anew, pass --unit row.",
        )
    return unit


class _Sample:
    """Some of the valid rows, as ``draws`` with their values in the ``columns``."""

    def __init__(self, raw: Raw, roles: Roles, eligibility: Eligibility, columns: list[Column]):
        self.raw, self.columns, self.resources = raw, columns, len(eligibility.resources)
        self.every = math.ceil(raw.rows / min(_SAMPLED_ROWS, _SAMPLED_CELLS // (len(columns) + 1)))
        values = "".join(f", {column.sql}" for column in columns)
        rows = raw.connection.sql(
            f"SELECT source_row, resource, time, impressions, "
            f"{propensity_sql(roles, eligibility)} AS chance {values} FROM {eligibility.rows} "
            f"WHERE hash(source_row) % {self.every} = 0 ORDER BY source_row"
        ).pl()
        times = rows["impressions"].clip(0, _COUNTED_TIMES).cast(int).to_numpy()
        order = np.random.default_rng(0).permutation(np.arange(len(rows)).repeat(times))
        self._rows = rows[order[rows["time"].to_numpy()[order].argsort(kind="stable")]]
        resource = self._rows["resource"].rank("dense").to_numpy()
        chance = self._rows["chance"].fill_null(0.0).to_numpy()
        if not isinstance(roles.propensity, Column):
            shares = np.bincount(resource) / max(len(resource), 1)
            chance = np.maximum(chance, shares @ shares)
        self.draws = Draws(resource, chance, self._rows["time"].to_numpy())
        self.everyone = np.zeros(len(resource), np.int64)

    def values(self, column: Column) -> pl.Series:
        return self._rows[column.sql]

    def unnamed(self, column: Column) -> list[str]:
        ids = self.values(column).drop_nulls().alias("id")
        counts = (
            ids.value_counts().top_k(COMMONEST, by=["count", "id"]).sort("count", descending=True)
        )
        return placeholders([(str(text), count) for text, count in counts.rows()], len(ids))

    def group(self, column: Column | None) -> np.ndarray:
        if column is None:
            return self.everyone
        values = self.values(column)
        group = values.rank("dense").fill_null(0).to_numpy().astype(np.int64) - 1
        nobody = values.cast(pl.String).is_in([*self.unnamed(column), ""]).fill_null(False)
        return np.where(nobody.to_numpy(), -1, group)

    def size(self, unit: Unit) -> int:
        """How many such units it has."""
        if unit.is_run:
            return int(np.count_nonzero(np.diff(self.draws.resource.astype(int)))) + 1
        return len(np.unique(self.groups_of(unit)))

    def has_several_of_each(self, unit: Unit) -> bool:
        """Whether most resources have several. A flag that only the treated have has not."""
        pairs = pl.DataFrame({"group": self.groups_of(unit), "resource": self.draws.resource})
        counts = pairs.unique()["resource"].unique_counts().to_numpy()
        return bool(2 * np.count_nonzero(counts > 1) > self.resources)

    def groups_of(self, unit: Unit) -> np.ndarray:
        group = self.group(unit.column)
        return crossed(group, unit.period.of(self.draws.time)) if unit.period else group


def _candidates(raw: Raw, roles: Roles, dated: bool) -> list[Column]:
    allowed = (roles.user, None if dated else roles.time)
    taken = [column for _, column in roles.columns() if column not in allowed]
    return [
        column
        for column in raw.columns
        if column in allowed
        or (
            column not in taken
            and key(column.name) not in IMPRESSION_ID
            and not _OF_THE_OFFER.search(column.name)
            and (column.kind in ("text", "integer", "date") or ID_NAME.search(column.name))
            and column.kind != "list"
        )
    ]


def _found(sample: _Sample, roles: Roles, dated: bool) -> Unit | None:
    """The coarsest that keeps its resource."""
    draws, options = sample.draws, sample.raw.reading.options
    if len(draws.resource) < 2 or sample.resources < 2:
        return None
    sticky = [
        column
        for column in sample.columns
        if sample.values(column).n_unique() > 1
        and draws.kept_in_turn(sample.group(column)) >= _WORTH_A_LOOK
    ]
    by_value = [unit for column in sticky if (unit := _by_value(sample, roles, column))]
    best = min(by_value, key=lambda x: (sample.size(x), x.column is not roles.user), default=None)
    in_order = roles.time is not None or not (options.shuffle or roles.impressions)
    in_runs = draws.kept_in_turn(sample.everyone) if in_order else 0.0
    for column in ([None] if in_runs >= _WORTH_A_LOOK else [] if best else sticky) * dated:
        unit = Unit(column, draws.period_within(sample.group(column)), kept=True)
        enough = unit.period and sample.size(unit) > sample.resources
        enough = enough and (column is None or sample.has_several_of_each(unit))
        if enough and (best is None or 2 * sample.size(unit) < sample.size(best)):
            return unit
    if best is None and in_runs >= _KEEPS and sample.size(Unit()) > sample.resources + 1:
        best = Unit()
    if best is None or _is_clear(sample, roles, best):
        return best
    _ask_about(sample, best)
    return best


def _by_value(sample: _Sample, roles: Roles, column: Column) -> Unit | None:
    unit = Unit(column, kept=True, unnamed=tuple(sample.unnamed(column)))
    group, draws = sample.group(column), sample.draws
    named = column is roles.user or bool(ID_NAME.search(column.name) or _PLACE.search(column.name))
    least = _KEEPS if named or roles.propensity != "estimate" else _FEATURE_KEEPS
    if sample.size(unit) <= sample.resources or draws.kept_within(group) < least:
        return None
    if column is roles.user:
        return unit
    if not sample.has_several_of_each(unit):
        return None
    numbers = sample.values(column).cast(pl.Float64, strict=False)
    if named or column is roles.time or numbers.null_count() > len(numbers) / 2:
        return unit
    # A rule such as "mail the young" gives neighbouring numbers the same resource. A draw does not.
    _, first = np.unique(numbers.to_numpy(), return_index=True)
    changes = np.count_nonzero(np.diff(draws.resource[first].astype(int)))
    drawn = changes > (1 - draws.chance[first]).sum() / 2
    enough = sample.size(unit) >= _ENOUGH_VALUES * sample.resources
    return unit if drawn and enough and not roles.impressions else None


def _is_clear(sample: _Sample, roles: Roles, unit: Unit) -> bool:
    if sample.size(unit) >= _ENOUGH_VALUES * sample.resources:
        return True
    if unit.column is None:
        return roles.time is not None
    return unit.column in (roles.user, roles.time) or bool(_PLACE.search(unit.column.name))


def _ask_about(sample: _Sample, unit: Unit) -> None:
    if unit.column is None:
        question = (
            "the rows come in a few long runs of one resource. If they were only saved so, pass "
            "--shuffle. If the resource was switched from time to time, name that with --time."
        )
    else:
        question = (
            f"each {shown(unit.column.name)} keeps one resource. If the resource was drawn once "
            f"for each, pass --unit {shlex.quote(unit.column.name)}. If that column describes "
            "the resource, pass --unit row and leave it out of --features."
        )
    sample.raw.reading.findings.add("unclear_unit", f"{sample.raw.name}: {question}")


def _note_returning_ids(sample: _Sample) -> None:
    ids = [column for column in sample.columns if ID_NAME.search(column.name)]
    rows = len(sample.everyone)
    if many := [x.name for x in ids if _FEWEST_USERS <= sample.values(x).n_unique() <= rows / 2]:
        sample.raw.reading.findings.notes.append(
            f"Values of {listed(many)} repeat. If such a column names users, pass it as --user, "
            "or fatigue is not tested for."
        )


def _named(
    raw: Raw, roles: Roles, eligibility: Eligibility, dated: bool, given: object
) -> Unit | None:
    """A column, a duration, or both with a comma between them."""
    text = str(given)
    column, length = next(iter(raw.named(text)), None), None
    if column is None and (length := microseconds(given)) is None and "," in text:
        name, _, duration = text.rpartition(",")
        column, length = next(iter(raw.named(name)), None), microseconds(duration)
        column, length = (column, length) if column and length else (None, None)
    if not (column or length):
        raw.reading.findings.add(
            "missing_column",
            f"--unit {shown(text)} is not a column of {raw.name}, a duration such as 30m, or row."
            f"{suggestion(text, [*names(raw), 'row'])}",
        )
        return None
    if length and not dated:
        message = f"--unit {text} needs a time column with dates. Name it with --time."
        raw.reading.findings.add("missing_column", message)
        return None
    sample = _Sample(raw, roles, eligibility, [column] if column else [])
    if not len(sample.everyone):
        return Unit(column, Period(length, 0.0) if length else None)
    period = sample.draws.aligned(length, sample.group(column)) if length else None
    kept = sample.draws.kept_within(sample.groups_of(Unit(column, period))) >= _KEEPS
    return Unit(column, period, kept, tuple(sample.unnamed(column)) if column else ())


def _in_words(unit: Unit) -> str:
    if unit.is_run:
        return "of some stretches of rows"
    column = shown(unit.column.name) if unit.column else None
    period = f"period of {_spelled(unit.period.length)}" if unit.period else None
    return " and ".join(filter(None, [column, period]))


def _spelled(length: float) -> str:
    seconds = length / 1e6
    sizes = (("d", 86_400), ("h", 3_600), ("m", 60))
    whole = (f"{seconds / size:g}{name}" for name, size in sizes if seconds % size == 0)
    return next(whole, f"{seconds:g}s")
