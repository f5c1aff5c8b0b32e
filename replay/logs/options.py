"""What a user can say about a log."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import date, timedelta
from numbers import Integral, Real
from typing import Any

from replay.utils.addresses import public
from replay.utils.errors import InputError

FORMATS = ("csv", "jsonl", "vw-cb", "vw-adf", "dsjson")
DATE_ORDERS = ("dmy", "mdy", "ymd")
DECIMAL_MARKS = (".", ",")
ATTRIBUTIONS = ("first", "last")


@dataclass(frozen=True)
class LogOptions:
    """How to read a log. ``LogKeywords`` describes each field that has no ``set_by``.

    Columns whose names start with one of ``keep`` are stored for policies, features or not. Those
    in ``needed`` are features besides the default ones.
    """

    query: str | os.PathLike[str] | None = None
    action: str | None = None
    click: str | None = None
    reward: str | None = None
    impressions: str | None = None
    user: str | None = None
    unit: str | timedelta | None = None
    time: str | None = None
    features: str | Sequence[str] | None = None
    propensity: str | float | None = None
    weight: str | None = None
    eligible: str | None = None
    page: str | None = None
    cost: str | None = None
    schedule: Any = None
    clicks: Any = None
    join_on: str | None = None
    attribute: str | None = None
    window: str | float | timedelta | None = None
    features_from: Any = None
    key: str | None = None
    columns: str | Sequence[str] | None = None
    table: str | None = None
    format: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    until: str | float | date | None = None
    shuffle: bool = False
    drop_invalid: bool = False
    seed: int = field(default=0, metadata={"set_by": "command"})
    keep: tuple[str, ...] = field(default=(), metadata={"set_by": "policies"})
    needed: tuple[str, ...] = field(default=(), metadata={"set_by": "policies"})

    def __post_init__(self) -> None:
        choices: dict[str, tuple[str, ...]] = {
            "format": FORMATS,
            "date_order": DATE_ORDERS,
            "decimal": DECIMAL_MARKS,
        }
        choices["attribute"] = ATTRIBUTIONS
        for name, allowed in choices.items():
            if getattr(self, name) not in (None, *allowed):
                raise InputError(
                    f"{name} is {getattr(self, name)!r}. "
                    f"It must be one of {', '.join(map(repr, allowed))}."
                )
        for name in (
            "action",
            "click",
            "reward",
            "impressions",
            "user",
            "time",
            "weight",
            "eligible",
            "page",
            "cost",
            "join_on",
            "key",
        ):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} must be the name of a column, as text.")
        if not isinstance(self.unit, str | timedelta | None):
            raise InputError(
                'unit must be the name of a column, a duration such as "30m", or "row".'
            )
        if not isinstance(self.query, str | os.PathLike | None):
            raise InputError("query must be a SELECT as text, or the path of a .sql file.")
        if not isinstance(self.time_format, str | None):
            raise InputError('time_format must be text, such as "%Y%m%d%H".')
        if self.timezone is not None:
            from replay.logs.calendars import zone_name  # numpy is too slow for --help

            object.__setattr__(self, "timezone", zone_name(self.timezone))
        if self.shuffle and self.time is None and self.schedule is not None:
            raise InputError(
                "--shuffle leaves the rows no order for --schedule to go by. Leave one out, or "
                "name the time with --time."
            )
        if self.key is not None and self.features_from is None:
            raise InputError("--key needs a table to join. Add --features-from FILE.")
        if self.clicks is not None and self.impressions is not None:
            raise InputError(
                "--clicks joins clicks to single impressions. Leave --impressions out."
            )
        if self.attribute is not None and self.clicks is not None and self.join_on is None:
            raise InputError("--attribute needs the column that both logs have. Add --join-on COL.")
        if self.clicks is None and {self.join_on, self.window, self.attribute} != {None}:
            raise InputError(
                "--join-on, --window and --attribute need a log of clicks. Add --clicks FILE."
            )

    def for_another_file(self) -> "LogOptions":
        """Without those that describe the log's own files."""
        return replace(self, query=None, format=None, table=None, columns=None)

    def to_dict(self) -> dict[str, Any]:
        """What the user gave that differs from the defaults, ready for JSON."""
        given = [each for each in fields(self) if each.metadata.get("set_by") != "policies"]
        values = ((each, _plain(getattr(self, each.name))) for each in given)
        return {each.name: value for each, value in values if value != each.default}


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str | os.PathLike):
        return public(os.fspath(value))
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value)
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, timedelta):
        return f"{value.total_seconds()}s"
    if isinstance(value, Sequence) and all(isinstance(v, str | os.PathLike) for v in value):
        return [_plain(item) for item in value]
    return "<table>"
