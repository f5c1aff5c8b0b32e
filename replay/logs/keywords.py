"""The log options as keywords of the public functions, with their types and descriptions.

To add an option, add it here, to ``LogOptions`` and to ``cli/log_flags.py``.
"""

import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import fields
from datetime import date
from difflib import get_close_matches
from functools import wraps
from typing import Any, Literal, TypedDict, TypeVar, cast

from replay.logs.options import LogOptions
from replay.utils.arguments import Duration, Source
from replay.utils.attribute_docs import as_entries, attributes_of, lists_attributes
from replay.utils.files import PathLike

Function = TypeVar("Function", bound=Callable[..., Any])


@lists_attributes
class LogKeywords(TypedDict, total=False):
    """How to read a log: keywords of ``check``, ``fit_theta`` and ``evaluate``.

    A column that is not named is recognised by its usual names.
    """

    query: PathLike | None
    """One DuckDB SELECT over the table ``log``, or a ``.sql`` file with one. Its result is read in
    the log's place."""
    action: str | None
    """The column with the resource that was shown."""
    click: str | None
    """The column that says whether the impression was clicked."""
    reward: str | None
    """The column with the amount that the impression earned, or ``"none"``."""
    impressions: str | None
    """The column that says how many impressions each row adds up. Its clicks are then a count."""
    user: str | None
    """The column that says which rows come from the same user, or ``"none"``."""
    unit: Duration | None
    """What the resource was drawn for: a column such as ``"store"``, a period such as ``"30m"``, or
    ``"row"``. By default it is found where the log shows it, and is otherwise the user."""
    time: str | None
    """The column to order rows by, or ``"none"`` to keep the log's own order."""
    features: str | Sequence[str] | None
    """The columns that describe the customer, or ``"none"``. By default, every suitable one."""
    propensity: str | float | None
    """The probability that the logging policy gave to the resource it showed: a column, one number
    for all rows, ``"uniform"`` or ``"estimate"``."""
    weight: str | None
    """The column that says how many impressions each row of a down-sampled log stands for, or
    ``"none"``."""
    eligible: str | None
    """The column that lists the resources that could be offered at each row, or ``"none"``."""
    page: str | None
    """The column that rows share if they were shown together, or ``"none"``."""
    cost: str | None
    """The column with what each impression cost, or ``"none"``."""
    schedule: Literal["observed"] | Source | None
    """When each resource could be offered: a file or table of ``resource``, ``start`` and ``end``,
    or ``"observed"`` for propensities among those between their first logged row and their last."""
    clicks: Source | None
    """A separate file or table of clicks, to be joined to the impressions."""
    join_on: str | None
    """The column with the impression's id, or with ``attribute`` the user's, which both the log and
    ``clicks`` have."""
    attribute: Literal["first", "last"] | None
    """Which impression earns a click, where several share the ``join_on`` key, such as a user."""
    window: Duration | float | None
    """How long after its impression a row of ``clicks`` still counts, such as ``"30m"``. By
    default, no click is late."""
    features_from: Source | None
    """A file or table of further features, with a row for each value of ``key``."""
    key: str | None
    """The column that joins ``features_from`` to the log. By default, the one that both have."""
    columns: str | Sequence[str] | None
    """Names for the columns of a file that has no header. End with ``"..."`` to number the rest."""
    table: str | None
    """The table of a DuckDB file, or the sheet of a workbook."""
    format: Literal["csv", "jsonl", "vw-cb", "vw-adf", "dsjson"] | None
    """The format of a text file, if its content does not tell."""
    encoding: str | None
    """The encoding of text that is not UTF-8 or UTF-16, such as ``"cp1252"``."""
    decimal: Literal[".", ","] | None
    """The decimal mark, if the numbers do not tell."""
    date_order: Literal["dmy", "mdy", "ymd"] | None
    """The order of day, month and year, if the dates do not tell."""
    time_format: str | None
    """How times are written, as for ``strptime``, or ``"unix"``, ``"excel"`` or ``"number"``."""
    timezone: str | None
    """The zone of the calendar, and of times that state none, such as ``"Europe/Paris"`` or
    ``"+01:00"``."""
    until: str | float | date | None
    """When outcomes were last collected. By default, the latest time in the log or its clicks."""
    shuffle: bool
    """Whether the rows' order means nothing, so that they are dealt by the seed. If ``time`` is
    named too, only rows with the same time are."""
    drop_invalid: bool
    """Whether to skip and count the rows that fail a check, rather than stop at them."""


def takes_log_keywords(function: Function) -> Function:
    """For a function that ends in ``**log_options: Unpack[LogKeywords]``.

    An IDE expands that annotation by itself. This does the same for ``inspect.signature`` and for
    the ``**log_options`` line of the docstring, and refuses a keyword that the function lacks.
    """
    signature = _expanded(inspect.signature(function))

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in signature.parameters:
                similar = get_close_matches(name, signature.parameters, 1)
                hint = f" Did you mean {similar[0]}?" if similar else ""
                raise TypeError(f"There is no option {name!r}.{hint}")
        return function(*arguments, **keywords)

    checked.__signature__ = signature  # type: ignore[attr-defined]
    if entries := as_entries(attributes_of(LogKeywords)):
        own = inspect.getdoc(function) or ""
        checked.__doc__ = re.sub(r"(?m)^ +\*\*log_options:.*$", lambda _: entries, own)
    return cast(Function, checked)


def _expanded(signature: inspect.Signature) -> inspect.Signature:
    defaults = {field.name: field.default for field in fields(LogOptions)}
    # As written in the source, an alias keeps its short name.
    written = {name: each.annotation for name, each in attributes_of(LogKeywords).items()}
    keywords = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=defaults[name],
            annotation=written.get(name, hint),
        )
        for name, hint in LogKeywords.__annotations__.items()
    ]
    *own, _ = signature.parameters.values()
    return signature.replace(parameters=[*own, *keywords])
