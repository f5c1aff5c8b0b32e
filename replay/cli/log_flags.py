"""The flags that say how to read a log, shared by every command that takes one."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from replay.logs.options import ATTRIBUTIONS, DATE_ORDERS, DECIMAL_MARKS, FORMATS

Command = TypeVar("Command", bound=Callable[..., Any])

_TEXT_OPTIONS = (
    (
        "--query",
        "SQL|FILE.sql",
        "One SELECT over the table log, whose result is read in its place.",
    ),
    ("--action", "COL", "The column with the resource that was shown."),
    ("--click", "COL", "The column that says whether it was clicked."),
    ("--reward", "COL|none", "The column with the amount earned, such as an order's value."),
    ("--impressions", "COL", "How many impressions each row adds up. Its clicks are then a count."),
    ("--user", "COL|none", "The column that says which rows come from the same user."),
    ("--unit", "COL|DURATION|row", "What the resource was drawn for, such as a store or 30m."),
    ("--time", "COL|none", "The column to order rows by. Without one, file order is time order."),
    ("--features", "A,B,...|none", "The customer's features. Default: every suitable column."),
    (
        "--propensity",
        "COL|NUMBER|uniform|estimate",
        "The chance that the logging policy gave the resource it showed.",
    ),
    ("--weight", "COL|none", "How many rows each row of a down-sampled log stands for."),
    ("--eligible", "COL|none", "The column that lists the resources open to each row, as a|b|c."),
    ("--page", "COL|none", "The column that rows share if they were shown together."),
    ("--cost", "COL|none", "The column with what each impression cost."),
    (
        "--schedule",
        "FILE|observed",
        "A table of when each resource could be offered, or only when the log shows it.",
    ),
    ("--clicks", "FILE", "A separate log of clicks to join to the impressions."),
    ("--join-on", "COL", "The id that both logs have: the impression's, or see --attribute."),
    ("--window", "DURATION", "How long after its impression a click counts, such as 30m."),
    ("--until", "TIME", "When outcomes were last collected. Default: the latest time in the log."),
    ("--features-from", "FILE", "A table of further features, such as one row per user."),
    ("--key", "COL", "The column that joins it to the log. Default: the one that both have."),
    ("--columns", "A,B,...", "Names for a file without a header. End with ... to number the rest."),
    ("--table", "NAME", "The table of a DuckDB file, or the sheet of a workbook."),
    ("--encoding", "NAME", "The encoding of text that is not UTF-8 or UTF-16, such as cp1252."),
    (
        "--time-format",
        "FORMAT|unix|excel|number",
        "How times are written, as for strptime, such as %Y%m%d%H.",
    ),
    (
        "--timezone",
        "ZONE",
        "The zone of the calendar, and of times that state none, such as Europe/Paris or +01:00.",
    ),
)
_CHOICES = (
    ("--attribute", ATTRIBUTIONS, "Which impression earns a click, if several share --join-on."),
    ("--format", FORMATS, "The format of a text file, if its content does not tell."),
    ("--decimal", DECIMAL_MARKS, "The decimal mark, if the numbers do not tell."),
    ("--date-order", DATE_ORDERS, "The order of day, month and year, if the dates do not tell."),
)


def log_options(command: Command) -> Command:
    """Add a flag for each field of ``LogOptions`` that has no ``set_by``."""
    options = [
        *(click.option(flag, metavar=value, help=text) for flag, value, text in _TEXT_OPTIONS),
        *(click.option(flag, type=click.Choice(c), help=text) for flag, c, text in _CHOICES),
        click.option(
            "--shuffle", is_flag=True, help="The rows' order means nothing: deal them by the seed."
        ),
        click.option(
            "--drop-invalid", is_flag=True, help="Skip rows that fail a check, and count them."
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command
