"""What a user can say about a log."""

import os
from collections.abc import Sequence
from datetime import date, timedelta
from numbers import Integral, Real
from typing import Annotated, Any, Literal, TypedDict

from replay.utils.addresses import public
from replay.utils.arguments import Duration, Source
from replay.utils.attribute_docs import lists_attributes
from replay.utils.errors import InputError
from replay.utils.files import PathLike
from replay.utils.options import Option, Options


@lists_attributes
class LogKeywords(TypedDict, total=False):
    """How to read a log: keywords of ``check``, ``fit_theta`` and ``evaluate``.

    A column that is not named is recognised by its usual names.
    """

    query: Annotated[PathLike | None, Option("SQL|FILE.sql")]
    """One DuckDB SELECT over the table ``log``, or a ``.sql`` file with one. Its result is read in
    the log's place."""
    action: Annotated[str | None, Option("COL")]
    """The column with the resource that was shown."""
    click: Annotated[str | None, Option("COL")]
    """The column that says whether the impression was clicked."""
    reward: Annotated[str | None, Option("COL|none")]
    """The column with the amount that the impression earned, or ``"none"``."""
    impressions: Annotated[str | None, Option("COL")]
    """The column that says how many impressions each row adds up. Its clicks are then a count."""
    user: Annotated[str | None, Option("COL|none")]
    """The column that says which rows come from the same user, or ``"none"``."""
    unit: Annotated[Duration | None, Option("COL|DURATION|row")]
    """What the resource was drawn for: a column such as ``"store"``, a period such as ``"30m"``, or
    ``"row"``. By default it is found where the log shows it, and is otherwise the user."""
    time: Annotated[str | None, Option("COL|none")]
    """The column to order rows by, or ``"none"`` to keep the log's own order."""
    features: Annotated[str | Sequence[str] | None, Option("A,B,...|none")]
    """The columns that describe the customer, or ``"none"``. By default, every suitable one."""
    propensity: Annotated[str | float | None, Option("COL|NUMBER|uniform|estimate")]
    """The probability that the logging policy gave to the resource it showed: a column, one number
    for all rows, ``"uniform"`` or ``"estimate"``."""
    weight: Annotated[str | None, Option("COL|none")]
    """The column that says how many impressions each row of a down-sampled log stands for, or
    ``"none"``."""
    eligible: Annotated[str | None, Option("COL|none")]
    """The column that lists the resources that could be offered at each row, or ``"none"``."""
    request: Annotated[str | None, Option("COL|none")]
    """In a log with a row for each candidate, the column that the rows of one request share."""
    shown: Annotated[str | None, Option("COL")]
    """In such a log, the column that marks the candidates that were shown."""
    items: Annotated[Source | None, Option("FILE")]
    """A file or table with a row for each resource: its attributes, and any of ``revenue``,
    ``offer_cost`` and ``click_cost``."""
    page: Annotated[str | None, Option("COL|none")]
    """The column that rows share if they were shown together, or ``"none"``."""
    cost: Annotated[str | None, Option("COL|none")]
    """The column with what each impression cost, or ``"none"``."""
    outcomes: Annotated[str | Sequence[str] | None, Option("A,B,...")]
    """Columns with further outcomes, such as ``"unsubscribed"``. Each is estimated for every
    policy, can have a limit, and is never a feature."""
    schedule: Annotated[Literal["observed"] | Source | None, Option("FILE|observed")]
    """When each resource could be offered: a file or table of ``resource``, ``start`` and ``end``,
    or ``"observed"`` for propensities among those between their first logged row and their last."""
    clicks: Annotated[Source | None, Option("FILE")]
    """A separate file or table of clicks, to be joined to the impressions."""
    join_on: Annotated[str | None, Option("COL")]
    """The column with the impression's id, or with ``attribute`` the user's, which both the log and
    ``clicks`` have."""
    attribute: Annotated[Literal["first", "last"] | None, Option()]
    """Which impression earns a click, where several share the ``join_on`` key, such as a user."""
    window: Annotated[Duration | float | None, Option("DURATION")]
    """How long after its impression a row of ``clicks`` still counts, such as ``"30m"``. By
    default, no click is late."""
    features_from: Annotated[Source | None, Option("FILE")]
    """A file or table of further features, with a row for each value of ``key``."""
    key: Annotated[str | None, Option("COL")]
    """The column that joins ``features_from`` to the log. By default, the one that both have."""
    columns: Annotated[str | Sequence[str] | None, Option("A,B,...")]
    """Names for the columns of a file that has no header. End with ``"..."`` to number the rest."""
    table: Annotated[str | None, Option("NAME")]
    """The table of a DuckDB file, or the sheet of a workbook."""
    format: Annotated[Literal["csv", "jsonl", "vw-cb", "vw-adf", "dsjson"] | None, Option()]
    """The format of a text file, if its content does not tell."""
    encoding: Annotated[str | None, Option("NAME")]
    """The encoding of text that is not UTF-8 or UTF-16, such as ``"cp1252"``."""
    decimal: Annotated[Literal[".", ","] | None, Option()]
    """The decimal mark, if the numbers do not tell."""
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, Option()]
    """The order of day, month and year, if the dates do not tell."""
    time_format: Annotated[str | None, Option("FORMAT|unix|excel|number")]
    """How times are written, as for ``strptime``, or ``"unix"``, ``"excel"`` or ``"number"``."""
    timezone: Annotated[str | None, Option("ZONE")]
    """The zone of the calendar, and of times that state none, such as ``"Europe/Paris"`` or
    ``"+01:00"``."""
    until: Annotated[str | float | date | None, Option("TIME")]
    """When outcomes were last collected. By default, the latest time in the log or its clicks."""
    shuffle: Annotated[bool, Option(default=False)]
    """Whether the rows' order means nothing, so that they are dealt by the seed. If ``time`` is
    named too, only rows with the same time are."""
    drop_invalid: Annotated[bool, Option(default=False)]
    """Whether to skip and count the rows that fail a check, rather than stop at them."""


class SeedKeyword(TypedDict, total=False):
    seed: Annotated[int, Option(default=0, whole=(0, 2**32 - 1))]
    """The seed for whatever is drawn: shuffled rows, Θ's candidates and a policy's own luck. The
    same inputs and seed give the same result."""


class CheckKeywords(SeedKeyword, LogKeywords):
    """Those of ``check``."""


class _Reading(CheckKeywords, total=False):
    keep: Annotated[tuple[str, ...], Option(default=())]
    """How the names of columns start that are stored for policies, features or not."""
    needed: Annotated[tuple[str, ...], Option(default=())]
    """Columns that are features besides the default ones."""


class LogOptions(Options):
    """How to read a log."""

    keywords = _Reading

    def __init__(self, **values: Any):
        if values.get("timezone") is not None:
            from replay.logs.calendars import zone_name  # numpy is too slow for --help

            values["timezone"] = zone_name(values["timezone"])
        super().__init__(**values)
        if not isinstance(self.unit, str | timedelta | None):
            raise InputError(
                'unit must be the name of a column, a duration such as "30m", or "row".'
            )
        if not isinstance(self.query, str | os.PathLike | None):
            raise InputError("query must be a SELECT as text, or the path of a .sql file.")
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
        return self.changed(query=None, format=None, table=None, columns=None)

    def to_dict(self) -> dict[str, Any]:
        """What the user gave that differs from the defaults, ready for JSON."""
        given = self.changed(keep=None, needed=None).unusual()
        return {name: _plain(value) for name, value in given.items()}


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
