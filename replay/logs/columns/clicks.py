"""Joining a separate log of clicks to the impressions."""

import math
from pathlib import Path
from typing import NamedTuple

from replay.logs.columns.amounts import ask_about_amounts_of_clicks
from replay.logs.columns.attribution import Attribution
from replay.logs.columns.click_report import Parsed, report_clicks
from replay.logs.columns.clock import ROW_NUMBERS, Clock
from replay.logs.columns.copies import without_copied_clicks
from replay.logs.columns.labels import label_of
from replay.logs.columns.numbers import number_sql
from replay.logs.columns.resolution import resolution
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
from replay.logs.formats.chunks import Reading
from replay.logs.names import key, keys
from replay.logs.sources.raw import Column, Raw, open_raw
from replay.utils.errors import InputError
from replay.utils.phrases import listed, shown

_IDS = (IMPRESSION_ID, keys("decision_id event_id request_id"), keys("id"))
_CLICK_TIMES = (keys("click_time clicked_at click_timestamp click_ts"), *USUAL["time"])
_OUTCOME_TIMES = _CLICK_TIMES[0] | keys("conversion_time converted_at purchase_time purchased_at")
_ORDER_TIMES = keys("order_time ordered_at order_date purchase_date conversion_date")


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
    if not roles.reward:
        ask_about_amounts_of_clicks(clicks)
    label = label_of(raw, clicks, [click_id, time], reward)
    ours = resolution(raw, clock, fewest=2) if click_clock else 0.0
    step = resolution(clicks, click_clock) if click_clock else math.inf
    if reward:
        clicks = without_copied_clicks(clicks, click_id, reward, time, step)
    window = math.inf if options.window is None else duration(options.window, clock)
    attribution = Attribution.of(raw, roles, impression_id)
    found = run(
        raw.connection,
        "join_clicks",
        view=raw.view,
        clicks=clicks.view,
        impression_id=impression_id.text,
        impression_time=clock.sql,
        click_id=click_id.text,
        click_time=click_clock.sql if click_clock else "0",
        click_value=label.sql,
        click_reward=number_sql(clicks, reward) if reward else "1",
        timed=click_clock is not None,
        window=literal(window),
        before=literal(_just_under(ours, clock) if click_clock and ours > step else 0.0),
        after=literal(_just_under(step, clock) if click_clock and step > ours else 0.0),
        **attribution.parts(raw.view, clock, click_clock is not None, window),
    )
    verdicts = {verdict: tuple(counts) for verdict, *counts in found}
    within = "" if options.window is None else f", within {options.window}"
    findings.mapping["click"] = f"{clicks.name}, joined on {impression_id.name}{within}"
    if options.attribute:
        findings.mapping["click"] += f", to the {options.attribute} impression"
    parsed = [Parsed(click_id, click_id.text, "Remove a row that has no id.")]
    if click_clock and time:
        parsed.append(Parsed(time, f"finite({click_clock.sql})", "Write it like the other times."))
    if label.column:
        flag = f"CASE WHEN {label.sql} IN (0, 1) THEN 1 END"
        parsed.append(Parsed(label.column, flag, "It must be 0 or 1."))
    if reward:
        amount = f"finite({number_sql(clicks, reward)})"
        parsed.append(Parsed(reward, amount, "It must be a number."))
    of_more_traffic = options.attribute is not None or options.query is not None
    report_clicks(clicks, verdicts, parsed, click_clock is not None, of_more_traffic)
    attribution.report(raw, verdicts.get("in time", (0,))[-1], timed=click_clock is not None)
    if reward:
        findings.mapping["reward"] = f"{reward.name} in {clicks.name}, added up by impression"
    latest = "SELECT max(click_time) FROM verdicts WHERE verdict IN ('in time', 'late')"
    return Joined(
        impression_id, reward is not None, Delays("joined_delay", latest) if click_clock else None
    )


def _just_under(step: float, clock: Clock) -> float:
    """The most by which a time that is cut to this step can be too early."""
    return step - (1.0 if clock.dated else 1e-9)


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
    return clock.dated and not clock.zoned and resolution(raw, clock) == DAY
