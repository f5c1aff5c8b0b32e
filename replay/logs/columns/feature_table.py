"""Joining features from a second table, such as one row per user."""

from dataclasses import replace
from pathlib import Path

from replay.logs.columns.roles import USUAL, first_among, names
from replay.logs.columns.side_tables import require_sound
from replay.logs.database import run
from replay.logs.formats.chunks import Reading
from replay.logs.names import key, keys
from replay.logs.sources.raw import Column, Raw, open_raw
from replay.utils.errors import InputError
from replay.utils.phrases import counted, listed, shown


def join_features(log: Raw, scratch: Path) -> Raw:
    """The log with the table's columns, as the view ``raw``."""
    options, findings = log.reading.options, log.reading.findings
    ours = frozenset(map(key, names(log)))
    reading = Reading(options.for_another_file(), findings, ours, is_log=False)
    table = open_raw(log.connection, "raw_features", options.features_from, scratch, reading)
    require_sound(table)
    our_key, their_key = _key_columns(log, table)
    _refuse_items(log, table, our_key)
    theirs = [column for column in table.columns if column is not their_key]
    if not theirs:
        raise InputError(f"{table.name} has only the key {shown(their_key.name)}. Add features.")
    # A column called "time" or "weight" must not be taken for that role.
    taken = ours | log.reading.expected | keys("weight weights")
    added = [
        replace(
            column,
            name=f"feature.{column.name}" if key(column.name) in taken else column.name,
            path=() if key(column.name) in taken else column.path,
            sql=f"joined_{column.sql}",
            sources=set(log.first_rows),
        )
        for column in theirs
    ]
    [(repeats, clashes, clash, unmatched, first)] = run(
        log.connection,
        "join_features",
        their_key=_as_key(their_key),
        our_key=_as_key(our_key),
        columns=", ".join(f"{sql} AS joined_{sql}" for each in theirs for sql in each.in_view),
        names=", ".join(sql for column in added for sql in column.in_view),
        view=log.view,
    )
    if clashes:
        raise InputError(
            f"{table.where(clash)} has the {shown(their_key.name)} of an earlier row, with other "
            f"values ({counted(clashes, 'key')} in all). Keep one row for each."
        )
    findings.mapping["features from"] = f"{table.name}, joined on {our_key.name}"
    if repeats:
        findings.notes.append(f"{table.name}: passed over {counted(repeats, 'exact duplicate')}.")
    if unmatched:
        problem = (
            f"{counted(unmatched, 'row')} of {log.rows:,} found no match in {table.name}, such as "
            f"the {shown(our_key.name)} of {log.where(first)}."
        )
        if unmatched == log.rows:
            raise InputError(f"{problem} Check --key, and that both files spell it alike.")
        findings.add("unmatched_features", f"{problem} Those features count as missing there.")
    return replace(log, view="raw", columns=[*log.columns, *added])


def _refuse_items(log: Raw, table: Raw, our_key: Column) -> None:
    given = log.reading.options.action
    actions = log.named(given) if given else first_among(log, USUAL["action"])
    if our_key in actions:
        raise InputError(
            f"{table.name} describes each {shown(our_key.name)}, so it is a table of items. Give "
            "it as --items. As the customer's features, its columns would give away what was shown."
        )


def _as_key(column: Column) -> str:
    """pandas writes the id 7 as 7.0 in a column that has a missing value."""
    return rf"regexp_replace({column.text}, '^(-?\d+)\.0+$', '\1')"


def _key_columns(log: Raw, table: Raw) -> tuple[Column, Column]:
    given = log.reading.options.key
    pairs = [(log.named(name), table.named(name)) for name in ([given] if given else names(table))]
    shared = [(ours[0], theirs[0]) for ours, theirs in pairs if len(ours) == len(theirs) == 1]
    if len(shared) != 1:
        for ours, _ in shared:
            _refuse_items(log, table, ours)
        nothing = f"no column {given!r}" if given else "no column"
        found = listed(ours.name for ours, _ in shared) or nothing
        raise InputError(
            f"{log.name} and {table.name} share {found}. Give the key the same name in both, and "
            f"pass it with --key. The second has {listed(names(table))}. If it describes the "
            "resources, give it as --items."
        )
    return shared[0]
