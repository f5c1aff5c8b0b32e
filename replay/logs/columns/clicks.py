"""Joining a separate log of clicks to the impressions."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from replay.logs.columns.attribution import Attribution
from replay.logs.columns.clock import ROW_NUMBERS, Clock
from replay.logs.columns.numbers import click_sql, number_sql
from replay.logs.columns.roles import IMPRESSION_ID, USUAL, Roles, day_column, find, names
from replay.logs.columns.times import (
    DAY,
    duration,
    holds_dates,
    plain_clock,
    read_clock,
    require_comparable,
)
from replay.logs.database import literal, run
from replay.logs.findings import DROPPED_BY_OUTCOME
from replay.logs.formats.chunks import Reading
from replay.logs.names import key, keys
from replay.logs.sources.raw import Column, Raw, open_raw
from replay.utils.errors import InputError
from replay.utils.phrases import counted, listed, shown

_IDS = (IMPRESSION_ID, keys("decision_id event_id request_id"), keys("id"))
_CLICK_TIMES = (keys("click_time clicked_at click_timestamp click_ts"), *USUAL["time"])
_OUTCOME_TIMES = _CLICK_TIMES[0] | keys("conversion_time converted_at purchase_time purchased_at")
_ORDER_TIMES = keys("order_time ordered_at order_date purchase_date conversion_date")

#: A column of the clicks, SQL that is NULL where it is invalid, and what to do then.
_Parsed = tuple[Column, str, str]


class Delays(NamedTuple):
    """SQL for how long after its impression a row's click came, and for the latest click's time."""

    sql: str
    latest: str


class Joined(NamedTuple):
    """The impressions' id, whether clicks bring rewards, and their delays if they have times."""

    id_column: Column | None = None
    has_rewards: bool = False
    delays: Delays | None = None


def clicks_of(raw: Raw, roles: Roles, clock: Clock, scratch: Path) -> Joined:
    """With a log of clicks, this creates the view ``joined``."""
    if raw.reading.options.clicks is not None:
        return _join(raw, roles, clock, scratch)
    columns = (
        raw.among(_OUTCOME_TIMES) if clock.dated and not raw.reading.options.impressions else []
    )
    own = plain_clock(raw, columns[0]) if len(columns) == 1 else None
    if (
        own is None
        or not own.dated
        or (own.zoned != clock.zoned and not raw.reading.options.timezone)
    ):
        return Joined()
    return Joined(delays=Delays(f"{own.sql} - time", "SELECT max(time + delay) FROM store.events"))


def _join(raw: Raw, roles: Roles, clock: Clock, scratch: Path) -> Joined:
    options, findings = raw.reading.options, raw.reading.findings
    expected = raw.reading.expected.union(*_IDS, *_CLICK_TIMES, [key(options.join_on or "id")])
    reading = Reading(options.for_another_file(), findings, expected)
    clicks = open_raw(raw.connection, "raw_clicks", options.clicks, scratch, reading)
    impression_id, click_id = _id_columns(raw, clicks)
    time = _click_time(raw, clock, clicks)
    click_clock = _click_clock(raw, clock, clicks, time) if time else None
    theirs = options.reward is not None and not raw.named(options.reward)
    reward = find(clicks, "reward", options.reward) if theirs else None
    value = find(clicks, "click", options.click)
    value = None if value is reward else value
    window = math.inf if options.window is None else duration(options.window, clock)
    attribution = Attribution.of(raw, roles, impression_id)
    found = run(
        raw.connection,
        "join_clicks",
        impression_id=impression_id.text,
        impression_time=clock.sql,
        click_id=click_id.text,
        click_time=click_clock.sql if click_clock else "0",
        click_value=click_sql(clicks, value) if value else "1",
        click_reward=number_sql(clicks, reward) if reward else "1",
        timed=click_clock is not None,
        window=literal(window),
        **attribution.parts(clock, click_clock is not None, window),
    )
    verdicts = {verdict: tuple(counts) for verdict, *counts in found}
    within = "" if options.window is None else f", within {options.window}"
    findings.mapping["click"] = f"{clicks.name}, joined on {impression_id.name}{within}"
    if options.attribute:
        findings.mapping["click"] += f", to the {options.attribute} impression"
    parsed = [(click_id, click_id.text, "It must be an id of the log. Remove a row that has none.")]
    if click_clock and time:
        parsed.append((time, f"finite({click_clock.sql})", "Write it like the other times."))
    if value:
        flag = click_sql(clicks, value)
        parsed.append((value, f"CASE WHEN {flag} IN (0, 1) THEN 1 END", "It must be 0 or 1."))
    if reward:
        parsed.append((reward, f"finite({number_sql(clicks, reward)})", "It must be a number."))
    _report(clicks, verdicts, click_id, parsed)
    attribution.report(raw, verdicts.get("in time", (0,))[-1], timed=click_clock is not None)
    if reward:
        findings.mapping["reward"] = f"{reward.name} in {clicks.name}, added up by impression"
    latest = "SELECT max(click_time) FROM verdicts WHERE verdict IN ('in time', 'late')"
    return Joined(
        impression_id, reward is not None, Delays("joined_delay", latest) if click_clock else None
    )


def _id_columns(raw: Raw, clicks: Raw) -> tuple[Column, Column]:
    given = raw.reading.options.join_on
    pairs = (
        [(raw.named(given), clicks.named(given))]
        if given is not None
        else [(raw.among(tier), clicks.among(tier)) for tier in _IDS]
    )
    for ours, theirs in pairs:
        # A clicks table's own `id` numbers the clicks, if another column names the impression.
        own_id = given is None and clicks.among(IMPRESSION_ID) not in ([], theirs)
        if len(ours) == len(theirs) == 1 and not own_id:
            return ours[0], theirs[0]
    raise InputError(
        f"{raw.name} and {clicks.name} share no {shown(given) if given else 'id'} column. "
        "Give the impression's id the same name in both, and pass it with --join-on. "
        f"The first has {listed(names(raw))}, and the second {listed(names(clicks))}."
    )


def _click_time(raw: Raw, clock: Clock, clicks: Raw) -> Column | None:
    options = raw.reading.options
    same_name = () if options.time is None else (frozenset([key(options.time)]),)
    own = (_CLICK_TIMES[0], _OUTCOME_TIMES) if options.attribute else (_CLICK_TIMES[0],)
    last = (_OUTCOME_TIMES, _ORDER_TIMES) if options.attribute or options.window else ()
    time = find(clicks, "time", None, (*own, *same_name, *_CLICK_TIMES[1:], *last))
    if time is None and options.attribute and clock.dated:
        _refuse_unnamed_time(clicks)
    if time is None or clock is ROW_NUMBERS:
        if options.window is not None:
            raise InputError(
                f"--window needs a time column in {raw.name} and in {clicks.name}. "
                "Call it time in both, or leave --window out."
            )
        return None
    return time if clicks.rows else None


def _click_clock(raw: Raw, clock: Clock, clicks: Raw, time: Column) -> Clock:
    click_clock = read_clock(clicks, time, day_column(clicks, time))
    require_comparable(raw, clock, click_clock, clicks.name)
    by_rule = raw.reading.options.attribute is not None
    if by_rule and _whole_days(clicks, click_clock) and not _whole_days(raw, clock):
        raise InputError(
            f"{shown(time.name)} in {clicks.name} has no time of day, so each click would come "
            "before that day's impressions. Export it with the time of day. Or compare by day, "
            "with a --query that makes the log's time a date, such as "
            "'SELECT * REPLACE (time::DATE AS time) FROM log'."
        )
    return click_clock


def _refuse_unnamed_time(clicks: Raw) -> None:
    """Without its time, a click could go to an impression that came after it."""
    ids = clicks.named(clicks.reading.options.join_on or "")
    for column in clicks.columns:
        if column not in ids and holds_dates(clicks, column):
            raise InputError(
                f"--attribute needs to know when each click came, and {clicks.name} has dates in "
                f"{shown(column.name)}. If they are the clicks' times, call that column time. If "
                "not, remove it."
            )


def _whole_days(raw: Raw, clock: Clock) -> bool:
    """Whether the times are dates that have no time of day."""
    if not clock.dated or clock.zoned:
        return False
    wall = f"make_timestamptz(({clock.sql})::BIGINT)::TIMESTAMP"
    query = f"SELECT 1 FROM {raw.view} WHERE epoch_us({wall}) % {DAY:.0f} <> 0 LIMIT 1"
    return not raw.connection.execute(query).fetchall()


def _problem(clicks: Raw, row: int, parsed: Sequence[_Parsed]) -> str:
    (fault,) = clicks.values(row, "fault")
    for column, sql, remedy in parsed:
        text, value = clicks.values(row, column.text, sql)
        if fault is None and value is None:
            fault = f"{shown(column.name)} is {'empty' if text is None else shown(text)}. {remedy}"
    return f"{clicks.where(row)}: {fault}"


def _report(
    clicks: Raw, verdicts: dict[str, tuple[int, ...]], click_id: Column, parsed: Sequence[_Parsed]
) -> None:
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
        problem = _problem(clicks, verdicts["invalid"][2], parsed)
        if clicks.reading.options.drop_invalid:
            findings.warn("dropped_rows", f"Dropped {counted(invalid, 'row')} of clicks. {problem}")
            findings.warn("dropped_by_outcome", DROPPED_BY_OUTCOME)
        else:
            findings.fail("invalid_click", f"{problem} Mend such rows ({invalid:,} in all).")
    if orphan == total > 0:
        (example,) = clicks.values(verdicts["orphan"][2], click_id.text)
        findings.fail(
            "unmatched_clicks",
            f"No click in {clicks.name} matches an impression on {shown(click_id.name)}, such as "
            f"{shown(example)}. Check --join-on, and that both files spell ids alike.",
        )
    elif orphan or early or late > total / 2:
        findings.warn(
            "unmatched_clicks",
            f"Not credited from {clicks.name}: {orphan:,} orphan, {early:,} early and {late:,} "
            f"late of {counted(total, 'click')}. If that is more than you expect, check that both "
            "files cover the same period in the same time zone, and check --window.",
        )
