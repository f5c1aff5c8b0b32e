"""The calendar's periods, in a log's own time zone."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from replay.utils.errors import InputError

PERIODS = ("hour", "day", "week", "month")
#: In place of a zone's name, where a log's files have different ones.
SEVERAL_ZONES = "several"
_HOUR = 3_600_000_000
# Among zones that keep the same time, a message names one that people know.
_WELL_KNOWN = (
    "America/New_York America/Chicago America/Denver America/Los_Angeles Europe/London "
    "Europe/Paris Europe/Athens Asia/Kolkata Australia/Sydney"
)
_SECONDS = {"second": 1, "minute": 60, "hour": 3_600, "day": 86_400, "week": 604_800}


def microseconds(duration: object) -> int | None:
    """The length of ``90s``, ``2 hours``, ``day`` or a timedelta, or None for anything else."""
    text = f"{duration.total_seconds():f}s" if isinstance(duration, timedelta) else str(duration)
    if capital := re.fullmatch(r"([\d.]*) ?M", text.strip()):
        raise InputError(
            f"{text.strip()} could be minutes, months or millions. Write {capital[1] or 1}min for "
            "minutes, a number of days such as 30d, or a count in full."
        )
    found = re.fullmatch(r"(\d+\.?\d*)? ?([a-z]+)", text.strip().lower())
    if found and found[2] != "ms":
        word = found[2] if found[2] == "s" else found[2].removesuffix("s")
        for unit, seconds in _SECONDS.items():
            if unit.startswith(word):
                return round(float(found[1] or 1) * seconds * 1e6)
    return None


def zone_name(zone: object) -> str:
    """From a name as pandas and Arrow write it, or from a ``tzinfo``."""
    name = getattr(zone, "key", None) or getattr(zone, "_filename", None) or str(zone)
    if isinstance(zone, tzinfo) and (offset := zone.utcoffset(None)) is not None:
        name = offset_text(round(offset.total_seconds() / 60))
    name = re.sub(r"^dateutil/|.*zoneinfo/", "", name.strip()).rpartition("zoneinfo/")[2]
    return "UTC" if name.upper() == "Z" or offset_minutes(name) == 0 else name


def offset_minutes(zone: str) -> int | None:
    """How far ahead of UTC a zone is that is written as ``+05:30``, ``-0800`` or ``UTC+1``."""
    found = re.fullmatch(r"(?i)(?:UTC|GMT)? ?([+-])(\d\d?):?([0-5]\d)?", zone)
    return int(f"{found[1]}1") * (60 * int(found[2]) + int(found[3] or 0)) if found else None


def duckdb_zone(zone: str) -> str:
    """DuckDB reads ``UTC+05:30`` without its minutes. Older versions know only whole hours, by
    their POSIX names, in which the sign is reversed."""
    if (minutes := offset_minutes(zone)) is None:
        return zone
    return f"GMT{offset_text(minutes)}" if minutes % 60 else f"Etc/GMT{-minutes // 60:+}"


def zone_fitting(offsets: Sequence[tuple[datetime, timedelta]]) -> str | None:
    """A zone that was so far ahead of UTC at each of these moments, if there is one."""
    for name in [*_WELL_KNOWN.split(), *sorted(available_timezones())]:
        if "/" in name:
            zone = ZoneInfo(name)
            if all(moment.astimezone(zone).utcoffset() == ahead for moment, ahead in offsets):
                return name
    return None


@cache
def named_zone(zone: str) -> str | None:
    """A frame holds only a zone that has a name. Most fixed offsets have one.

    >>> named_zone("+02:00"), named_zone("+05:30"), named_zone("+00:17")
    ('Etc/GMT-2', 'Asia/Kolkata', None)
    """
    if (minutes := offset_minutes(zone := zone_name(zone))) is None:
        return zone
    if minutes % 60 == 0 and -12 <= minutes // 60 <= 14:
        return duckdb_zone(zone)
    seasons = [
        datetime(year, month, 1, tzinfo=UTC) for year in range(2010, 2030) for month in (1, 7)
    ]
    return zone_fitting([(moment, timedelta(minutes=minutes)) for moment in seasons])


def offset_text(minutes: int) -> str:
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def window_shares(
    edges: np.ndarray, start: int, ends: np.ndarray, period: str
) -> tuple[float, float]:
    """The shares of a limit that the first and the last period get, from the row ``start`` on.

    A week or a month counts by the days that the log covers. A period that ``start`` cuts is then
    shared out by its rows. ``edges`` has each period's first row and then the number of rows, and
    ``ends`` the local times of the log's first and last row.
    """
    first_day, last_day = ends.astype("datetime64[D]")

    def covered(day: np.datetime64) -> float:
        if period == "week":
            days = day - (day.astype(np.int64) + 3) % 7 + np.arange(7)
        elif period == "month":
            month = day.astype("datetime64[M]")
            days = np.arange(month, month + 1, dtype="datetime64[D]")
        else:
            return 1.0
        return float(np.mean((days >= first_day) & (days <= last_day)))

    cut = int(edges.searchsorted(start, "right"))
    opening = (edges[cut] - start) / (edges[cut] - edges[cut - 1])
    if cut == 1:
        opening *= covered(first_day)
    elif cut == len(edges) - 1:
        opening *= covered(last_day)
    return float(opening), covered(last_day)


class Times(NamedTuple):
    """Microseconds since 1970, and each time's ``offset`` from UTC in microseconds."""

    utc: np.ndarray
    offset: np.ndarray

    @property
    def local(self) -> np.ndarray:
        return (self.utc + self.offset).astype("datetime64[us]")

    def periods(self, period: str) -> np.ndarray:
        """A number for each time's period. A week starts on Monday, and an hour that the clock
        shows twice counts as two."""
        if period == "hour":
            return (self.utc + self.offset % _HOUR) // _HOUR
        numbers = self.local.astype("datetime64[M]" if period == "month" else "datetime64[D]")
        return (numbers.astype(np.int64) + 3) // 7 if period == "week" else numbers.astype(np.int64)
