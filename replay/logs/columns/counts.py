"""Tables of counts: what their click column means, and rows that add up the others."""

import re
import shlex

from replay.logs.columns.numbers import click_sql, is_numeric, number_sql
from replay.logs.columns.roles import Roles
from replay.logs.database import identifier, run
from replay.logs.names import key
from replay.logs.sources.raw import Raw
from replay.utils.phrases import shown

_FLAG_NAME = re.compile(r"(is|has|did).*|.*(ed|flag)")


def counted_clicks(raw: Raw, roles: Roles) -> str:
    """SQL for each row's clicks. In a table grouped by outcome, a 1 stands for all of the row's
    impressions."""
    assert roles.click and roles.impressions
    name, size = roles.click.name, roles.impressions.name
    count, impressions = number_sql(raw, roles.click), number_sql(raw, roles.impressions)
    flag = click_sql(raw, roles.click)
    if run(raw.connection, "not_binary", value=flag, view=raw.view):
        return count
    amounts = (roles.click, roles.impressions, roles.reward, *roles.outcomes.values())
    others = [column for column in raw.columns if column not in amounts]
    # A column of numbers may describe the group, or be one of its totals.
    labels = [c for c in others if c in (roles.action, roles.time) or not is_numeric(raw, c)]
    parts = {"flag": flag, "impressions": impressions, "view": raw.view}
    shapes = [
        run(raw.connection, "outcome_pairs", group=", ".join(["1", *(c.sql for c in by)]), **parts)
        for by in (others, labels)
    ]
    matters, paired = (any(shape[0][side] for shape in shapes) for side in (0, 1))
    in_words = roles.click.kind == "flag" or not is_numeric(raw, roles.click)
    if not matters:
        return flag
    if key(name).endswith("count"):
        return count
    if in_words or (paired and not key(name).endswith("s")):
        raw.reading.findings.notes.append(
            f"The table is grouped by outcome: where {shown(name)} is true or 1, all of the row's "
            f"{shown(size)} were clicked. If it counts the clicks, call it click_count."
        )
        return f"{flag} * {impressions}"
    if paired or _FLAG_NAME.fullmatch(key(name)):
        column = identifier(name)
        query = f"SELECT * REPLACE ({column} * {identifier(size)} AS {column}) FROM log"
        raw.reading.findings.add(
            "outcome_counts",
            f"{shown(name)} is only ever 0 or 1. If a 1 means that all of the row's {shown(size)} "
            f"were clicked, pass --query {shlex.quote(query)}. If it is one click among them, call "
            "the column click_count.",
        )
    return count


def check_totals(raw: Raw) -> None:
    """Totals under an unusual name would count every impression twice. It needs ``valid``."""
    for row, name in run(raw.connection, "total_row"):
        raw.reading.findings.add(
            "total_row",
            f"{raw.where(row)}: {shown(name)} has just the impressions and clicks of all the other "
            "rows together. If it is a row of totals, remove it, or every figure is doubled.",
        )
