"""Reducing per-row lists and a schedule to a few patterns of eligible resources."""

from dataclasses import dataclass

import numpy as np

from replay.logs import size_limits
from replay.logs.checks.rows import RAN_OUT, require_few_resources
from replay.logs.columns.numbers import is_numeric
from replay.logs.columns.roles import Roles
from replay.logs.database import literal, run
from replay.logs.logging_policy.schedule import Schedule
from replay.logs.names import natural
from replay.logs.sources.raw import Column, Raw
from replay.utils.errors import InputError
from replay.utils.phrases import listed

EVERYTHING = "*"


@dataclass(frozen=True)
class Eligibility:
    """The resources, and when each could be offered."""

    resources: tuple[str, ...]
    patterns: np.ndarray | None = None
    """Booleans, patterns by resources, or None if everything always could."""
    rows: str = "valid"
    """SQL for the valid rows, with ``pattern`` if there are patterns."""
    ran_out: np.ndarray | None = None
    """For each pattern, the further resources that were eligible, but had run out."""


def eligible_sql(raw: Raw, roles: Roles) -> str:
    """SQL for a row's eligible resources as a sorted list, and then those that had run out."""
    own = _names_sql(raw, roles.eligible, roles.action) if roles.eligible else None
    if roles.ran_out is None:
        return own or "NULL::VARCHAR[]"
    marked = (
        f"[{literal(RAN_OUT)} || name FOR name IN {_names_sql(raw, roles.ran_out, roles.action)}]"
    )
    return f"list_concat({own or literal([EVERYTHING])}, {marked})"


def propensity_sql(roles: Roles, eligibility: Eligibility) -> str:
    """SQL for the propensity of ``eligibility.rows``. NULL where it is yet to be estimated."""
    if isinstance(roles.propensity, float):
        return literal(roles.propensity)
    if roles.propensity == "uniform" and eligibility.patterns is not None:
        return f"1 / {literal(eligibility.patterns.sum(axis=1).tolist())}[pattern + 1]"
    if roles.propensity == "uniform":
        return literal(1 / len(eligibility.resources))
    return "propensity" if isinstance(roles.propensity, Column) else "NULL::DOUBLE"


def _names_sql(raw: Raw, column: Column, action: Column | None) -> str:
    names = column.sql
    if column.kind != "list":
        names = f"as_names({column.text}, {action.text if action else 'NULL'})"
    if action and is_numeric(raw, action):
        names = _spelt_as_logged(raw, names, action)
    return f"name_set({names})"


def _spelt_as_logged(raw: Raw, names: str, action: Column) -> str:
    """A list of doses may have 15.0 where the log's resource is 15."""
    found = run(
        raw.connection,
        "number_names",
        name=action.text,
        view=raw.view,
        most=size_limits.RESOURCES + 1,
    )
    numbers, logged = [each for each, _ in found], [each for _, each in found]
    spelling = f"{literal(logged)}::VARCHAR[]"
    place = f"list_position({literal(numbers)}::VARCHAR[], number_name(tidy(name)))"
    return f"apply({names}, lambda name: coalesce(({spelling})[{place}], name))"


def find_patterns(raw: Raw, logged: list[str], schedule: Schedule, has_lists: bool) -> Eligibility:
    """The distinct sets of eligible resources among the valid rows."""
    if not schedule and not has_lists:
        return Eligibility(tuple(sorted(logged, key=natural)))
    connection = raw.connection
    changes = sorted({time for span in schedule.values() for time in span if np.isfinite(time)})
    period = _period_sql(changes, 0, len(changes))
    [(count,)] = run(connection, "eligible_sets", period=period, most=size_limits.PATTERNS + 1)
    if count > size_limits.PATTERNS:
        raise InputError(
            f"{raw.name} has more than {size_limits.PATTERNS:,} different sets of eligible "
            "resources, which is the limit. Replay a shorter period."
        )
    names = "SELECT unnest(eligible) AS name FROM situations"
    query = f"SELECT DISTINCT ltrim(name, ?) FROM ({names}) LIMIT ?"
    offered = {
        name
        for (name,) in connection.execute(query, [RAN_OUT, size_limits.RESOURCES + 2]).fetchall()
    }
    unlogged = sorted(offered - {EVERYTHING, *logged}, key=natural)
    resources = tuple(sorted([*logged, *unlogged], key=natural))
    require_few_resources(raw, len(resources))
    if unlogged:
        raw.reading.findings.add(
            "unlogged_resource",
            f"Eligible but never shown: {listed(unlogged)}. The log says nothing of their click "
            "rates. If a name is misspelt, correct it.",
        )

    packed = np.packbits(_allowed(raw, resources, schedule, changes, count), axis=1)
    distinct, pattern_of = np.unique(packed, axis=0, return_inverse=True)
    patterns, ran_out = np.hsplit(np.unpackbits(distinct, axis=1, count=2 * len(resources)) > 0, 2)
    if patterns.all():
        return Eligibility(resources)
    connection.execute(
        "CREATE TABLE patterns AS SELECT eligible AS listed, period, pattern::INTEGER AS pattern "
        "FROM situations JOIN (SELECT unnest($1) AS pattern, unnest(range(len($1))) AS situation) "
        "USING (situation)",
        [pattern_of.ravel().tolist()],
    )
    rows = f"valid JOIN patterns ON eligible IS NOT DISTINCT FROM listed AND {period} = period"
    return Eligibility(resources, patterns.copy(), rows, ran_out if ran_out.any() else None)


def _allowed(
    raw: Raw, resources: tuple[str, ...], schedule: Schedule, changes: list[float], count: int
) -> np.ndarray:
    """For each situation, whether each resource could be shown, and then whether it had run out."""
    position = {name: index for index, name in enumerate(resources)}
    starts, ends = np.array([schedule.get(name, (-np.inf, np.inf)) for name in resources]).T
    beginnings = np.array([-np.inf, *changes])[:, None]
    running = (starts <= beginnings) & (beginnings < ends)
    allowed = np.zeros((count, len(resources)), dtype=bool)
    ran_out = np.zeros(allowed.shape, dtype=bool)
    result = raw.connection.execute("SELECT situation, eligible, period FROM situations")
    while situations := result.fetchmany(2048):
        for situation, names, period in situations:
            everything = names is None or EVERYTHING in names
            ran_out[situation, [position[x[1:]] for x in names or () if x[0] == RAN_OUT]] = True
            chosen = slice(None) if everything else [position[x] for x in names if x[0] != RAN_OUT]
            allowed[situation, chosen] = running[period, chosen]
    return np.hstack([allowed & ~ran_out, allowed & ran_out])


def _period_sql(changes: list[float], low: int, high: int) -> str:
    """SQL that counts the changes up to ``time`` by binary search."""
    if low == high:
        return str(low)
    middle = (low + high) // 2
    before, after = _period_sql(changes, low, middle), _period_sql(changes, middle + 1, high)
    return f"CASE WHEN time < {literal(changes[middle])} THEN {before} ELSE {after} END"
