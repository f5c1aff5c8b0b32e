"""Signs that a log whose every row is valid does not mean what it says."""

import re
import shlex

from replay.logs.checks.rows import Group, ValidRows
from replay.logs.columns.roles import IMPRESSION_ID, Roles, repeated_ids
from replay.logs.database import literal
from replay.logs.findings import could_matter
from replay.logs.names import keys, lookalikes, loose
from replay.logs.sources.raw import Column, Raw
from replay.utils.phrases import counted, listed, shown

# A stray name stands for under the first share of the traffic. All strays have under the second
# share of the rows.
_STRAY_COVERAGE, _STRAY_ROWS = 0.005, 0.002
# Names are one resource if together they stand for the traffic once, within this share.
_ONCE = 0.2
# Times start again each day if the days' spans add up to this multiple of the whole span.
_OVERLAPPING = 1.5
_EXPONENT = re.compile(r"\d(\.\d+)?[eE]\+\d\d")


def without_strays(raw: Raw, roles: Roles, valid: ValidRows) -> ValidRows:
    """Take out of ``valid`` the few rows of names that their propensities show to be slips.
    Everything must have been eligible throughout."""
    coverage = _coverage(roles, valid)
    strays = [x for x in valid.groups if coverage.get(x.resource, 1) < _STRAY_COVERAGE]
    strays = [x for x in strays if x.impressions <= _STRAY_ROWS * valid.impressions]
    if not 0 < sum(each.impressions for each in strays) <= _STRAY_ROWS * valid.impressions:
        return valid
    names = sorted(each.resource for each in strays)
    raw.connection.execute(
        "CREATE OR REPLACE VIEW valid AS FROM checked "
        f"WHERE problems = 0 AND NOT list_contains({literal(names)}, resource)"
    )
    raw.reading.findings.add(
        "stray_resource",
        f"Left out {counted(sum(each.rows for each in strays), 'row')} with {listed(names)}, as at "
        f"{raw.where(min(each.first_row for each in strays))}. By the propensities a real resource "
        "would be shown hundreds of times as often. Correct a mistyped name, or give the dates of "
        "a resource that ran briefly with --schedule FILE.",
    )
    return ValidRows([each for each in valid.groups if each not in strays])


def ask_about_spellings(raw: Raw, roles: Roles, action: Column, valid: ValidRows) -> None:
    """One resource under several names. Everything must have been eligible throughout."""
    coverage = {} if roles.propensity == "uniform" else _coverage(roles, valid)
    spellings: dict[str, list[Group]] = {}
    for each in sorted(valid.groups, key=lambda x: (-x.rows, x.resource)) if coverage else ():
        spellings.setdefault(loose(each.resource), []).append(each)
    split = [
        [each.resource for each in twins]
        for twins in spellings.values()
        if len(twins) > 1 and abs(sum(coverage.get(x.resource, 0) for x in twins) - 1) < _ONCE
    ]
    if split:
        raw.reading.findings.add(
            "split_resource",
            f"By their propensities, {listed(split[0])} in {shown(action.name)} are one resource. "
            "Spell it alike. If they took turns, give their dates with --schedule FILE.",
        )


def _coverage(roles: Roles, valid: ValidRows) -> dict[str, float]:
    """The share of the traffic that each resource's rows stand for, if propensities are given."""
    if roles.propensity in (None, "estimate"):
        return {}
    constant = 1 / len(valid.groups) if roles.propensity == "uniform" else roles.propensity
    traffic = sum(each.arrivals for each in valid.groups)
    traffic *= constant if isinstance(constant, float) else 1
    return {each.resource: each.exposure / traffic for each in valid.groups if each.impressions}


def warn_of_names(raw: Raw, action: Column, resources: tuple[str, ...]) -> None:
    """One resource under two names, or two under one."""
    findings = raw.reading.findings
    asked = any(each.code == "similar_resources" for each in findings.questions)
    if (twins := lookalikes(resources)) and not asked:
        findings.add(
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
        findings.add(
            "rounded_ids",
            f"{shown(action.name)} holds ids that look rounded, such as {shown(rounded[0])}, so "
            "different resources may have become one. Export that column as text.",
        )


def warn_of_repeats(raw: Raw, roles: Roles, clicks: int) -> None:
    """Rows that share an impression's id, and are no exact copies. It needs ``valid``."""
    if roles.page is None and raw.reading.options.page is not None:
        return  # each slot is to be judged alone
    for column in raw.among(IMPRESSION_ID):
        repeats, row, sampled = repeated_ids(raw, column, "valid")
        if repeats and column is not roles.page:
            about = "about " if sampled else ""
            raw.reading.findings.add(
                "repeated_impressions" if could_matter(repeats, clicks) else "few_repeats",
                f"{raw.where(row)} has the {shown(column.name)} of an earlier row, with other "
                f"values. Such repeats ({about}{counted(repeats, 'row')}) count as "
                "impressions of their own. Keep one row for each impression. If they were shown "
                f"together, pass --page {shlex.quote(column.name)}.",
            )


def warn_of_times_of_day(raw: Raw, time: Column, clock_sql: str) -> None:
    """Plain numbers that start again on each date, such as 1405 for five past two."""
    for day in raw.among(keys("date event_date")):
        spans = f"SELECT min(t) AS low, max(t) AS high FROM (SELECT {day.sql} AS day, "
        spans += f"{clock_sql} AS t FROM {raw.view}) GROUP BY day"
        query = f"SELECT sum(high - low) > {_OVERLAPPING} * (max(high) - min(low)) FROM ({spans})"
        if day is not time and raw.connection.execute(query).fetchall()[0][0]:
            raw.reading.findings.add(
                "time_of_day",
                f"Rows are sorted by {shown(time.name)}, whose numbers start again with each "
                f"{shown(day.name)}. Write it as 14:05, or pass --time {shlex.quote(day.name)}.",
            )
