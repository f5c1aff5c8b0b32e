"""A log with a row for each candidate, as its arrivals and its candidates.

The shown rows are the arrivals, and are read as any log is. The columns that vary within a request
are taken from them, and stay with the candidates.
"""

import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace

from replay.logs import size_limits
from replay.logs.catalogue import PRICES
from replay.logs.columns.numbers import click_sql, is_numeric
from replay.logs.columns.roles import (
    COSTS,
    POSITION,
    ROW_IDS,
    USUAL,
    find,
    is_marked_outcome,
    names_in,
    required,
)
from replay.logs.columns.side_tables import require_sound
from replay.logs.database import run
from replay.logs.names import key, keys
from replay.logs.sources.raw import Column, Raw
from replay.utils.errors import InputError
from replay.utils.phrases import counted, shown

_REQUEST = keys("request_id decision_id auction_id query_id")
_SHOWN = keys("shown is_shown was_shown served is_served displayed is_displayed")
# The columns that an arrival takes from its shown row, however they vary: by name, and by option.
_OF_THE_ARRIVAL = frozenset[str]().union(
    *(tier for role, tiers in USUAL.items() if role != "action" for tier in tiers),
    ROW_IDS,
    COSTS,
    map(key, PRICES),
)
_ROLES = (
    "click",
    "reward",
    "propensity",
    "time",
    "weight",
    "cost",
    "user",
    "unit",
    "join_on",
    "key",
)
_SAMPLED_ROWS, _SAMPLED_CELLS, _PROBED_ROWS = 200_000, 8_000_000, 2_000


@dataclass(frozen=True)
class Candidates:
    """The view ``candidates``, which has a ``pattern``, a ``resource`` and ``is_shown`` beside the
    columns of ``raw``. Those describe the item or the pair.

    Attributes:
        patterns: How many there are.
        rows: SQL for the log's valid rows with their ``pattern``.
        request: The column that names it, if the user's own table has these rows.
        ran_out: SQL for whether production's own limits kept a candidate back.
    """

    raw: Raw
    patterns: int
    rows: str = "valid"
    request: Column | None = None
    ran_out: str = "false"

    def sample(self) -> None:
        """Create the table ``sample``."""
        most = min(_SAMPLED_ROWS, _SAMPLED_CELLS // max(len(self.raw.columns), 1))
        run(self.raw.connection, "sample_requests", every=math.ceil(self.raw.rows / most))

    def varying(self, columns: Sequence[Column], within: str, rows: str) -> list[Column]:
        """Those that differ among some ``rows`` which agree ``within``."""
        if not columns:
            return []
        differs = (f"min(hash({x.sql})) <> max(hash({x.sql})) AS {x.sql}" for x in columns)
        groups = f"SELECT {', '.join(differs)} FROM {rows} GROUP BY {within}"
        [found] = self.raw.connection.execute(
            f"SELECT bool_or(COLUMNS(*)) FROM ({groups})"
        ).fetchall()
        return [column for column, varies in zip(columns, found, strict=True) if varies]


def by_request(raw: Raw) -> tuple[Raw, Candidates | None] | None:
    """The arrivals and the candidates. Any other log is its own arrivals. None if the columns are
    in question."""
    if not _is_by_candidate(raw):
        return raw, None
    options, findings = raw.reading.options, raw.reading.findings
    request = _column(raw, "request", _REQUEST, "the column that the rows of one request share")
    flag = _column(raw, "shown", _SHOWN, "the column that marks what was shown")
    action = required(raw, "action", options.action)
    if request is None or flag is None or action is None:
        return None
    for name in ("impressions", "eligible", "schedule"):
        if (given := getattr(options, name)) is not None and str(given) != "none":
            raise InputError(f"{raw.name} has a row for each candidate. Leave --{name} out.")
    require_sound(raw)
    is_shown = _flag_sql(raw, flag)
    parts = {"request": request.text, "action": action.text, "shown": is_shown, "view": raw.view}
    [(requests, arrivals, *odd)] = run(
        raw.connection, "group_requests", **parts, most=size_limits.CANDIDATES
    )
    _refuse_odd_rows(raw, (request, action, flag), odd)
    run(raw.connection, "shown_rows")
    findings.mapping["request"] = f"{request.name} ({counted(requests, 'request')})"
    findings.mapping["shown"] = flag.name
    raw.reading.request = request.name
    raw.reading.page = request.name if arrivals > requests else None

    ran_out = raw.among(USUAL["ran_out"][0])[:1]
    silent = f"{_flag_sql(raw, ran_out[0])} = 1 AND NOT is_shown" if ran_out else "false"
    candidates = Candidates(replace(raw, view="candidates"), requests, "valid", request, silent)
    columns = [each for each in raw.columns if each not in (flag, *ran_out)]
    own = _of_candidates(candidates, [each for each in columns if each is not action])
    return (
        replace(raw, view="arrivals", rows=arrivals, columns=[x for x in columns if x not in own]),
        replace(candidates, raw=replace(candidates.raw, columns=own)),
    )


def _is_by_candidate(raw: Raw) -> bool:
    """By the options, or else by the usual names where the first rows bear them out."""
    options = raw.reading.options
    if options.request is None and options.shown is None:
        requests, flags = raw.among(_REQUEST), raw.among(_SHOWN)
        return len(requests) == len(flags) == 1 and _lists_candidates(raw, requests[0], flags[0])
    return (options.request or "").lower() != "none" or bool(raw.named("none"))


def _column(raw: Raw, role: str, usual: frozenset[str], meaning: str) -> Column | None:
    given = getattr(raw.reading.options, role)
    if (given is None and not raw.among(usual)) or (given or "").lower() == "none":
        message = f"{raw.name} is to have a row for each candidate. Name {meaning} with --{role}."
        raw.reading.findings.add("missing_column", message)
    return find(raw, role, given, (usual,))


def _lists_candidates(raw: Raw, request: Column, flag: Column) -> bool:
    groups = f"SELECT {request.sql} FROM (FROM {raw.view} LIMIT {_PROBED_ROWS}) GROUP BY 1"
    flags = _flag_sql(raw, flag)
    return bool(
        raw.connection.execute(f"{groups} HAVING min({flags}) = 0 AND max({flags}) = 1").fetchall()
    )


def _flag_sql(raw: Raw, flag: Column) -> str:
    """0 for an empty cell, as a join to the impressions leaves one, and -1 for any other word."""
    return f"coalesce({click_sql(raw, flag)}, CASE WHEN is_blank({flag.text}) THEN 0 ELSE -1 END)"


def _refuse_odd_rows(
    raw: Raw, columns: tuple[Column, Column, Column], rows: list[int | None]
) -> None:
    request, action, flag = columns
    unnamed, odd, unshown, crowded = rows
    if unnamed is not None:
        raise InputError(f"{raw.where(unnamed)}: {shown(request.name)} is empty. Name the request.")
    if odd is not None:
        name, value = raw.values(odd, action.text, flag.text)
        if name is None:
            raise InputError(
                f"{raw.where(odd)}: {shown(action.name)} is empty. Name the candidate."
            )
        raise InputError(
            f"{raw.where(odd)}: {shown(flag.name)} is {shown(value)}. It must be 1 or true where "
            "the candidate was shown, and else 0, false or empty."
        )
    if unshown is not None:
        raise InputError(
            f"{raw.where(unshown)}: the request {shown(*raw.values(unshown, request.text))} has no "
            f"shown row. Mark it in {shown(flag.name)}. If nothing was shown, add a shown row for "
            "a resource called none, with the chance of that as its propensity."
        )
    if crowded is not None:
        raise InputError(
            f"{raw.where(crowded)}: the request {shown(*raw.values(crowded, request.text))} has "
            f"more than {size_limits.CANDIDATES:,} candidates, which is the limit. Check --request "
            f"{shlex.quote(request.name)}, or keep those that the last stage chose among."
        )


def _of_candidates(candidates: Candidates, columns: list[Column]) -> list[Column]:
    """A column that is filled only where a candidate was shown describes that showing."""
    reading = candidates.raw.reading
    named = {key(x) for x in map(reading.options.given.get, _ROLES) if isinstance(x, str)}
    named |= set(map(key, names_in(candidates.raw, reading.options.outcomes) or ()))
    named |= {key(column.name) for column in columns if is_marked_outcome(column)}
    taken = _OF_THE_ARRIVAL | named | (POSITION if reading.page else set())
    candidates.sample()
    free = [column for column in columns if key(column.name) not in taken]
    in_requests = candidates.varying(free, "pattern", "sample")
    own = candidates.varying(in_requests, "()", "(FROM sample WHERE NOT is_shown)")
    return own + _prices(candidates, [x for x in columns if key(x.name) not in named])


def _prices(candidates: Candidates, columns: list[Column]) -> list[Column]:
    """A price is the same for an item whether or not it was shown. Beside a reward, a revenue has
    most likely gone into that already."""
    raw = candidates.raw
    has_reward = (raw.reading.options.reward or "none") != "none" or raw.named("reward")
    names = {key(name) for name in PRICES if not (name == "revenue" and has_reward)}
    prices = [x for x in columns if key(x.name) in names and is_numeric(raw, x)]
    changing = candidates.varying(prices, "resource", "candidates")
    return [column for column in prices if column not in changing]
