"""Where periods start, against Python's own calendar."""

from datetime import UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from replay.logs.options import LogOptions
from replay.logs.store.stream import period_starts
from replay.logs.store.workspace import Workspace
from tests.support import refusal

KEYS = {
    "hour": lambda time: (time.date(), time.hour, time.utcoffset()),
    "day": lambda time: time.date(),
    "week": lambda time: time.isocalendar()[:2],
    "month": lambda time: time.month,
}
# From mid-period, across the end of summer time in Europe and in America, and a month's end.
MOMENTS = [
    datetime(2024, 10, 25, 13, 7, tzinfo=UTC) + k * timedelta(minutes=23) for k in range(700)
]
SPELLINGS = {
    "option": lambda times, zone: (MOMENTS, {"timezone": zone}),
    "typed": lambda times, zone: (pl.Series(MOMENTS).dt.convert_time_zone(zone), {}),
    "iso offsets": lambda times, zone: ([time.isoformat() for time in times], {}),
    "other offsets": lambda times, zone: ([f"{time:%d %b %Y %H:%M %z}" for time in times], {}),
}


def starts(folder, column, periods, **options):
    log = pl.DataFrame({"time": column, "resource": "a", "click": 0, "propensity": 1.0})
    with Workspace(folder) as workspace:
        loaded = workspace.load(log, LogOptions(**options))
        return [period_starts(loaded, 10, period).tolist() for period in periods]


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("zone", ["Europe/Paris", "America/New_York", "Asia/Kathmandu"])
def test_periods_follow_the_logs_own_calendar(tmp_path, zone, spelling):
    times = [moment.astimezone(ZoneInfo(zone)) for moment in MOMENTS]
    column, options = SPELLINGS[spelling](times, zone)
    assert starts(tmp_path, column, KEYS, **options) == [
        [k for k, (a, b) in enumerate(pairwise(map(key, times[10:])), 1) if a != b]
        for key in KEYS.values()
    ]


def test_times_without_a_zone_are_taken_as_written(tmp_path):
    column = [f"2024-03-{day} {hour:02}:30" for day in (30, 31) for hour in range(24)]
    assert starts(tmp_path, column, ["day"]) == [[14]]


def test_times_in_several_zones_need_one_to_be_named(tmp_path):
    zones = [ZoneInfo("Europe/Paris"), ZoneInfo("Asia/Tokyo")]
    column = [moment.astimezone(zones[k % 2]).isoformat() for k, moment in enumerate(MOMENTS)]
    assert "--timezone" in refusal(starts, tmp_path, column, ["day"])
    assert len(starts(tmp_path, column, ["day"], timezone="UTC")[0]) == 11
