"""Outcomes that had not come in yet when the log was exported.

A click is seen only if its delay fitted in the time that was left, so the delays in a log are too
short. Lynden-Bell's estimator corrects for that, and then says what share of each row's clicks is
still to come.
"""

import math
from dataclasses import replace

import numpy as np

from replay.logs.checks.events import Events
from replay.logs.columns.times import time_text
from replay.logs.database import literal, run
from replay.utils.phrases import counted, each_of

# Outcomes are missing if this share of a resource's are, by number or by worth, and half a
# standard error.
_MISSING = 0.02
# Rows are kept as long as no resource lacks more than this share.
_TOLERATED = 0.01
_FEWEST_CLICKS = 50
# Enough remain with this share of the rows, and so many clicks.
_ENOUGH_ROWS, _ENOUGH_CLICKS = 0.25, 100
_SAMPLED_ROWS, _SAMPLED_CLICKS = 200_000, 500_000
# One late click says little where it had few others to be compared with.
_FEWEST_AT_RISK = 20
_ALL = "all resources"


def without_unripe_rows(events: Events, until: float, has_rewards: bool) -> Events:
    """Leave the newest rows out if they need more time and enough others remain. ``until`` is when
    outcomes were last collected, and the events need the column ``delay``."""
    raw = events.raw
    lacking, cut = _still_to_come(events, until, has_rewards)
    if not lacking:
        return events
    measures = " by number or by worth" if has_rewards else ""
    shares = each_of({name: f"{share:.0%}" for name, share in lacking.items()})
    finding = (
        "By the delays in the log, outcomes were still to come at "
        f"{time_text(until, events.dated)} for {shares}, in at least that share{measures}."
    )
    [(kept, kept_clicks)] = run(raw.connection, "rows_before", time=literal(float(cut)))
    if kept < _ENOUGH_ROWS * events.rows or kept_clicks < _ENOUGH_CLICKS:
        raw.reading.findings.add(
            "censored_outcomes",
            f"{finding} Too few rows are old enough to go by, so slow offers are understated and "
            "no verdict is given. Export the clicks again later. If they were collected later than "
            "that, say when with --until.",
        )
        return events
    raw.connection.execute(f"DELETE FROM store.events WHERE rowid >= {kept}")
    raw.reading.findings.add(
        "unripe_rows",
        f"{finding} So the {counted(events.rows - kept, 'row')} from "
        f"{time_text(cut, events.dated)} on were left out. Totals are for the other "
        f"{kept / events.rows:.0%} of the log, and limits that are not renewed were scaled to "
        "match. If outcomes were collected later than that, say when with --until.",
    )
    return replace(events, rows=kept)


def _still_to_come(
    events: Events, until: float, has_rewards: bool
) -> tuple[dict[str, float], float]:
    """The share that each resource lacks, if it matters, and the time from which rows lack it."""
    rows, _ = events.sample(["resource", "time"], _SAMPLED_ROWS)
    clicks = events.raw.connection.sql(
        f"SELECT resource, time, delay, {'abs(reward)' if has_rewards else '1.0::DOUBLE'} AS worth "
        f"FROM store.events WHERE click = 1 AND delay >= 0 "
        f"ORDER BY hash(rowid) LIMIT {_SAMPLED_CLICKS}"
    ).pl()
    by_resource = clicks.partition_by("resource", as_dict=True)
    groups = {
        repr(events.resources[k]): own
        for (k,), own in by_resource.items()
        if len(own) >= _FEWEST_CLICKS
    }
    if len(by_resource) > 1:
        groups[_ALL] = clicks
    lacking: dict[str, float] = {}
    cut = math.inf
    for name, own in sorted(groups.items()):
        shown = rows.filter(rows["resource"].is_in(own["resource"].unique().implode()))
        times = shown["time"].to_numpy()
        if len(own) < _FEWEST_CLICKS or not len(times):
            continue
        delays, rooms = own["delay"].to_numpy(), until - own["time"].to_numpy()
        worths = [np.ones(len(own))]
        if has_rewards:
            worths.append(own["worth"].to_numpy())
        for worth in worths:
            late = share_to_come(delays, rooms, until - times, worth)
            running = late.cumsum() / np.arange(1, len(late) + 1)
            error = np.linalg.norm(worth) / max(worth.sum(), 1e-300)
            if running[-1] > max(_MISSING, error / 2):
                lacking[name] = max(running[-1], lacking.get(name, 0.0))
                cut = min(cut, times[(running > _TOLERATED).argmax()])
    if len(lacking) > 1:
        lacking.pop(_ALL, None)
    return lacking, cut


def share_to_come(
    delays: np.ndarray, rooms: np.ndarray, ages: np.ndarray, worth: np.ndarray
) -> np.ndarray:
    """The share of the ``worth`` for impressions of these ``ages``, from the ``delays`` of clicks
    that each had so much room. It takes no delay to be longer than the longest that was seen."""
    values, place, counts = np.unique(delays, return_inverse=True, return_counts=True)
    at_risk = counts.cumsum() - np.sort(np.maximum(rooms, delays)).searchsorted(values)
    stays = 1 - counts / np.maximum(at_risk, _FEWEST_AT_RISK)
    come = np.append(stays[::-1].cumprod()[::-1], 1.0)
    mean_worth = np.bincount(place, worth) / counts
    earned = np.append(come[0] * mean_worth[0], np.diff(come) * mean_worth).cumsum()
    return 1 - earned[values.searchsorted(ages, "right")] / max(earned[-1], 1e-300)
