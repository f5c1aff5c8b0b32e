"""What became of the rows of a separate log of clicks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from replay.logs.database import run
from replay.logs.findings import DROPPED_BY_OUTCOME, could_matter
from replay.logs.sources.raw import Column, Raw
from replay.utils.phrases import counted, shown

# So many clicks may go astray in any log: this share, half a standard error, or a handful.
_ASTRAY, _HANDFUL = 0.02, 4


class Parsed(NamedTuple):
    """A column of the clicks, SQL that is NULL where it is invalid, and what to do then."""

    column: Column
    sql: str
    remedy: str


def report_clicks(
    clicks: Raw,
    verdicts: dict[str, tuple[int, ...]],
    parsed: Sequence[Parsed],
    timed: bool,
    of_more_traffic: bool,
) -> None:
    """``verdicts`` are from sql/join_clicks.sql, and the id comes first among the ``parsed``.
    ``of_more_traffic`` is whether clicks are to be expected that the log did not bring."""
    findings = clicks.reading.findings
    in_time, credited, *_ = verdicts.get("in time", (0, 0, 0))
    late, early, orphan, invalid = (
        verdicts.get(verdict, (0,))[0] for verdict in ("late", "early", "orphan", "invalid")
    )
    total = in_time + late + early + orphan
    findings.notes.append(
        f"{clicks.name} has {counted(total, 'click')}: {credited:,} credited, "
        f"{in_time - credited:,} duplicate, {late:,} late, {orphan:,} orphan (no such "
        f"impression) and {early:,} before their impression."
    )
    if invalid:
        _report_invalid(clicks, invalid, total, _problem(clicks, verdicts["invalid"][2], parsed))
    usual = max(_ASTRAY * total, math.sqrt(total) / 2, _HANDFUL)
    if orphan:
        first = verdicts["orphan"][2]
        allowed = math.inf if of_more_traffic or clicks.reading.options.drop_invalid else usual
        if question := _on_orphans(clicks, parsed[0].column, orphan, total, first, timed, allowed):
            findings.add("lost_clicks", question)
            return
    if early > usual and not clicks.reading.options.attribute:
        findings.add(
            "early_clicks",
            f"{early:,} of the {counted(total, 'click')} in {clicks.name} come before their "
            f"impression, as at {clicks.where(verdicts['early'][2])}, and were not credited. Write "
            "both files' times by one clock, each with its zone.",
        )
    elif orphan or early or late > total / 2:
        findings.add(
            "unmatched_clicks",
            f"Not credited from {clicks.name}: {orphan:,} orphan, {early:,} early and {late:,} "
            f"late of {counted(total, 'click')}. If that is more than you expect, check that both "
            "files cover the same period in the same time zone, and check --window.",
        )


def _on_orphans(
    clicks: Raw,
    id_column: Column,
    orphans: int,
    total: int,
    first: int,
    timed: bool,
    allowed: float,
) -> str | None:
    """The question that they raise, if any."""
    name = shown(id_column.name)
    if orphans == total:
        return (
            f"No click in {clicks.name} matches an impression on {name}, such as that at "
            f"{clicks.where(first)}. Check --join-on, and that both files spell ids alike."
        )
    [(misspelt, row, unexplained)] = run(clicks.connection, "lost_clicks", timed=timed)
    if could_matter(misspelt, total) and misspelt > _ASTRAY * orphans:
        return (
            f"{counted(misspelt, 'click')} in {clicks.name} would match an impression but for the "
            f"letter case or the zeros of {name}, as at {clicks.where(row)}. Spell ids alike in "
            "both files."
        )
    if unexplained > allowed:
        return (
            f"{orphans:,} of the {counted(total, 'click')} in {clicks.name} match no impression on "
            f"{name}, as at {clicks.where(first)}. If they belong to this log, mend their ids or "
            "export the missing impressions. If they come from other traffic, pass --drop-invalid."
        )
    return None


def _report_invalid(clicks: Raw, invalid: int, total: int, problem: str) -> None:
    findings = clicks.reading.findings
    if not clicks.reading.options.drop_invalid:
        message = f"{problem} Mend such rows ({invalid:,} in all)."
        findings.add("invalid_rows", message, "invalid_click")
        return
    findings.add("dropped_rows", f"Dropped {counted(invalid, 'row')} of clicks. {problem}")
    if could_matter(invalid, total):
        findings.add("dropped_by_outcome", DROPPED_BY_OUTCOME)


def _problem(clicks: Raw, row: int, parsed: Sequence[Parsed]) -> str:
    (fault,) = clicks.values(row, "fault")
    for column, sql, remedy in parsed:
        text, value = clicks.values(row, column.text, sql)
        if fault is None and value is None:
            fault = f"{shown(column.name)} is {'empty' if text is None else shown(text)}. {remedy}"
    return f"{clicks.where(row)}: {fault}"
