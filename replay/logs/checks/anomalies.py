"""Signs that a log whose every row is valid does not mean what it says."""

import math
import re
import shlex

from replay.logs.columns.features import ID_NAME
from replay.logs.columns.roles import IMPRESSION_ID, Roles, repeated_ids
from replay.logs.database import run
from replay.logs.names import keys, lookalikes
from replay.logs.sources.raw import Column, Raw
from replay.utils.phrases import counted, listed, shown

_SAMPLED_ROWS = 200_000
# A column with fewer values is a segment, unless its name says that it is an id.
_FEWEST_IDS, _FEWEST_NAMED_IDS = 50, 10
_STICKS = 0.9
# An id that does not keep its resource may still name users, if it has so many values.
_FEWEST_USERS = 200
_EXPONENT = re.compile(r"\d(\.\d+)?[eE]\+\d\d")


def warn_of_names(raw: Raw, action: Column, resources: tuple[str, ...]) -> None:
    """One resource under two names, or two under one."""
    findings = raw.reading.findings
    if twins := lookalikes(resources):
        findings.warn(
            "similar_resources",
            f"These count as different resources: {listed(twins)}. "
            "If some are the same, spell them alike.",
        )
    rounded = [
        name
        for name in resources
        if _EXPONENT.fullmatch(name) or (action.kind == "float" and abs(float(name)) >= 2**53)
    ]
    if rounded:
        findings.warn(
            "rounded_ids",
            f"{shown(action.name)} holds ids that look rounded, such as {shown(rounded[0])}, so "
            "different resources may have become one. Export that column as text.",
        )


def warn_of_repeats(raw: Raw, roles: Roles) -> None:
    """Impressions logged twice, as by exports that overlap. It needs ``valid``."""
    for column in raw.among(IMPRESSION_ID):
        repeats, row, sampled = repeated_ids(raw, column, "valid")
        if repeats and column is not roles.page:
            raw.reading.findings.warn(
                "repeated_impressions",
                f"{raw.where(row)} has the {shown(column.name)} of an earlier row. Such repeats "
                f"({'about ' * sampled}{counted(repeats, 'row')}) count as impressions "
                "of their own. If they were logged twice, remove them. If they were shown "
                f"together, pass --page {shlex.quote(column.name)}.",
            )


def warn_of_users(raw: Raw, roles: Roles, rows: int) -> None:
    """A column like an id, whose rows keep getting the same resource. It needs ``valid``."""
    taken = [column for _, column in roles.columns()]
    columns = [c for c in raw.columns if c not in taken and c.kind in ("text", "integer", "float")]
    if raw.reading.options.user is not None or roles.user or roles.impressions:
        return
    if not (columns := _possible_ids(raw, columns)):
        return
    sample = f"(FROM valid LIMIT {min(_SAMPLED_ROWS, 8_000_000 // len(columns))})"
    counts = ", ".join(f"approx_count_distinct({column.sql})" for column in columns)
    [distinct] = raw.connection.execute(f"SELECT {counts} FROM {sample}").fetchall()
    if max(distinct) < min(_FEWEST_NAMED_IDS, _FEWEST_IDS):
        return
    sizes = f"(SELECT count(*) AS n FROM {sample} GROUP BY resource)"
    query = f"SELECT sum(n ^ 2) / sum(n) ^ 2 FROM {sizes}"
    [(by_luck,)] = raw.connection.execute(query).fetchall()
    returning = []
    for column, count in zip(columns, distinct, strict=True):
        named = ID_NAME.search(column.name)
        if count < (_FEWEST_NAMED_IDS if named else _FEWEST_IDS):
            continue
        every = math.ceil(rows / _SAMPLED_ROWS) if count > 1_000 else 1
        [(repeats, same, logged)] = run(raw.connection, "sticky_ids", id=column.sql, every=every)
        expected = logged if isinstance(roles.propensity, Column) and repeats else by_luck
        if (
            repeats * every >= max(20, rows / 20)
            and same - expected >= _STICKS * (1 - expected) > 0.05
        ):
            raw.reading.findings.warn(
                "repeated_users",
                f"Rows with the same {shown(column.name)} show the same resource {same:.0%} of the "
                f"time, against {expected:.0%} by chance. If that column names users, rows are not "
                "independent and the intervals are too narrow: pass --user "
                f"{shlex.quote(column.name)}. If not, pass --user none.",
            )
            return
        if named and count >= _FEWEST_USERS and repeats * every >= rows / 2:
            returning.append(column.name)
    if returning:
        raw.reading.findings.notes.append(
            f"Values of {listed(returning)} repeat. If such a column names users, pass it as "
            "--user, or fatigue is not tested for and the intervals may be too narrow."
        )


def _possible_ids(raw: Raw, columns: list[Column]) -> list[Column]:
    """Those that are not mostly numbers with decimals."""
    if not columns:
        return []
    shares = ", ".join(
        f"avg(regexp_full_match({column.text}, '-?\\d*[.,]\\d+')::INTEGER)" for column in columns
    )
    [decimals] = raw.connection.execute(f"SELECT {shares} FROM (FROM valid LIMIT 1000)").fetchall()
    return [column for column, share in zip(columns, decimals, strict=True) if (share or 0) < 0.5]


def warn_of_times_of_day(raw: Raw, time: Column, clock_sql: str) -> None:
    """Plain numbers that start again on each date, such as 1405 for five past two."""
    for day in raw.among(keys("date event_date")):
        spans = f"SELECT min(t) AS low, max(t) AS high FROM (SELECT {day.sql} AS day, "
        spans += f"{clock_sql} AS t FROM {raw.view}) GROUP BY day"
        query = f"SELECT sum(high - low) > 1.5 * (max(high) - min(low)) FROM ({spans})"
        if day is not time and raw.connection.execute(query).fetchall()[0][0]:
            raw.reading.findings.warn(
                "time_of_day",
                f"Rows are sorted by {shown(time.name)}, whose numbers start again with each "
                f"{shown(day.name)}. Write it as 14:05, or pass --time {shlex.quote(day.name)}.",
            )
