"""Signs that the order of a log's rows is not the order of its impressions."""

import shlex

import numpy as np
import polars as pl

from replay.logs.checks.events import Events
from replay.logs.columns.roles import Roles, period_columns
from replay.logs.database import run
from replay.logs.sources.raw import Column, Raw
from replay.utils.phrases import shown

_FEWEST_ROWS, _FEWEST_IN_GROUP = 100, 20
# Groups hardly overlap if their spans add up to less than this multiple of the rows.
_APART = 1.05
_MOST_DATES = 5_000
_PROBED_ROWS, _SAMPLED_ROWS = 400, 100_000
# Rows with the same time are sorted if neighbours differ under this share as often as by chance.
_SORTED, _FEWEST_CHANGES = 0.1, 50
# The mix of offers changes if this share of the impressions would have to move to even it out.
_UNEVEN = 0.05
# That must also be this many times what chance would move.
_BEYOND_CHANCE = 3
# Over this share of the impressions must be on dates with several resources.
_TOGETHER = 0.5


def check_grouping(events: Events, roles: Roles) -> bool:
    """Whether the rows come one resource after another, or one outcome after the other. That may
    be over the whole log, or among the rows with the same time."""
    raw = events.raw
    if events.rows < _FEWEST_ROWS or raw.reading.options.shuffle:
        return False
    for column, what in (("resource", "resource"), ("click", "outcome")):
        _, counts, firsts, lasts = np.array(run(raw.connection, "group_positions", column=column)).T
        spans = lasts - firsts + 1
        if np.count_nonzero(counts >= _FEWEST_IN_GROUP) > 1 and spans.sum() < _APART * events.rows:
            in_time = roles.time is not None or raw.reading.options.time is not None
            finding = "grouped_rows" if in_time else "saved_in_groups"
            raw.reading.findings.add(finding, _grouped(what, roles))
            return True
    if roles.time is None or roles.impressions or not (sorted_by := _sorts_ties(events)):
        return False
    raw.reading.findings.add(
        "saved_in_groups",
        f"Rows with the same {shown(roles.time.name)} are sorted by {sorted_by}. Limits, learners "
        "and the history would take that order for time. Pass --shuffle "
        f"--time {shlex.quote(roles.time.name)}, which deals them within each.",
    )
    return True


def _sorts_ties(events: Events) -> str | None:
    """What the rows with the same time are sorted by, as in an export by date and arm."""
    middle = max(events.rows - _PROBED_ROWS, 0) // 2
    probe = events.between(["time"], middle, middle + _PROBED_ROWS)["time"]
    if probe.n_unique() > len(probe) / _FEWEST_IN_GROUP:
        return None
    # One unit's rows may well lie together and be alike.
    unit = events.unit.column if events.unit else "position"
    rows, _ = events.sample(["time", "resource", "click", f"{unit} AS unit"], _SAMPLED_ROWS)
    compared = (pl.col("time").diff() == 0) & (pl.col("unit") != pl.col("unit").shift())
    for column, what in (("resource", "resource"), ("click", "outcome")):
        unlike = 1 - (pl.len().over("time", column) - 1) / (pl.len().over("time") - 1)
        changed = pl.col(column) != pl.col(column).shift()
        changes, expected = rows.select(
            changes=changed.filter(compared).sum(), expected=unlike.filter(compared).sum()
        ).row(0)
        if expected >= _FEWEST_CHANGES and changes < _SORTED * expected:
            return what
    return None


def _grouped(what: str, roles: Roles) -> str:
    if roles.time is None:
        return (
            f"The rows are grouped by {what}, so their order is not time. If they come from one "
            "trial, pass --shuffle. Resources that ran at different times cannot be compared."
        )
    return (
        f"By {shown(roles.time.name)} the rows come one {what} after another, so no verdict is "
        "given. If that is not the time of the impression, and all ran together, pass --shuffle. "
        "Resources that really ran at different times cannot be compared."
    )


def check_unused_dates(raw: Raw, roles: Roles, features: list[str]) -> None:
    """Rows that are dealt across days hide a change in the mix of offers, which only logged
    propensities would make up for. It needs ``valid``."""
    dealt = roles.time is None and (roles.impressions or raw.reading.options.shuffle)
    if not dealt or isinstance(roles.propensity, Column):
        return
    taken, periods = [column for _, column in roles.columns()], period_columns(raw)
    for column in raw.columns:
        # Estimated propensities allow for a feature.
        known = column in taken or (column.name in features and roles.propensity == "estimate")
        if known or not (column in periods or _holds_dates(raw, column)):
            continue
        [(count, together, moved, noise)] = run(raw.connection, "mix_by_date", date=column.sql)
        if (
            count <= _MOST_DATES
            and together > _TOGETHER
            and moved > max(_UNEVEN, _BEYOND_CHANCE * noise)
        ):
            raw.reading.findings.add(
                "ignored_time",
                f"The mix of offers changes with {shown(column.name)}, but the rows are dealt "
                "across its values. So a change in click rates would pass for a difference between "
                f"offers. Pass --time {shlex.quote(column.name)}.",
            )
            return


def _holds_dates(raw: Raw, column: Column) -> bool:
    if column.kind != "text":
        return column.kind in ("time", "date", "zoned")
    query = (
        f"SELECT avg((time_parts({column.text}).day <> '')::INTEGER) FROM (FROM valid LIMIT 100)"
    )
    return (raw.connection.execute(query).fetchall()[0][0] or 0) > 0.5
