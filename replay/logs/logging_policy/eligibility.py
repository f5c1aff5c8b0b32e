"""Reducing per-row lists and a schedule to the distinct lists of candidates: the patterns."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from replay.logs import size_limits
from replay.logs.catalogue import FEW
from replay.logs.checks.rows import RAN_OUT, require_few_resources
from replay.logs.columns.numbers import is_numeric
from replay.logs.columns.roles import Roles
from replay.logs.database import batches_of, literal, run
from replay.logs.lists import Lists, ranges
from replay.logs.logging_policy.schedule import Schedule
from replay.logs.names import natural
from replay.logs.sources.raw import Column, Raw
from replay.logs.stored_lists import write_lists
from replay.utils.errors import InputError
from replay.utils.phrases import listed

EVERYTHING = "*"
_ROWS_AT_ONCE = 50_000


@dataclass(frozen=True)
class Eligibility:
    """The resources, and when each could be offered."""

    resources: tuple[str, ...]
    lists: Lists | None = None
    """One for each pattern, or None if everything always could. What had run out is silent."""
    rows: str = "valid"
    """SQL for the valid rows, with ``pattern`` if there are lists."""


class _Situations(NamedTuple):
    """The different ways in which rows arrive. The table ``situations`` has each row's.

    Attributes:
        listed: What each lists, as indices of ``names``. Those are as in ``eligible_sql``.
        period: How many of the schedule's starts and ends have passed.
        row: A row of each.
    """

    names: list[str]
    listed: Lists
    period: np.ndarray
    row: np.ndarray


def eligible_sql(raw: Raw, roles: Roles) -> str:
    """SQL for a row's eligible resources as a list, and then those that had run out."""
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
    if roles.propensity == "uniform" and eligibility.lists is not None:
        return "(SELECT 1 / size FROM list_sizes WHERE number = pattern)"
    if roles.propensity == "uniform":
        return literal(1 / len(eligibility.resources))
    return "propensity" if isinstance(roles.propensity, Column) else "NULL::DOUBLE"


def _names_sql(raw: Raw, column: Column, action: Column | None) -> str:
    names = column.sql
    if column.kind != "list":
        names = f"as_names({column.text}, {action.text if action else 'NULL'})"
    if action and is_numeric(raw, action):
        names = _spelt_as_logged(raw, names, action)
    return f"apply({names}, lambda name: tidy(name))"


def _spelt_as_logged(raw: Raw, names: str, action: Column) -> str:
    """A list of doses may have 15.0 where the log's resource is 15."""
    most = size_limits.CANDIDATES
    found = run(raw.connection, "number_names", name=action.text, view=raw.view, most=most)
    spelt = "CASE WHEN contains(name, '.') THEN number_name(tidy(name)) ELSE name END"
    if found:
        numbers, logged = (f"{literal(list(each))}::VARCHAR[]" for each in zip(*found, strict=True))
        places = ", ".join(
            f"list_position({numbers}, {x})" for x in ("tidy(name)", "number_name(tidy(name))")
        )
        spelt = f"coalesce(({logged})[coalesce({places})], {spelt})"
    return f"apply({names}, lambda name: {spelt})"


def numbered(raw: Raw, names: Iterable[str]) -> tuple[str, ...]:
    """The resources in their order, which the table ``resource_names`` then has too."""
    names = list(names)
    require_few_resources(raw, len(names), has_lists=True)
    resources = tuple(sorted(names, key=natural))
    table = pl.DataFrame({"name": resources, "code": np.arange(len(resources), dtype=np.int32)})
    raw.connection.register("resource_names", table.to_arrow())
    return resources


def add_list_sizes(raw: Raw, lists: Lists) -> None:
    """The table that ``propensity_sql`` reads."""
    sizes = {"number": np.arange(len(lists), dtype=np.int32), "size": lists.logged.lengths}
    raw.connection.register("list_sizes", pl.DataFrame(sizes).to_arrow())


def find_patterns(raw: Raw, logged: list[str], schedule: Schedule, has_lists: bool) -> Eligibility:
    """The distinct lists among the valid rows, which are written to ``store.candidates``."""
    if not schedule and not has_lists:
        return Eligibility(numbered(raw, logged))
    changes = np.unique([time for span in schedule.values() for time in span if np.isfinite(time)])
    situations = _situations(raw, changes)
    offered = {name.removeprefix(RAN_OUT) for name in situations.names}
    unlogged = sorted(offered - {EVERYTHING, *logged}, key=natural)
    resources = numbered(raw, [*logged, *unlogged])
    if unlogged and len(resources) <= FEW:
        raw.reading.findings.add(
            "unlogged_resource",
            f"Eligible but never shown: {listed(unlogged)}. The log says nothing of their click "
            "rates. If a name is misspelt, correct it.",
        )
    # Each resource runs in the periods from the first of these up to the second.
    spans = np.array([schedule.get(name, (-np.inf, np.inf)) for name in resources]).T
    starts, stops = np.append(-np.inf, changes).searchsorted(spans)
    lists, pattern = _allowed(raw, situations, resources, starts, stops).distinct()
    if len(lists.logged.resource) == len(lists) * len(resources):
        return Eligibility(resources)
    write_lists(raw.connection, lists)
    patterns = {"situation": np.arange(len(pattern)), "pattern": pattern.astype(np.int32)}
    raw.connection.register("patterns", pl.DataFrame(patterns).to_arrow())
    of_rows = "SELECT arrival, pattern FROM situations JOIN patterns USING (situation)"
    return Eligibility(resources, lists, f"valid JOIN ({of_rows}) ON source_row = arrival")


def _situations(raw: Raw, changes: np.ndarray) -> _Situations:
    """Rows are told apart within each batch, which leaves few where few lists recur."""
    codes: dict[str, int] = {}
    parts, periods, examples, count, entries = [], [], [], 0, 0
    query = (
        f"SELECT source_row, time, coalesce(eligible, [{literal(EVERYTHING)}]) AS names FROM valid"
    )
    with raw.connection.cursor() as writer:
        writer.execute("CREATE TABLE situations (arrival BIGINT, situation BIGINT)")
        for batch in batches_of(raw.connection, query, _ROWS_AT_ONCE):
            lists, own = _coded(batch["names"], codes).distinct()
            period = changes.searchsorted(batch["time"].to_numpy(), "right")
            _, first, own_situation = np.unique(period * len(lists) + own, True, True)
            parts.append(lists.take(own[first]))
            periods.append(period[first])
            examples.append(batch["source_row"].to_numpy()[first])
            # A name may also come with its mark, so these two refuse only what is far too large.
            require_few_resources(raw, len(codes) // 2, has_lists=True)
            _require_few_candidates(raw, parts[-1].lengths // 2, examples[-1])
            _require_few_pairs(raw, entries := entries + len(parts[-1].resource))
            found = batch.select("source_row", situation=pl.Series(count + own_situation))
            writer.register("found", found.to_arrow())
            writer.execute("INSERT INTO situations FROM found")
            count += len(first)
    joined = Lists.joined(parts, len(codes))
    return _Situations(list(codes), joined, np.concatenate(periods), np.concatenate(examples))


def _coded(cells: pl.Series, codes: dict[str, int]) -> Lists:
    """``codes`` numbers the names as they come."""
    arrow = cells.rechunk().to_arrow(compat_level=pl.CompatLevel.oldest())
    names = arrow.flatten().dictionary_encode()
    own = [codes.setdefault(name, len(codes)) for name in names.dictionary.to_pylist()]
    code = np.array([*own, -1])[names.indices.fill_null(-1).to_numpy()]
    owner = np.repeat(np.arange(len(cells)), cells.list.len().to_numpy())
    return Lists.of_entries(owner[code >= 0], code[code >= 0], len(cells), len(codes))


def _allowed(
    raw: Raw,
    situations: _Situations,
    resources: tuple[str, ...],
    starts: np.ndarray,
    stops: np.ndarray,
) -> Lists:
    """A list for each situation, of the resources that were running and that it names."""
    listed, period, size = situations.listed, situations.period, len(resources)
    index = {name: place for place, name in enumerate(resources)} | {EVERYTHING: -1}
    code = np.array([index[name.removeprefix(RAN_OUT)] for name in situations.names], np.int32)
    marked = np.array([name.startswith(RAN_OUT) for name in situations.names])
    owner, resource, is_marked = listed.owner, code[listed.resource], marked[listed.resource]
    ran_out = owner[is_marked & (resource >= 0)], resource[is_marked & (resource >= 0)]
    everyone = owner[resource < 0]
    named = ~is_marked & (resource >= 0)
    if starts.any() or (stops <= period.max()).any():
        named &= (starts[resource] <= period[owner]) & (period[owner] < stops[resource])
    owner, resource = owner[named], resource[named]
    if len(everyone):
        everyone = everyone[period[everyone].argsort(kind="stable")]
        firsts, lasts = period[everyone].searchsorted([starts, stops])
        counts = np.bincount(firsts, None, len(everyone) + 1) - np.bincount(
            lasts, None, len(everyone) + 1
        )
        _require_few_candidates(raw, counts.cumsum()[:-1], situations.row[everyone])
        _require_few_pairs(raw, len(owner) + int((lasts - firsts).sum()))
        owner = np.append(owner, everyone[ranges(firsts, lasts - firsts)])
        resource = np.append(resource, np.repeat(np.arange(size, dtype=np.int32), lasts - firsts))
    lists = Lists.of_entries(owner, resource, len(listed), size)
    _require_few_candidates(raw, lists.lengths, situations.row)
    entries = lists.find(*ran_out)
    lists.silent[entries[entries >= 0]] = True
    return lists


def _require_few_candidates(raw: Raw, counts: np.ndarray, rows: np.ndarray) -> None:
    if (crowded := counts > size_limits.CANDIDATES).any():
        raise InputError(
            f"{raw.where(int(rows[crowded].min()))} has more than {size_limits.CANDIDATES:,} "
            "candidates, which is the limit. List those that the last stage chose among."
        )


def _require_few_pairs(raw: Raw, count: int) -> None:
    if count > size_limits.PAIRS:
        raise InputError(
            f"The different lists of candidates in {raw.name} have more than "
            f"{size_limits.PAIRS:,} entries, which is the limit. Replay a shorter period."
        )
