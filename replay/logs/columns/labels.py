"""Which rows of a separate file of outcomes are clicks."""

import shlex
from typing import NamedTuple

from replay.logs.columns.numbers import click_sql, number_sql
from replay.logs.columns.roles import find
from replay.logs.names import key, keys
from replay.logs.sources.raw import Column, Raw
from replay.utils.phrases import listed, shown

_LABELS = keys(
    "target y outcome response responded converted conversion is_conversion bought purchased "
    "purchase success"
)
# A file with a row for this share of the impressions lists outcomes, and not only clicks. From the
# second share on, it might.
_LISTS_ALL, _MAY_LIST_ALL = 0.9, 0.25
_FEWEST_ROWS = 20


class Label(NamedTuple):
    """SQL that is 1 for a click and 0 for another row, and the column of labels that it reads."""

    sql: str = "1"
    column: Column | None = None


def label_of(log: Raw, clicks: Raw, taken: list[Column | None], reward: Column | None) -> Label:
    """``taken`` are the columns with other roles."""
    given, findings = log.reading.options.click, log.reading.findings
    if given is not None and given.lower() == "none" and not clicks.named(given):
        return Label()
    if (named := find(clicks, "click", given)) not in (None, reward) or given is not None:
        return Label(click_sql(clicks, named), named) if named and named is not reward else Label()
    share = clicks.rows / log.rows if clicks.rows >= _FEWEST_ROWS else 0.0
    free = [x for x in clicks.columns if x not in (*taken, reward) and not log.named(x.name)]
    flags = [column for column in free if _is_flag(clicks, column)]
    likely = [column for column in flags if key(column.name) in _LABELS]
    if len(likely := likely or (flags if share >= _LISTS_ALL else [])) == 1:
        findings.notes.append(f"In {clicks.name}, {shown(likely[0].name)} says what is a click.")
        return Label(click_sql(clicks, likely[0]), likely[0])
    if reward and share >= _MAY_LIST_ALL:
        return Label(f"coalesce({number_sql(clicks, reward)} <> 0, false)::INTEGER")
    if flags and (likely or share >= _MAY_LIST_ALL):
        names = [column.name for column in likely or flags]
        findings.add(
            "unclear_label",
            f"{clicks.name} has 0 and 1 in {listed(names)}. If that says which rows are clicks, "
            f"name it, as in --click {shlex.quote(names[0])}. If all are, pass --click none.",
        )
    elif share >= _LISTS_ALL and not log.reading.options.attribute:
        findings.add(
            "unclear_label",
            f"{clicks.name} has about a row for each impression, and no column of 0 and 1. Keep "
            "only its clicks, or name its amounts with --reward. If all are clicks, pass --click "
            "none.",
        )
    elif flags:
        findings.notes.append(
            f"Each row of {clicks.name} counts as a click. If {shown(flags[0].name)} says which "
            "are, name it with --click."
        )
    return Label()


def _is_flag(clicks: Raw, column: Column) -> bool:
    """Whether it has both 0 and 1, in any spelling, and nothing else but empty cells."""
    if column.kind not in ("text", "integer", "float", "flag"):
        return False
    flag = click_sql(clicks, column)
    query = (
        f"SELECT bool_and(coalesce({flag} IN (0, 1), false)) AND count(DISTINCT {flag}) = 2 "
        f"FROM {clicks.view} WHERE {column.text} IS NOT NULL"
    )
    return bool(clicks.connection.execute(query).fetchall()[0][0])
