"""The steps from a source to a stored log."""

import json
import math
import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from replay.logs import size_limits
from replay.logs.checks.anomalies import (
    ask_about_spellings,
    warn_of_names,
    warn_of_repeats,
    warn_of_times_of_day,
    without_strays,
)
from replay.logs.checks.carryover import check_carryover
from replay.logs.checks.delays import without_unripe_rows
from replay.logs.checks.events import Events
from replay.logs.checks.gaps import find_gaps, report_gaps
from replay.logs.checks.order import check_grouping, check_unused_dates
from replay.logs.checks.rows import (
    ValidRows,
    check_rows,
    report_unsound_rows,
    require_few_resources,
    require_sound_row,
)
from replay.logs.checks.spillover import check_spillover
from replay.logs.columns.amounts import ask_about_amounts, ask_about_costs
from replay.logs.columns.clicks import Delays, Joined, clicks_of
from replay.logs.columns.clock import ROW_NUMBERS, Clock
from replay.logs.columns.copies import without_copied_rows
from replay.logs.columns.counts import check_totals, counted_clicks
from replay.logs.columns.doses import require_steps
from replay.logs.columns.feature_table import join_features
from replay.logs.columns.feature_types import own_types_of, stored_columns
from replay.logs.columns.features import ChosenColumns, choose_features
from replay.logs.columns.numbers import click_sql, number_sql
from replay.logs.columns.pages import paging_of, report_pages, warn_of_pages
from replay.logs.columns.people import without_placeholder_users
from replay.logs.columns.roles import EXPECTED, ROW_IDS, Roles, assign_roles
from replay.logs.columns.side_tables import reporting_damage
from replay.logs.columns.times import log_clock, moment, set_timezone, time_text
from replay.logs.columns.totals import warn_of_counts, with_totals_marked
from replay.logs.database import (
    is_disk_full,
    limit_memory,
    literal,
    path_text,
    run,
    statement,
    workbench,
)
from replay.logs.findings import Findings
from replay.logs.formats.chunks import Reading
from replay.logs.logging_policy.balance_check import check_balance
from replay.logs.logging_policy.eligibility import Eligibility, eligible_sql, find_patterns
from replay.logs.logging_policy.schedule import Schedule, read_schedule
from replay.logs.logging_policy.units import Unit, unit_of
from replay.logs.names import abridged, key
from replay.logs.options import LogOptions
from replay.logs.query.running import query_text, run_query
from replay.logs.sources.origin import origin_of
from replay.logs.sources.paths import source_names
from replay.logs.sources.raw import Column, Raw, open_raw, remedy_for_no_rows
from replay.logs.store.events import TABLE_ROW, Grouped, store_events
from replay.utils.errors import InputError

# A log of up to this many cells is parsed once and kept. A larger one is parsed on every pass.
KEPT_CELLS = 2_000_000
# So that every DuckDB that can be installed beside this package opens the file.
_STORAGE = "v1.3.0"


@dataclass(frozen=True)
class _Checked:
    """A log whose columns have their roles, and whose sound rows are in the view ``valid``.

    Attributes:
        reward: SQL for it. Empty where the reward is the click.
        had_copies: Whether rows were left out as exact copies of others.
    """

    raw: Raw
    roles: Roles
    action: Column
    clock: Clock
    joined: Joined
    reward: str
    schedule: Schedule
    valid: ValidRows
    had_copies: bool

    @property
    def row_id(self) -> Column | None:
        """The column that tells one impression from all others."""
        if self.roles.impressions:
            return None
        if self.joined.id_column and not self.raw.reading.options.attribute:
            return self.joined.id_column
        return next(iter(self.raw.among(ROW_IDS)), None)


def build(
    source: Any, options: LogOptions, target: Path, scratch: Path, findings: Findings
) -> bool:
    """Read and check a log, and store it in a new DuckDB file at ``target``.

    It goes on past open questions for as long as it can, so that ``findings`` ends up with them
    all. Returns whether there were valid rows to store.
    """
    try:
        return _read(source, options, target, scratch, findings)
    except InputError as error:
        if is_disk_full(error):
            raise
        findings.add("unreadable", str(error))
        return False


def _read(
    source: Any, options: LogOptions, target: Path, scratch: Path, findings: Findings
) -> bool:
    named = [options.action, options.click, options.reward, options.impressions]
    named += [options.time, options.join_on]
    expected = EXPECTED | {
        key(name) for name in (*named, options.propensity) if isinstance(name, str)
    }
    typed = options.query if str(options.query).lower().endswith(".sql") else None
    origin = origin_of(source, options.clicks, options.features_from, options.schedule, typed)
    if options.query is not None:
        options = options.changed(query=query_text(os.fspath(options.query)))
    reading = Reading(options, findings, expected)
    with workbench(scratch) as connection:
        set_timezone(connection, options.timezone)
        view = "raw" if options.features_from is None else "raw_log"
        raw = open_raw(
            connection, view if options.query is None else "raw_input", source, scratch, reading
        )
        if not raw.rows:
            raise InputError(f"{raw.name} has a header but no rows. {remedy_for_no_rows(source)}")
        if options.columns is not None and "columns" not in findings.mapping:
            raise InputError(f"{raw.name} names its own columns. Leave --columns out.")
        reordered = False
        if options.query is not None:
            with reporting_damage(raw):
                if not report_unsound_rows(raw):
                    return False
                raw, reordered = run_query(raw, view, scratch)
        limit_memory(connection, len(raw.columns))
        if options.features_from is not None:
            with reporting_damage(raw):
                raw = join_features(raw, scratch)
            limit_memory(connection, len(raw.columns))
        with reporting_damage(raw):
            raw = with_totals_marked(raw)
            description = _build(raw, target, scratch)
            if description is not None:
                description |= {"sources": source_names(source), "origin": origin}
                description |= {"reordered": reordered}
                _describe(raw, description)
    return description is not None


def _build(raw: Raw, target: Path, scratch: Path) -> dict[str, Any] | None:
    """Store the valid rows and return their description, or None if there are none."""
    if not require_sound_row(raw):
        return None
    roles, clock = _roles_and_clock(raw)
    if (log := _checked_rows(raw, roles, clock, scratch)) is None:
        return None
    raw = log.raw
    eligibility = find_patterns(raw, log.valid.resources, log.schedule, _has_lists(roles))
    unit = unit_of(raw, roles, eligibility, clock.dated)
    chosen = _chosen_columns(log, unit)
    events, grouped = _store(log, eligibility, unit, chosen, target)
    if (until := _collected_until(raw, clock, log.joined.delays)) is not None:
        events = without_unripe_rows(events, until, bool(log.reward))
    if roles.propensity == "estimate":
        from replay.logs.logging_policy.propensities import estimate_propensities

        estimate_propensities(events, chosen.features)
        events = replace(events, estimated=True)
    hidden = _what_is_hidden(events, roles, chosen, log.schedule, bool(log.reward))
    _warn_of_ids(log, eligibility.resources)
    return hidden | _description(log, events, eligibility, chosen, grouped)


def _roles_and_clock(raw: Raw) -> tuple[Roles, Clock]:
    """What each column means and how times are read, with the questions that this leaves."""
    options, findings = raw.reading.options, raw.reading.findings
    roles = assign_roles(raw)
    clock = log_clock(raw, roles.time, roles.day) if roles.time else ROW_NUMBERS
    _record_mapping(raw, roles, clock)
    if options.time_format is not None and not roles.time:
        findings.add("missing_column", "--time-format needs a time column. Name it with --time.")
    if roles.time and not clock.dated:
        warn_of_times_of_day(raw, roles.time, clock.sql)
    require_steps(raw, roles)
    ask_about_costs(raw, roles)
    ask_about_amounts(raw, roles)
    warn_of_counts(raw, roles)
    return roles, clock


def _checked_rows(raw: Raw, roles: Roles, clock: Clock, scratch: Path) -> _Checked | None:
    """Join the outcomes, and parse and check each row. None if nothing could be replayed."""
    if roles.user:
        raw = without_placeholder_users(raw, roles.user)
    with_copies = raw
    raw = without_copied_rows(with_copies, roles, clock)
    joined = clicks_of(raw, roles, clock, scratch)
    reward = _reward_sql(raw, roles, joined)
    _parse_rows(raw, roles, clock, reward, joined=joined.id_column is not None)
    schedule = read_schedule(raw, clock, scratch) if roles.action else {}
    valid = check_rows(raw, roles, schedule, joined.id_column)
    if not (valid.rows and roles.action and (roles.click or reward or joined.id_column)):
        return None
    if roles.impressions:
        check_totals(raw)
    if not 0 < valid.impressions <= max(size_limits.IMPRESSIONS, valid.rows):
        raise InputError(
            f"{raw.name} adds up to {valid.impressions:,} impressions, and each is stored. "
            f"There must be from 1 to {size_limits.IMPRESSIONS:,}. Check --impressions."
        )
    if not (_has_lists(roles) or schedule):
        valid = without_strays(raw, roles, valid)
        ask_about_spellings(raw, roles, roles.action, valid)
    had_copies = raw is not with_copies
    return _Checked(raw, roles, roles.action, clock, joined, reward, schedule, valid, had_copies)


def _has_lists(roles: Roles) -> bool:
    """Whether a column lists the resources that each row could or could not be offered."""
    return bool(roles.eligible or roles.ran_out)


def _chosen_columns(log: _Checked, unit: Unit | None) -> ChosenColumns:
    drawn_for = unit.column if unit and unit.kept and not unit.period else None
    chosen = choose_features(log.raw, log.roles, log.joined.id_column, drawn_for, log.valid.rows)
    names = [feature.name for feature in chosen.features]
    log.raw.reading.findings.mapping["features"] = abridged(names) or "none"
    return chosen


def _store(
    log: _Checked, eligibility: Eligibility, unit: Unit | None, chosen: ChosenColumns, target: Path
) -> tuple[Events, Grouped]:
    raw, roles, valid = log.raw, log.roles, log.valid
    raw.connection.execute(
        f"ATTACH {literal(path_text(target))} AS store (STORAGE_VERSION '{_STORAGE}')"
    )
    more = {
        "reward": "reward" if log.reward else None,
        "paid": "paid" if roles.cost else None,
        "utc_offset": log.clock.offset,
        "row_id": f"md5_number_lower({log.row_id.text})" if log.row_id else None,
        "weight": "weight" if valid.weighted else None,
        "delay": log.joined.delays.sql if log.joined.delays else None,
    }
    more |= stored_columns(chosen.features + chosen.aside)
    paging = paging_of(raw, roles, valid.weighted)
    from_join = bool(log.joined.id_column or log.schedule) or log.had_copies
    grouped = store_events(raw, roles, eligibility, more, from_join, paging, unit)
    has_users = grouped.rows_per_user is not None
    if paging:
        report_pages(raw, paging, eligibility.resources, has_users)
    events = Events(
        raw,
        valid.impressions,
        eligibility.resources,
        eligibility.patterns,
        valid.weighted,
        estimated=False,
        dated=log.clock.dated,
        has_users=has_users,
        # The impressions that a row of totals adds up were still drawn one by one.
        unit=None if grouped.unit and grouped.unit.name == TABLE_ROW else grouped.unit,
        paged=paging is not None,
    )
    return events, grouped


def _warn_of_ids(log: _Checked, resources: tuple[str, ...]) -> None:
    """The names of resources, and the ids of pages and impressions."""
    warn_of_names(log.raw, log.action, resources)
    warn_of_pages(log.raw, log.roles)
    asked_of_pages = any(each.code == "slates" for each in log.raw.reading.findings.questions)
    if log.joined.id_column is None and not asked_of_pages:
        warn_of_repeats(log.raw, log.roles, log.valid.clicked)


def _description(
    log: _Checked, events: Events, eligibility: Eligibility, chosen: ChosenColumns, grouped: Grouped
) -> dict[str, Any]:
    return {
        "rows": events.rows,
        "share_kept": events.rows / log.valid.impressions,
        "resources": eligibility.resources,
        "eligibility": eligibility.patterns,
        "ran_out": eligibility.ran_out,
        "features": {feature.name: feature.kind for feature in chosen.features},
        "aside": {column.name: column.kind for column in chosen.aside},
        "own_types": own_types_of(log.raw, chosen.features + chosen.aside).to_dict(),
        "left_out": chosen.left_out,
        "weighted": events.weighted,
        "has_rewards": bool(log.reward),
        "has_costs": log.roles.cost is not None,
        "paged": events.paged,
        "rows_per_user": grouped.rows_per_user,
        "unit": grouped.unit and asdict(grouped.unit),
        "dated": log.clock.dated,
        "zone": log.raw.reading.options.timezone or log.clock.zone,
        "has_offsets": log.clock.offset is not None,
        "has_ids": log.row_id is not None,
        "estimated": events.estimated,
    }


def _reward_sql(raw: Raw, roles: Roles, joined: Joined) -> str:
    """Empty where the reward is the click."""
    if roles.reward:
        return number_sql(raw, roles.reward)
    return "joined_reward" if joined.has_rewards else ""


def _collected_until(raw: Raw, clock: Clock, delays: Delays | None) -> float | None:
    """When outcomes were last collected. None if the log does not show their delays."""
    given = raw.reading.options.until
    if delays is None:
        if given is not None:
            raise InputError(
                "--until needs the time of each impression and of its click: in a log of --clicks, "
                "or in a column click_time. Add them, or leave --until out."
            )
        return None
    query = f"SELECT greatest(max(time), ({delays.latest})) FROM store.events"
    [(latest,)] = raw.connection.execute(query).fetchall()
    if given is not None and moment(raw, given, clock) < latest:
        raise InputError(
            f"--until is {given}, but the log or its clicks go on to "
            f"{time_text(latest, clock.dated)}. Give the time of the export, or leave it out."
        )
    return latest if given is None else moment(raw, given, clock)


def _what_is_hidden(
    events: Events, roles: Roles, chosen: ChosenColumns, schedule: Schedule, has_rewards: bool
) -> dict[str, Any]:
    """Run the checks on the stored rows, and return what an evaluation needs to know of them."""
    raw, options = events.raw, events.raw.reading.options
    grouped = check_grouping(events, roles)
    if roles.propensity is None:
        return {"gaps": [], "carryover": None}
    check_unused_dates(raw, roles, [each.name for each in chosen.features])
    ending = {name for name, (_, end) in schedule.items() if end < math.inf}
    gaps = find_gaps(events, roles.eligible is not None and roles.ran_out is None, ending)
    if not grouped:
        report_gaps(events, gaps, guessed=roles.propensity == "uniform")
    if not grouped and len(events.resources) > 1:
        check_balance(events, chosen.features)
    # Dealt rows have no order, and a weighted log lacks most of what each user was shown.
    in_full = not (roles.impressions or events.weighted or (options.shuffle and not roles.time))
    # Carryover between slots or periods touches every figure, which leaves no more to find.
    everywhere = any(each.code == "carryover" for each in raw.reading.findings.warnings)
    testable = not (grouped or everywhere or check_spillover(events, has_rewards))
    carryover = check_carryover(events) if roles.user and in_full and testable else None
    return {"gaps": [asdict(each) for each in gaps], "carryover": carryover}


def _record_mapping(raw: Raw, roles: Roles, clock: Clock) -> None:
    mapping = raw.reading.findings.mapping
    for role, chosen in vars(roles).items():
        if role == "click" and not chosen and roles.reward:
            mapping[role] = f"{roles.reward.name} other than 0"
        elif chosen is not None and role != "day":
            mapping[role] = chosen.name if isinstance(chosen, Column) else str(chosen)
    if roles.day:
        mapping["time"] = f"{roles.day.name} and {mapping['time']}"
    dealt = raw.reading.options.shuffle or roles.impressions
    mapping.setdefault("time", "none: dealt by the seed" if dealt else "file order")
    if clock.remark:
        mapping["time"] += f" ({clock.remark})"


def _parse_rows(raw: Raw, roles: Roles, clock: Clock, reward: str, joined: bool) -> None:
    """Create ``parsed``. A role without a column gets a value that passes the row checks."""
    weight = "1::DOUBLE"
    if roles.weight:
        weight = number_sql(raw, roles.weight)
        if key(roles.weight.name) == "pdrop":
            weight = f"CASE WHEN {roles.weight.text} IS NULL THEN 1 ELSE 1 / (1 - {weight}) END"
    propensity, click = roles.propensity, f"coalesce({reward or 0} <> 0, false)::DOUBLE"
    if roles.click:
        click = counted_clicks(raw, roles) if roles.impressions else click_sql(raw, roles.click)
    [(resources,)] = run(
        raw.connection,
        "parse_rows",
        kind="TABLE" if raw.rows * len(raw.columns) <= KEPT_CELLS else "VIEW",
        view="joined" if joined else raw.view,
        resource=roles.action.text if roles.action else "''",
        click="joined_click" if joined else click,
        reward=reward or "0::DOUBLE",
        cost=number_sql(raw, roles.cost) if roles.cost else "0::DOUBLE",
        impressions=number_sql(raw, roles.impressions) if roles.impressions else "1::DOUBLE",
        propensity=number_sql(raw, propensity) if isinstance(propensity, Column) else "1::DOUBLE",
        weight=weight,
        time=clock.sql,
        eligible=eligible_sql(raw, roles),
    )
    require_few_resources(raw, resources)


def _describe(raw: Raw, description: dict[str, Any]) -> None:
    findings = raw.reading.findings
    patterns = description.pop("eligibility")
    if (ran_out := description.pop("ran_out")) is not None:
        patterns = np.hstack([patterns, ran_out])
    description |= {
        "has_ran_out": ran_out is not None,
        "source_rows": raw.rows,
        "options": raw.reading.options.to_dict(),
        "mapping": findings.mapping,
        "notes": findings.notes,
        "warnings": [
            {"code": x.code, "message": x.message, "consequence": x.consequence}
            for x in findings.warnings
        ],
    }
    bits = None if patterns is None else np.packbits(patterns, axis=1).tobytes()
    raw.connection.execute(statement("store_description"), [json.dumps(description), bits])
    # Closing a connection would checkpoint too, but would hide a failure to write.
    raw.connection.execute("CHECKPOINT store; DETACH store")
