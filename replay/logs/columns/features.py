"""Choosing the features."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import polars as pl

from replay.logs.columns.feature_types import DATES, FeatureColumn, feature_of
from replay.logs.columns.leaks import click_leak, describes_resource, reward_leak
from replay.logs.columns.numbers import is_numeric
from replay.logs.columns.people import identifies_people
from replay.logs.columns.roles import (
    COSTS,
    ID_NAME,
    UNNAMED_COLUMN,
    USUAL,
    Roles,
    named_features,
    names,
    period_columns,
)
from replay.logs.columns.times import holds_dates
from replay.logs.database import run
from replay.logs.names import key, keys, lookalikes, natural, suggestion
from replay.logs.sources.raw import Column, Raw
from replay.logs.values import view_sql
from replay.utils.errors import Notice
from replay.utils.phrases import counted, listed, shown

_SAMPLE_ROWS = 200_000
_SAMPLE_CELLS = 8_000_000
_COUNTER_NAMES = keys("index row row_number step")
# Text is an id if most rows have a value of their own, and there are more values than this.
_FEW_VALUES = 20
# So it is with under _ROWS_PER_VALUE rows for each of many values. A name such as shop_id needs
# fewer of them.
_ROWS_PER_VALUE, _MANY_VALUES, _MANY_NAMED_IDS = 50, 1_000, 100
# A column in which no value repeats is an id from this many rows on. Whole numbers, unless they
# are in order, need more: amounts seldom repeat either.
_UNIQUE_TEXTS, _UNIQUE_IN_ORDER, _UNIQUE_NUMBERS = 10, 20, 1_000
# Reasons to leave a column out.
ID_LIKE, PERSONAL = "id-like", "identifies people"
_CONSTANT = "constant"
_COST = "may be a cost"
_UNIT = "the unit"
_AFTERWARDS = "not known before the choice"
_NOT_NAMED = "not in --features"


@dataclass(frozen=True)
class ChosenColumns:
    """``aside`` are no features, but are kept for policies: constants, the unit, and the
    predictions that a policy names. ``left_out`` has the reason for each other column."""

    features: list[FeatureColumn]
    aside: list[FeatureColumn]
    left_out: dict[str, str]


def choose_features(
    raw: Raw,
    roles: Roles,
    id_column: Column | None,
    unit: Column | None,
    rows: int,
    of_offers: Collection[str],
) -> ChosenColumns:
    """The named features, or by default every column that can serve. It needs ``valid``. Those
    ``of_offers`` may be named too, and are no features of the customer."""
    named, elsewhere = named_features(raw), set(map(key, of_offers))
    keep = raw.reading.options.keep
    taken = {column.sql for _, column in roles.columns()} | {id_column.sql if id_column else ""}
    taken |= {column.sql for column in raw.named(raw.reading.request or "") if raw.reading.request}
    # By name, so that the order of a file's columns changes no result.
    free = sorted((c for c in raw.columns if c.sql not in taken), key=lambda c: natural(c.name))
    # A column can be constant in this log, and so no default feature, yet matter to Θ.
    wanted_names = raw.reading.options.needed if named is None else named
    insisted = _named_columns(
        raw, roles, [x for x in wanted_names if raw.named(x) or key(x) not in elsewhere]
    )
    columns = insisted if named is not None else free + [c for c in insisted if c not in free]
    others = [column for column in free if column not in columns]
    asked = [column for column in others if column.name.startswith(keep)]
    chosen = ChosenColumns([], [], {column.name: _NOT_NAMED for column in others})
    chosen.left_out.update(
        {c.name: f"it is the {r}" for r, c in roles.columns() if c not in columns}
    )
    if not (sampled := columns + asked):
        return chosen
    every = math.ceil(rows / min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(sampled)))
    in_view = ", ".join(sql for column in sampled for sql in column.in_view)
    run(raw.connection, "sample_rows", columns=in_view, every=every)
    counts = roles.impressions is not None
    outcome = raw.connection.sql("SELECT resource, click, reward, propensity FROM sample").pl()

    unfit: dict[str, list[str]] = {}
    for column in sampled:
        feature, values = feature_of(raw, column)
        is_named = named is not None or column in insisted
        reason = None if is_named else unfit_for_feature(raw, feature, values, every > 1)
        if reason is None and not is_named and column is unit:
            reason = _UNIT
        if reason is None and not is_named and counts and feature.kind == "number":
            reason = "may be totals, like the impressions"
        if reason is not None:
            unfit.setdefault(reason, []).append(column.name)
        wanted = column.name.startswith(keep) and reason != _AFTERWARDS
        tested = (wanted and values.n_unique() > 1) or (not reason and column not in asked)
        leak = _leak(values, outcome, counts) if tested else None
        if leak and column not in asked and not reason:
            warn_of_leak(raw, feature.name, leak, is_named)
        if column not in asked and not reason and (not leak or is_named):
            chosen.features.append(feature.typed(raw))
            _report_missing(raw, feature)
            _report_spellings(raw, feature, values)
        elif not leak and (wanted or reason in (_CONSTANT, _UNIT)):
            chosen.aside.append(feature.typed(raw))
            chosen.left_out.pop(column.name, None)
            if wanted:
                _report_missing(raw, feature)
        else:
            chosen.left_out[column.name] = f"it {leak.message}" if leak else str(reason)
    _report_unfit(raw, roles, unfit)
    return chosen


def _report_unfit(raw: Raw, roles: Roles, unfit: dict[str, list[str]]) -> None:
    """``unfit`` has the columns that were left out for each reason."""
    options, findings = raw.reading.options, raw.reading.findings
    for reason, left in unfit.items():
        findings.notes.append(f"Left out of the features ({reason}): {listed(left)}.")
    in_file_order = not (roles.time or options.time or options.shuffle or roles.impressions)
    if DATES in unfit and in_file_order:
        findings.add(
            "no_time_column",
            f"Rows are replayed in file order, though the log has dates: {listed(unfit[DATES])}"
            ". Name the time of the impression with --time, or pass --time none.",
        )


def _named_columns(raw: Raw, roles: Roles, named: Sequence[str]) -> list[Column]:
    columns: list[Column] = []
    outcomes = {
        c.sql: r
        for r, c in roles.columns()
        if r in ("action", "click", "reward", "propensity", "cost", "outcomes")
    }
    for name in named:
        found = raw.named(name)
        if len(found) != 1:
            problem = "several columns" if found else "no column"
            raw.reading.findings.add(
                "missing_column",
                f"{raw.name} has {problem} {shown(name)} for the features."
                f"{suggestion(name, names(raw))} Its columns are {listed(names(raw), 30)}.",
            )
        elif found[0].sql in outcomes:
            raw.reading.findings.add(
                "ambiguous_column",
                f"{shown(name)} is the {outcomes[found[0].sql]}, which a policy may not see. "
                "Remove it from --features.",
            )
        elif found[0] not in columns:
            columns.append(found[0])
    return columns


def unfit_for_feature(
    raw: Raw, feature: FeatureColumn, values: pl.Series, sampled: bool
) -> str | None:
    """Why a column is not a feature by default."""
    name = key(feature.name)
    if UNNAMED_COLUMN.fullmatch(feature.name):
        return "unnamed"
    if name in USUAL["propensity"][0] | USUAL["propensity"][1] | USUAL["click"][0]:
        return _AFTERWARDS
    if name in COSTS and feature.kind == "number" and raw.reading.options.cost is None:
        return _COST
    if feature.form:
        return feature.form
    periods = [column for column in period_columns(raw) if column.name == feature.name]
    if periods and values.has_nulls() and holds_dates(raw, periods[0]):
        return DATES  # such as 20240301, which would be the time if every row had one
    filled = values.drop_nulls()
    different = filled.n_unique()
    if different + values.has_nulls() <= 1:
        seen = view_sql(feature.sql, feature.kind)
        varies = sampled and run(raw.connection, "feature_varies", value=seen)[0][0]
        return None if varies else _CONSTANT
    if feature.kind == "text":
        many = _MANY_NAMED_IDS if ID_NAME.search(feature.name) else _MANY_VALUES
        mostly_own = different > max(_FEW_VALUES, len(filled) / 2)
        scattered = different > max(many, len(filled) / _ROWS_PER_VALUE)
        if mostly_own or scattered or different == len(values) >= _UNIQUE_TEXTS:
            return ID_LIKE
    elif (filled == filled.round()).all() and different == len(values):
        in_order = filled.is_sorted() or filled.is_sorted(descending=True)
        if name in _COUNTER_NAMES or different >= (
            _UNIQUE_IN_ORDER if in_order else _UNIQUE_NUMBERS
        ):
            return ID_LIKE
    return PERSONAL if identifies_people(feature.name, values) else None


def _leak(values: pl.Series, rows: pl.DataFrame, counts: bool) -> Notice | None:
    """The sign that a column was not known before the choice."""
    if not counts and (evidence := click_leak(values, rows["click"])):
        return Notice("leaking_feature", f"gives away the click: {evidence}")
    if not counts and (evidence := reward_leak(values, rows["reward"])):
        return Notice("leaking_feature", f"gives away the reward: {evidence}")
    # Where the log says that nothing was drawn, the resource may just as well follow from it.
    was_drawn = not (rows["propensity"] == 1).all(ignore_nulls=False)
    if was_drawn and describes_resource(values, rows["resource"], counts):
        return Notice("resource_feature", "follows from the resource that was shown")
    return None


def warn_of_leak(raw: Raw, name: str, leak: Notice, named: bool) -> None:
    finding, remedy = leak.code, "It was left out."
    if named:
        finding, remedy = "named_leak", "That biases every figure: remove it from --features."
    if named and leak.code == "resource_feature":
        finding = "named_resource_feature"
    raw.reading.findings.add(finding, f"{shown(name)} {leak.message}. {remedy}")


def _report_spellings(raw: Raw, feature: FeatureColumn, values: pl.Series) -> None:
    if feature.kind == "text" and (twins := lookalikes(values.drop_nulls().unique().sort())):
        raw.reading.findings.add(
            "similar_categories",
            f"These count as different values of {shown(feature.name)}: {listed(twins)}. "
            "If some are the same, spell them alike.",
        )


def _report_missing(raw: Raw, feature: FeatureColumn) -> None:
    findings, column = raw.reading.findings, feature.column
    lacking = [source for source in raw.first_rows if source not in column.sources]
    if lacking and not raw.reading.sparse:
        findings.add(
            "unreadable_feature",
            f"{lacking[0]} has no column {shown(column.name)}, so that feature is missing in its "
            "rows. If it has another name there, rename it.",
        )
    if feature.kind == "number" and (column.kind == "float" or not is_numeric(raw, column)):
        # Unlike isinf, this lets a scan pass over row groups by their statistics.
        unreadable = f"{column.sql} IN ('inf'::DOUBLE, '-inf'::DOUBLE)"
        if column.kind == "text":
            number = view_sql(feature.sql, "number")
            unreadable = f"CASE WHEN {number} IS NULL THEN NOT is_blank({column.sql}) END"
        [(count, row, text)] = run(
            raw.connection, "unreadable_numbers", column=column.sql, unreadable=unreadable
        )
        if count:
            findings.add(
                "unreadable_feature",
                f"{raw.where(row)}: {shown(column.name)} is {shown(text)}, which is not a finite "
                f"number like its other values. It counts as missing in {counted(count, 'row')}.",
            )
