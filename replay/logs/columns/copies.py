"""Rows and clicks that were logged twice, as by a retry, a join or exports that overlap.

Two rows can be alike by chance. An id proves that they are one, and so does a fine time where rows
that share it hardly ever differ in what was drawn or in what came of it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from replay.logs.columns.clock import Clock
from replay.logs.columns.numbers import click_sql, number_sql
from replay.logs.columns.resolution import SECOND, resolution
from replay.logs.columns.roles import IMPRESSION_ID, ROW_IDS, UNNAMED_COLUMN, Roles
from replay.logs.database import run
from replay.logs.findings import could_matter
from replay.logs.names import keys
from replay.logs.sources.raw import Column, Raw
from replay.utils.phrases import counted, shown

_OWN_IDS = IMPRESSION_ID | keys("decision_id event_id row_id")
_CLICK_IDS = keys("click_id conversion_id order_id purchase_id transaction_id event_id id")
_SAMPLED_ROWS = 200_000
# Copies are beyond chance if there are this many times as many as the unlike rows would explain.
_BEYOND_CHANCE = 20
# Rows repeat by nature if this share of the copies is of rows that come more than so many times,
# or if there are so many unlike rows for each different one.
_MOST_CROWDED, _MOST_COPIES, _MOST_UNLIKE = 0.2, 5, 0.2
_FEWEST_COPIES, _FEWEST_DOUBLED = 10, 30


class _Copies(NamedTuple):
    """What sql/count_copies.sql counts."""

    clicked: int
    unclicked: int
    unlike: int
    rows: int
    clicks: int
    odd: int
    crowded: int

    @property
    def beyond_chance(self) -> bool:
        """At worst a user keeps their resource, and two rows differ only if one is clicked."""
        crowded = self.crowded > _MOST_CROWDED * (self.clicked + self.unclicked)
        if crowded or self.unlike > _MOST_UNLIKE * self.rows:
            return False
        odds = (self.clicks + 0.5) / (self.rows - self.clicks + 0.5)
        least = _BEYOND_CHANCE * (self.unlike + 1) / 2
        return self.clicked > max(least * odds, 2) or self.unclicked > max(least / odds, 2)

    @property
    def stand_alone(self) -> bool:
        """Whether there are many, and next to no unlike rows beside them."""
        return self.beyond_chance and self.clicked >= _FEWEST_COPIES * max(self.unlike, 1)

    @property
    def all_doubled(self) -> bool:
        return self.rows >= _FEWEST_DOUBLED and not self.odd


def without_copied_rows(raw: Raw, roles: Roles, clock: Clock) -> Raw:
    """The log with each row once, where its copies can be proved."""
    options = raw.reading.options
    joined_on = raw.named(options.join_on or "") if not options.attribute else []
    own_ids = [*joined_on, *raw.among(_OWN_IDS if options.clicks is None else ROW_IDS)]
    step = resolution(raw, clock) if clock.dated else math.inf
    fine_time = [roles.time] if roles.time and step <= SECOND else []
    key = next(iter([*own_ids, *fine_time, *raw.among(ROW_IDS)]), None)
    copies = _count(raw, roles, key)
    if not copies.clicked + copies.unclicked:
        return raw
    if key in own_ids:
        proved = True
    elif key in fine_time:
        proved = copies.beyond_chance or copies.all_doubled or (step < SECOND and not copies.unlike)
    else:
        proved = copies.stand_alone or copies.all_doubled
    if key is not None and proved:
        return _without_copies(raw, key, "copied_rows")
    if proved:
        raw.reading.findings.add(
            "repeated_impressions",
            f"Many rows of {raw.name} are exact copies of others, far beyond chance, and no id or "
            "fine time tells whether they are one impression. Export the log with a column "
            "impression_id, and copies then count once.",
        )
    return raw


def without_copied_clicks(
    clicks: Raw, joined_on: Column, amount: Column, time: Column | None, step: float
) -> Raw:
    """A log of amounts with each once. ``step`` is the resolution of its ``time``."""
    own_ids = [column for column in clicks.among(_CLICK_IDS) if column is not joined_on]
    fine_time = [time] if time and step <= SECOND else []
    if key := next(iter([*own_ids, *fine_time]), None):
        clicks = _without_copies(clicks, key, "copied_clicks")
    if key is None or own_ids:
        alike = [joined_on, amount, *own_ids[:1]] if own_ids else _named(clicks)
        _report_repeated_amounts(clicks, amount, alike)
    return clicks


def _count(raw: Raw, roles: Roles, key: Column | None) -> _Copies:
    later = (roles.action, roles.propensity, roles.click, roles.reward, *roles.outcomes.values())
    context = _sql([column for column in _named(raw) if column not in later])
    outcome = "0"
    if roles.reward or roles.impressions:
        amount = roles.reward or roles.click
        outcome = number_sql(raw, amount) if amount else outcome
    elif roles.click:
        outcome = click_sql(raw, roles.click)
    [counts] = run(
        raw.connection,
        "count_copies",
        view=raw.view,
        context=context,
        drawn=_sql([column for column in later if isinstance(column, Column)]),
        outcome=outcome,
        key=key.sql if key else f"hash({context})",
        every=math.ceil(raw.rows / _SAMPLED_ROWS),
        most=_MOST_COPIES,
    )
    return _Copies(*counts)


def _without_copies(raw: Raw, key: Column, finding: str) -> Raw:
    columns = _sql(_named(raw))
    [(count, row)] = run(
        raw.connection, "drop_copies", view=raw.view, key=key.text, columns=columns
    )
    if not count:
        return raw
    raw.reading.findings.add(
        finding,
        f"{raw.where(row)} is an exact copy of an earlier row, down to its {shown(key.name)}. Such "
        f"copies ({counted(count, 'row')}) were left out.",
    )
    return replace(raw, view=f"{raw.view}_once")


def _report_repeated_amounts(clicks: Raw, amount: Column, alike: Sequence[Column]) -> None:
    paid = f"(FROM {clicks.view} WHERE {number_sql(clicks, amount)} <> 0)"
    [(repeats, row)] = run(
        clicks.connection, "repeated_ids", id=f"hash({_sql(alike)})", view=paid, every=1
    )
    if could_matter(repeats, clicks.rows):
        clicks.reading.findings.add(
            "repeated_clicks",
            f"{clicks.where(row)} repeats an earlier row's {shown(amount.name)} for the same "
            f"impression. Such repeats ({counted(repeats, 'row')}) were all paid. If they were "
            "sent twice, remove them. If not, give each row a click_id of its own.",
        )


def _named(raw: Raw) -> list[Column]:
    """An index that pandas wrote differs between copies."""
    return [column for column in raw.columns if not UNNAMED_COLUMN.fullmatch(column.name)]


def _sql(columns: Sequence[Column]) -> str:
    return ", ".join(["0", *(column.sql for column in columns)])
