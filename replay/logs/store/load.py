"""The steps from a source to a stored log."""

import json
import math
import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from replay.logs.catalogue import Catalogue
from replay.logs.checks.anomalies import (
    warn_of_names,
    warn_of_repeats,
)
from replay.logs.checks.carryover import check_carryover
from replay.logs.checks.delays import without_unripe_rows
from replay.logs.checks.events import Events
from replay.logs.checks.gaps import find_gaps, report_gaps
from replay.logs.checks.order import check_grouping, check_unused_dates
from replay.logs.checks.rows import (
    report_unsound_rows,
    require_sound_row,
)
from replay.logs.checks.spillover import check_spillover
from replay.logs.columns.clicks import Delays
from replay.logs.columns.clock import Clock
from replay.logs.columns.feature_table import join_features
from replay.logs.columns.feature_types import own_types_of, stored_columns
from replay.logs.columns.features import ID_LIKE, PERSONAL, ChosenColumns, choose_features
from replay.logs.columns.pages import paging_of, report_pages, warn_of_pages
from replay.logs.columns.roles import EXPECTED, Roles, is_id_name
from replay.logs.columns.side_tables import reporting_damage
from replay.logs.columns.times import moment, set_timezone, time_text
from replay.logs.columns.totals import with_totals_marked
from replay.logs.database import (
    is_disk_full,
    limit_memory,
    literal,
    path_text,
    statement,
    workbench,
)
from replay.logs.findings import Findings
from replay.logs.formats.chunks import Reading
from replay.logs.items.actions import of_actions
from replay.logs.items.describing import (
    Described,
    catalogue_of,
    describe,
    store_pairs,
    without_leaks,
)
from replay.logs.items.requests import Candidates, by_request
from replay.logs.logging_policy.balance_check import check_balance
from replay.logs.logging_policy.eligibility import (
    Eligibility,
    add_list_sizes,
    find_patterns,
)
from replay.logs.logging_policy.schedule import Schedule
from replay.logs.logging_policy.units import Unit, unit_of
from replay.logs.names import abridged, key
from replay.logs.options import LogOptions
from replay.logs.query.running import query_text, run_query
from replay.logs.sources.origin import origin_of
from replay.logs.sources.paths import source_names
from replay.logs.sources.raw import Column, Raw, open_raw, remedy_for_no_rows
from replay.logs.store.checking import Checked, checked_rows, roles_and_clock
from replay.logs.store.events import TABLE_ROW, Grouped, store_events
from replay.logs.values import OwnTypes
from replay.utils.errors import InputError

# So that every DuckDB that can be installed beside this package opens the file.
_STORAGE = "v1.3.0"
_MOST_IDS = 3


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
    named += [options.time, options.join_on, options.request, options.shown]
    expected = EXPECTED | {
        key(name) for name in (*named, options.propensity) if isinstance(name, str)
    }
    typed = options.query if str(options.query).lower().endswith(".sql") else None
    origin = origin_of(
        source, options.clicks, options.features_from, options.items, options.schedule, typed
    )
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
        source_rows = raw.rows
        with reporting_damage(raw):
            if (parts := of_actions(raw, scratch) if reading.naming else by_request(raw)) is None:
                return False
        raw, candidates = parts
        if options.features_from is not None:
            with reporting_damage(raw):
                raw = join_features(raw, scratch)
            limit_memory(connection, len(raw.columns))
        with reporting_damage(raw):
            raw = with_totals_marked(raw)
            description = _build(raw, candidates, target, scratch)
            if description is not None:
                description |= {"sources": source_names(source), "origin": origin}
                description |= {"reordered": reordered, "source_rows": source_rows}
                _describe(raw, description)
    return description is not None


def _build(
    raw: Raw, candidates: Candidates | None, target: Path, scratch: Path
) -> dict[str, Any] | None:
    """Store the valid rows and return their description, or None if there are none."""
    if not require_sound_row(raw):
        return None
    roles, clock = roles_and_clock(raw)
    if (log := checked_rows(raw, roles, clock, scratch)) is None:
        return None
    raw = log.raw
    raw.connection.execute(
        f"ATTACH {literal(path_text(target))} AS store (STORAGE_VERSION '{_STORAGE}')"
    )
    described = without_leaks(raw, describe(raw, roles, log.action, candidates), log.valid)
    eligibility = _eligibility(log, candidates, described)
    unit = unit_of(raw, roles, eligibility, clock.dated)
    chosen = _chosen_columns(log, unit, described)
    customers = [column.name for column in chosen.features + chosen.aside]
    catalogue = catalogue_of(raw, log.action, described, eligibility, customers)
    events, grouped = _store(log, catalogue, eligibility, unit, chosen)
    if (until := _collected_until(raw, clock, log.joined.delays)) is not None:
        events = without_unripe_rows(events, until, bool(log.reward))
    if roles.propensity == "estimate":
        from replay.logs.logging_policy.propensities import estimate_propensities

        estimate_propensities(events, chosen.features)
        events = replace(events, estimated=True)
    hidden = _what_is_hidden(events, roles, chosen, log.schedule, bool(log.reward))
    _warn_of_ids(log, eligibility.resources)
    return hidden | _description(log, events, chosen, grouped, described.own_types(candidates))


def _eligibility(log: Checked, candidates: Candidates | None, described: Described) -> Eligibility:
    """A request keeps a list of its own where its rows or its pairs' values go with that."""
    if candidates and (candidates.request or described.pairs or described.aside):
        eligibility = store_pairs(candidates, described)
    else:
        has_column = bool(log.roles.eligible or log.roles.ran_out)
        eligibility = find_patterns(log.raw, log.valid.resources, log.schedule, has_column)
    if eligibility.lists is not None and log.roles.propensity == "uniform":
        add_list_sizes(log.raw, eligibility.lists)
    return eligibility


def _chosen_columns(log: Checked, unit: Unit | None, described: Described) -> ChosenColumns:
    drawn_for = unit.column if unit and unit.kept and not unit.period else None
    of_offers = [*described.items.items.columns, *(x.name for x in described.pairs)]
    chosen = choose_features(
        log.raw, log.roles, log.joined.id_column, drawn_for, log.valid.rows, of_offers
    )
    chosen.left_out.update(described.left_out)
    names = [feature.name for feature in chosen.features]
    log.raw.reading.findings.mapping["features"] = abridged(names) or "none"
    return chosen


def _store(
    log: Checked,
    catalogue: Catalogue,
    eligibility: Eligibility,
    unit: Unit | None,
    chosen: ChosenColumns,
) -> tuple[Events, Grouped]:
    raw, roles, valid = log.raw, log.roles, log.valid
    more = {
        "reward": "reward" if log.reward else None,
        "utc_offset": log.clock.offset,
        "weight": "weight" if valid.weighted else None,
        "delay": log.joined.delays.sql if log.joined.delays else None,
    }
    more |= {column: column for column in roles.stored_outcomes.values()}
    more |= {name: f"md5_number_lower({x.text})" for name, x in _ids(log, chosen).items()}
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
        catalogue,
        eligibility.lists,
        valid.weighted,
        estimated=False,
        dated=log.clock.dated,
        has_users=has_users,
        # The impressions that a row of totals adds up were still drawn one by one.
        unit=None if grouped.unit and grouped.unit.name == TABLE_ROW else grouped.unit,
        paged=paging is not None,
    )
    return events, grouped


def _ids(log: Checked, chosen: ChosenColumns) -> dict[str, Column]:
    """The columns that a user's table may be joined on, by where their hashes are stored."""
    raw, roles = log.raw, log.roles
    named = (x for x in raw.columns if x.name in chosen.left_out and is_id_name(x.name))
    alike = (x for x in raw.columns if chosen.left_out.get(x.name) in (ID_LIKE, PERSONAL))
    request = raw.named(raw.reading.request) if raw.reading.request else []
    every = *request, roles.user, *named, *alike
    others = [x for x in every if x and x not in (log.row_id, roles.action)]
    distinct = list({column.sql: column for column in others}.values())[:_MOST_IDS]
    ids = {f"id{number}": column for number, column in enumerate(distinct)}
    return {"row_id": log.row_id} | ids if log.row_id else ids


def _warn_of_ids(log: Checked, resources: tuple[str, ...]) -> None:
    """The names of resources, and the ids of pages and impressions."""
    warn_of_names(log.raw, log.action, resources)
    warn_of_pages(log.raw, log.roles)
    asked_of_pages = any(each.code == "slates" for each in log.raw.reading.findings.questions)
    if log.joined.id_column is None and not asked_of_pages:
        warn_of_repeats(log.raw, log.roles, log.valid.clicked)


def _description(
    log: Checked, events: Events, chosen: ChosenColumns, grouped: Grouped, of_pairs: OwnTypes
) -> dict[str, Any]:
    own_types = own_types_of(log.raw, chosen.features + chosen.aside, "store.events")
    return {
        "rows": events.rows,
        "share_kept": events.rows / log.valid.impressions,
        "resources": events.resources,
        "catalogue": events.catalogue,
        "patterns": None if events.lists is None else len(events.lists),
        "features": {feature.name: feature.kind for feature in chosen.features},
        "aside": {column.name: column.kind for column in chosen.aside},
        "own_types": own_types.beside(of_pairs).to_dict(),
        "left_out": chosen.left_out,
        "weighted": events.weighted,
        "has_rewards": bool(log.reward),
        "outcomes": log.roles.stored_outcomes,
        "paged": events.paged,
        "rows_per_user": grouped.rows_per_user,
        "unit": grouped.unit and asdict(grouped.unit),
        "dated": log.clock.dated,
        "zone": log.raw.reading.options.timezone or log.clock.zone,
        "has_offsets": log.clock.offset is not None,
        "has_ids": log.row_id is not None,
        "ids": {column.name: stored for stored, column in _ids(log, chosen).items()},
        "estimated": events.estimated,
    }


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
    marks_silence = roles.ran_out is not None or (
        events.lists is not None and events.lists.silent.any()
    )
    lists_each_row = roles.eligible is not None or raw.reading.request is not None
    gaps = find_gaps(events, lists_each_row and not marks_silence, ending)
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


def _describe(raw: Raw, description: dict[str, Any]) -> None:
    findings = raw.reading.findings
    description["catalogue"], items = description["catalogue"].to_stored()
    description |= {
        "options": raw.reading.options.to_dict(),
        "mapping": findings.mapping,
        "notes": findings.notes,
        "warnings": [
            {"code": x.code, "message": x.message, "consequence": x.consequence}
            for x in findings.warnings
        ],
    }
    raw.connection.execute(statement("store_description"), [json.dumps(description), items])
    # Closing a connection would checkpoint too, but would hide a failure to write.
    raw.connection.execute("CHECKPOINT store; DETACH store")
