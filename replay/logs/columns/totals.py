"""Rows of totals anywhere in a table of counts, where they would count impressions twice.

They get the fault that a reader gives a spreadsheet's last rows, and the row checks refuse both.
"""

from dataclasses import replace

from replay.logs.columns.numbers import is_numeric, number_sql
from replay.logs.columns.roles import find
from replay.logs.database import literal, run
from replay.logs.findings import Findings
from replay.logs.formats.headers import TOTAL, TOTALS_FAULT
from replay.logs.sources.raw import Raw

_HEADING = r"(?i)(grand |sub)?totals?:.*"
_WORD = r"(?i)\b(sub)?(total[es]?|totaal|sum|summe|somme|suma)\b|gesamt|итого|合計|合计|总计"


def with_totals_marked(raw: Raw) -> Raw:
    """This comes before the roles, since a total's cells would hide a column of dates."""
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
