"""Checking every row, and saying what is wrong with those that fail."""

from collections import Counter
from dataclasses import dataclass
from enum import IntFlag, auto
from typing import NamedTuple

from replay.logs import size_limits
from replay.logs.columns.roles import Roles
from replay.logs.database import literal, run
from replay.logs.findings import DROPPED_BY_OUTCOME, could_matter
from replay.logs.formats.vowpal import BAD_COST
from replay.logs.names import key
from replay.logs.sources.raw import Column, Raw
from replay.utils.errors import InputError
from replay.utils.phrases import counted, shown

# In a row's list of eligible resources, this stands before the name of one that had run out.
RAN_OUT = "\x01"
# The level of the test that invalid rows click at another rate than the valid ones.
_LEVEL = 1e-3


class Fault(IntFlag):
    """The bits of ``problems`` in sql/check_rows.sql. The names are the errors' codes."""

    SKIPPED = auto()
    MALFORMED_ROW = auto()
    INVALID_ACTION = auto()
    INVALID_CLICK = auto()
    INVALID_PROPENSITY = auto()
    INVALID_WEIGHT = auto()
    INVALID_TIME = auto()
    INELIGIBLE_ACTION = auto()
    UNSCHEDULED_ACTION = auto()
    INVALID_ID = auto()
    INVALID_REWARD = auto()
    INVALID_IMPRESSIONS = auto()
    INVALID_OUTCOME = auto()


_OF_THE_OUTCOME = Fault.INVALID_CLICK | Fault.INVALID_REWARD | Fault.INVALID_OUTCOME


class Group(NamedTuple):
    """The rows with the same ``problems``, or the valid rows of one ``resource``. ``arrivals`` is
    what they stand for by their weights, and ``exposure`` that over their logged propensities."""

    problems: int
    resource: str
    rows: int
    first_row: int
    clicked: int
    heaviest: float
    impressions: float
    arrivals: float
    exposure: float


@dataclass(frozen=True)
class ValidRows:
    """The rows that passed, by resource."""

    groups: list[Group]

    @property
    def resources(self) -> list[str]:
        return [each.resource for each in self.groups]

    @property
    def rows(self) -> int:
        return sum(each.rows for each in self.groups)

    @property
    def clicked(self) -> int:
        return sum(each.clicked for each in self.groups)

    @property
    def weighted(self) -> bool:
        return any(each.heaviest > 1 for each in self.groups)

    @property
    def impressions(self) -> int:
        return int(sum(each.impressions for each in self.groups))


def require_few_resources(raw: Raw, resources: int, has_lists: bool) -> None:
    """Without lists, each is a candidate on every row."""
    if resources > size_limits.RESOURCES:
        raise InputError(
            f"{raw.name} has more than {size_limits.RESOURCES:,} different resources, which is the "
            "limit. Check that --action names the right column, or group the resources."
        )
    if resources > size_limits.CANDIDATES and not has_lists:
        raise InputError(
            f"{raw.name} has more than {size_limits.CANDIDATES:,} different resources, and at most "
            "so many may be candidates at a time. Check that --action names the right column. "
            "For a catalogue, list each row's candidates with --eligible, or give a row for each "
            "with --request and --shown."
        )


def has_lists(raw: Raw, roles: Roles) -> bool:
    """Whether anything says which resources were candidates on each row."""
    return bool(roles.eligible or raw.reading.request or raw.reading.options.schedule is not None)


def check_rows(
    raw: Raw, roles: Roles, schedule: dict[str, tuple[float, float]], id_column: Column | None
) -> ValidRows:
    """Create the views ``checked`` and ``valid`` from ``parsed``, and report each problem."""
    groups = _checked_groups(raw, roles, schedule, id_column)
    valid = ValidRows([each for each in groups if not each.problems])
    invalid = [each for each in groups if each.problems]
    require_few_resources(raw, len(valid.groups), has_lists(raw, roles))
    if not invalid:
        # Later passes need not parse every role again just to find that no row fails.
        raw.connection.execute("CREATE OR REPLACE VIEW valid AS FROM parsed")
    counts: Counter[Fault] = Counter()
    clicks: Counter[Fault] = Counter()
    first: dict[Fault, int] = {}
    for group in invalid:
        for problem in Fault(group.problems):
            counts[problem] += group.rows
            clicks[problem] += group.clicked
            first[problem] = min(group.first_row, first.get(problem, group.first_row))
    messages = {
        problem: f"{raw.where(row)}: {_describe(raw, roles, id_column, problem, row)}"
        for problem, row in sorted(first.items())
    }

    def goes_by_outcome(problem: Fault) -> bool:
        if problem in _OF_THE_OUTCOME or BAD_COST in messages[problem]:
            return could_matter(counts[problem], valid.clicked)
        return (
            problem > Fault.MALFORMED_ROW
            and _rates_differ(clicks[problem], counts[problem], valid.clicked, valid.rows)
            and could_matter(counts[problem], valid.clicked)
        )

    by_outcome = set(filter(goes_by_outcome, messages))
    _report(raw, valid.rows, sum(each.rows for each in invalid), counts, messages, by_outcome)
    return valid


def _checked_groups(
    raw: Raw, roles: Roles, schedule: dict[str, tuple[float, float]], id_column: Column | None
) -> list[Group]:
    rows = "parsed"
    unscheduled = unlisted = "false"
    if schedule:
        spans = ", ".join(
            f"({literal(name)}, {literal(start)}, {literal(end)})"
            for name, (start, end) in schedule.items()
        )
        rows += f" LEFT JOIN (VALUES {spans}) AS spans(scheduled, starts, ends)"
        rows += " ON resource = scheduled"
        unscheduled = "time < starts OR time >= ends"
    if roles.eligible and roles.action:
        unlisted = "NOT coalesce(list_has_any(eligible, [resource, '*']), false)"
    if roles.ran_out and roles.action:
        marked = f"{literal(RAN_OUT)} || resource"
        unlisted = f"({unlisted} OR coalesce(list_contains(eligible, {marked}), false))"
    found = run(
        raw.connection,
        "check_rows",
        rows=rows,
        unlisted=unlisted,
        unscheduled=unscheduled,
        bad_outcome=" OR ".join(["false", *map(_is_bad_outcome, roles.stored_outcomes.values())]),
        unjoinable="unjoinable" if id_column else "false",
        most=size_limits.RESOURCES + 2 ** len(Fault),
    )
    return [Group._make(each) for each in found]


def require_sound_row(raw: Raw) -> bool:
    """Without any, the columns that are missing would hide the cause."""
    query = f"SELECT 1 FROM {raw.view} WHERE fault IS NULL AND skipped IS NULL LIMIT 1"
    if raw.connection.execute(query).fetchall():
        return True
    query = f"SELECT source_row, fault FROM {raw.view} WHERE fault IS NOT NULL LIMIT 1"
    for row, fault in raw.connection.execute(query).fetchall():
        raw.reading.findings.add("invalid_rows", f"{raw.where(row)}: {fault}", "malformed_row")
        return False
    raw.reading.findings.add("no_rows", f"{raw.name} has no labelled event. Check --format.")
    return False


def report_unsound_rows(raw: Raw) -> bool:
    """For a query, which never sees the rows that could not be read. Returns whether it may run."""
    counts: Counter[Fault] = Counter()
    messages = {}
    for skipped, count, row in run(raw.connection, "unsound_rows", view=raw.view):
        problem = Fault.SKIPPED if skipped else Fault.MALFORMED_ROW
        counts[problem] = count
        messages[problem] = f"{raw.where(row)}: {raw.values(row, 'coalesce(skipped, fault)')[0]}"
    by_outcome = {problem for problem, message in messages.items() if BAD_COST in message}
    _report(raw, raw.rows - counts.total(), counts.total(), counts, messages, by_outcome)
    return all(each.code != "malformed_row" for each in raw.reading.findings.questions)


def _rates_differ(clicks: int, rows: int, other_clicks: int, other_rows: int) -> bool:
    """Fisher's exact test."""
    from scipy.stats import fisher_exact

    table = [[clicks, rows - clicks], [other_clicks, other_rows - other_clicks]]
    return bool(fisher_exact(table).pvalue < _LEVEL)


def _report(
    raw: Raw,
    valid: int,
    invalid: int,
    counts: Counter[Fault],
    messages: dict[Fault, str],
    by_outcome: set[Fault],
) -> None:
    findings = raw.reading.findings
    if skipped := counts[Fault.SKIPPED]:
        findings.add(
            "skipped_events",
            f"Passed over {counted(skipped, 'event')} that Vowpal Wabbit would not learn from, "
            f"such as {messages.pop(Fault.SKIPPED)}. Totals are for the other events.",
        )
    if raw.reading.options.drop_invalid and messages and valid:
        reasons = " ".join(f"{counts[p]:,} like {message}" for p, message in messages.items())
        dropped = invalid - skipped
        findings.add(
            "dropped_rows",
            f"Dropped {counted(dropped, 'invalid row')} of {raw.rows:,}, "
            f"which biases the results unless they are a random part of the log. {reasons}",
        )
        if by_outcome:
            findings.add("dropped_by_outcome", DROPPED_BY_OUTCOME)
        return
    if not findings.settled:
        return
    for problem, message in messages.items():
        others = f" {counts[problem]:,} rows have this problem." if counts[problem] > 1 else ""
        skip = " --drop-invalid skips such rows." if valid > 0 and not by_outcome else ""
        findings.add("invalid_rows", message + others + skip, str(problem.name).lower())


def _is_bad_outcome(stored: str) -> str:
    return f"coalesce({stored} NOT BETWEEN 0 AND 1e50 OR (impressions = 0 AND {stored} <> 0), true)"


def _first_bad_outcome(raw: Raw, roles: Roles, row: int) -> tuple[Column | None, str]:
    """Its column, and what it was parsed as."""
    for name, stored in roles.stored_outcomes.items():
        test = _is_bad_outcome(stored)
        if run(raw.connection, "row_values", values=test, view="parsed", row=row)[0][0]:
            return roles.outcomes[name], stored
    return None, "NULL"


def _describe(raw: Raw, roles: Roles, id_column: Column | None, problem: Fault, row: int) -> str:
    if problem in (Fault.SKIPPED, Fault.MALFORMED_ROW):
        return str(raw.values(row, "coalesce(skipped, fault)")[0])
    column, parsed = {
        Fault.INVALID_ACTION: (roles.action, "NULL"),
        Fault.INVALID_CLICK: (roles.click, "click"),
        Fault.INVALID_PROPENSITY: (roles.propensity, "propensity"),
        Fault.INVALID_WEIGHT: (roles.weight, "weight"),
        Fault.INVALID_TIME: (roles.time, "NULL"),
        Fault.INELIGIBLE_ACTION: (roles.eligible or roles.ran_out, "resource"),
        Fault.UNSCHEDULED_ACTION: (roles.action, "NULL"),
        Fault.INVALID_ID: (id_column, "NULL"),
        Fault.INVALID_REWARD: (roles.reward, "reward"),
        Fault.INVALID_IMPRESSIONS: (roles.impressions, "impressions"),
    }.get(problem) or _first_bad_outcome(raw, roles, row)
    assert isinstance(column, Column)
    written = f"{column.sql}::VARCHAR" if column.kind == "float" else column.text
    [(text, value)] = run(
        raw.connection, "row_values", values=f"{written}, {parsed}", view="parsed", row=row
    )
    name = column.name if column.name.isidentifier() else shown(column.name)
    cell = "empty" if text is None else text if isinstance(value, float) else shown(text)
    if problem == Fault.INVALID_ID and text is not None:
        cell = "that of another row too"
    if problem == Fault.INVALID_CLICK and roles.impressions:
        return f"{name} is {cell}. It must be a whole number, from 0 to the row's impressions."
    return f"{name} is {cell}. {_remedy(problem, column, text, value)}"


def _remedy(problem: Fault, column: Column, text: str | None, value: float | str | None) -> str:
    number = value if isinstance(value, float) else float("nan")
    match problem:
        case Fault.INVALID_ACTION:
            return "It must name the resource that was shown."
        case Fault.INVALID_CLICK:
            hint = ""
            if text is None:
                hint = (
                    " If empty means no click, fill it with 0. If the row is a candidate that was "
                    "not shown, pass --request COL and --shown COL."
                )
            elif number > 1:
                hint = " For a count, pass --impressions COL. For an amount, pass it as --reward."
            elif number < 0:
                hint = " Is this a cost, or -1 for no click? For an amount, pass it as --reward."
            elif number < 1:
                hint = " For an amount, pass it as --reward."
            return "It must be 0 or 1, true or false, or yes or no." + hint
        case Fault.INVALID_REWARD:
            hint = (
                " If empty means that nothing was earned, fill it with 0." if text is None else ""
            )
            return "It must be a finite number, with the same decimal mark in every row." + hint
        case Fault.INVALID_OUTCOME:
            hint = " If empty means none, fill it with 0." if text is None else ""
            return f"It must be a finite amount, 0 or more.{hint}"
        case Fault.INVALID_IMPRESSIONS:
            return "It must be a whole number, and above 0 if the row earned a reward."
        case Fault.INVALID_PROPENSITY:
            return "It must be in (0, 1]. " + _propensity_cause(text, number)
        case Fault.INVALID_WEIGHT if key(column.name) == "pdrop":
            return "It must be in [0, 1): the chance that such a row was left out of the log."
        case Fault.INVALID_WEIGHT:
            return (
                "It must be finite and at least 1: the number of rows that this one stands for. "
                "For a sampling rate, give 1 / rate."
            )
        case Fault.INVALID_TIME:
            return (
                "Write times in one way, such as 2024-01-31 14:05:00+01:00 or Unix time, "
                "say how with --time-format, or pass --time none to keep the file's order."
            )
        case Fault.INELIGIBLE_ACTION if key(column.name) == key("ran_out"):
            return f"The logged {shown(value)} cannot have run out. List only what was kept back."
        case Fault.INELIGIBLE_ACTION:
            return (
                f"It must list the resources that could be shown, as in a|b|c, and the logged "
                f"{shown(value)} is not eligible by it. Pass --eligible none to ignore the column."
            )
        case Fault.UNSCHEDULED_ACTION:
            return "By the schedule it is not eligible at this time. Correct its start or end."
        case _:
            if text is None:
                return "Each impression needs an id, or its clicks cannot be joined."
            return (
                "Each impression needs an id that no other has. If this one is a user's, say which "
                "impression earns a click: --attribute first or --attribute last."
            )


def _propensity_cause(text: str | None, number: float) -> str:
    if number < 0:
        return "Is this a log-probability?"
    if number == 0:
        return "A resource that was shown had some chance of it. Was the value rounded to 0?"
    if number < 1:
        return "It is too small to divide by."
    if number > 1:
        return "Is this a percentage, a score or an inverse propensity?"
    if text is not None and any(map(str.isdigit, text)):
        return "Write it as a plain number, with the same decimal mark as the other rows."
    return (
        "Was it not recorded for this row? If the row is a candidate that was not shown, pass "
        "--request and --shown."
    )
