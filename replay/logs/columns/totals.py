"""Rows that add up others, and would be counted as if they did not."""

import shlex
from dataclasses import replace

from replay.logs.columns.numbers import click_sql, is_numeric, number_sql
from replay.logs.columns.roles import Roles, find, named_features
from replay.logs.database import literal, run
from replay.logs.findings import Findings
from replay.logs.formats.headers import TOTAL, TOTALS_FAULT
from replay.logs.names import key, keys
from replay.logs.sources.raw import Raw
from replay.utils.phrases import shown

_COUNTS = keys("n count count_star cnt freq frequency impressions rows users customers")
_HEADING = r"(?i)(grand |sub)?totals?:.*"
_WORD = r"(?i)\b(sub)?(total[es]?|totaal|sum|summe|somme|suma)\b|gesamt|итого|合計|合计|总计"


def with_totals_marked(raw: Raw) -> Raw:
    """Give the totals anywhere in a table of counts the fault that a reader gives a spreadsheet's
    last rows. This comes before the roles, since a total's cells would hide a column of dates."""
    options = raw.reading.options
    # What is wrong with these columns is said when they get their roles.
    quiet = replace(raw, reading=replace(raw.reading, findings=Findings()))
    action, click = find(quiet, "action", options.action), find(quiet, "click", options.click)
    if options.impressions is None or not (size := find(quiet, "impressions", options.impressions)):
        return raw
    amounts = {
        "impressions": number_sql(quiet, size),
        "clicks": number_sql(quiet, click) if click else "NULL::DOUBLE",
    }
    rows: set[int] = set()
    for column in raw.columns:
        if column.kind == "text" and not is_numeric(quiet, column):
            certain = TOTAL.pattern if column is action else _HEADING
            words = {"word": literal(_WORD), "certain": literal(certain), "label": column.text}
            found = run(raw.connection, "labelled_totals", view=raw.view, **words, **amounts)
            rows.update(row for (row,) in found)
    if not rows:
        return raw
    is_total = f"source_row IN (SELECT unnest({literal(sorted(rows))}))"
    fault = f"CASE WHEN {is_total} THEN {literal(TOTALS_FAULT)} ELSE fault END"
    raw.connection.execute(
        f"CREATE VIEW totals_marked AS SELECT * REPLACE ({fault} AS fault) FROM {raw.view}"
    )
    return replace(raw, view="totals_marked")


def warn_of_counts(raw: Raw, roles: Roles) -> None:
    """A table grouped by outcome whose rows would each be read as one impression."""
    if roles.impressions or roles.weight or not roles.click:
        return
    named = {key(name) for name in named_features(raw) or ()}
    for size in raw.among(_COUNTS - named):
        others = (column for column in raw.columns if column not in (roles.click, size))
        labels = [
            c.sql for c in others if c in (roles.action, roles.time) or not is_numeric(raw, c)
        ]
        [(several, paired)] = run(
            raw.connection,
            "outcome_pairs",
            group=", ".join(labels),
            flag=click_sql(raw, roles.click),
            impressions=number_sql(raw, size) if is_numeric(raw, size) else "NULL::DOUBLE",
            view=raw.view,
        )
        if several and paired:
            raw.reading.findings.add(
                "outcome_counts",
                f"The rows come in pairs, one clicked and one not. If {shown(size.name)} says how "
                "many impressions each stands for, pass "
                f"--impressions {shlex.quote(size.name)}. If not, name it in --features.",
            )
            return
