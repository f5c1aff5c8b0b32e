"""Which columns describe an item and which a pair, and the catalogue that they make."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from replay.logs.catalogue import NAME, PRICES, Catalogue
from replay.logs.checks.rows import ValidRows
from replay.logs.columns.feature_types import FeatureColumn, feature_of, own_types_of
from replay.logs.columns.features import unfit_for_feature, warn_of_leak
from replay.logs.columns.leaks import knows_items_luck, shows_choice
from replay.logs.columns.numbers import is_numeric
from replay.logs.columns.roles import Roles, named_features
from replay.logs.database import Connection, fetch, run
from replay.logs.items.item_table import read_items, require_prices, sort_attributes, typed_table
from replay.logs.items.requests import Candidates
from replay.logs.lists import Lists
from replay.logs.logging_policy.eligibility import Eligibility, numbered
from replay.logs.names import abridged, key
from replay.logs.sources.raw import Column, Raw
from replay.logs.stored_lists import read_lists
from replay.logs.values import OwnTypes, viewed
from replay.utils.errors import InputError, Notice
from replay.utils.phrases import counted, listed, shown

_KNOWS_LUCK = Notice("leaking_feature", "gives away each item's clicks in this log")


@dataclass(frozen=True)
class Described:
    """What is known of the offers before the resources are.

    Attributes:
        items: Those of ``--items`` and of the candidates' rows together.
        pairs, aside: The columns of pairs that models read, and the others that are kept.
        left_out: Why each other column of the candidates is not kept.
    """

    items: Catalogue
    pairs: list[FeatureColumn] = field(default_factory=list)
    aside: list[FeatureColumn] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)

    def own_types(self, candidates: Candidates | None) -> OwnTypes:
        """Once the pairs are stored."""
        stored = self.pairs + self.aside
        return (
            own_types_of(candidates.raw, stored, "store.candidates") if candidates else OwnTypes()
        )


def describe(raw: Raw, roles: Roles, action: Column, candidates: Candidates | None) -> Described:
    options, items = raw.reading.options, Catalogue((), key=action.name)
    if options.items is not None:
        items = read_items(
            options.items, action.name, raw.reading.findings, options.for_another_file()
        )
    if candidates is None:
        return Described(items)
    candidates.sample()
    given = set(map(key, items.items.columns))
    columns = [column for column in candidates.raw.columns if key(column.name) not in given]
    changing = candidates.varying(columns, "resource", "sample")
    changing += candidates.varying(
        [x for x in columns if x not in changing], "resource", "candidates"
    )
    steady = [
        feature_of(candidates.raw, x)[0].typed(candidates.raw) for x in columns if x not in changing
    ]
    described = Described(_with_attributes(items, candidates.raw, steady))
    # Pairs' values are stored beside the candidates, which these options would then change.
    if candidates.request or (options.schedule is None and options.eligible is None):
        for column in sorted(changing, key=lambda each: each.name):
            _sort_pair_column(
                described, raw, candidates.raw, column, isinstance(roles.propensity, Column)
            )
    return described


def _with_attributes(items: Catalogue, candidates: Raw, columns: list[FeatureColumn]) -> Catalogue:
    """With the ``columns`` that have one value for each item."""
    if not columns:
        return items
    values = ", ".join(f"any_value({sql}) AS {sql}" for x in columns for sql in x.column.in_view)
    rows = f"(SELECT resource, {values} FROM candidates GROUP BY resource)"
    table = typed_table(candidates, "resource", columns, rows)
    prices = {x.name: role for x in columns for role in PRICES if key(x.name) == key(role)}
    table = table.with_columns(pl.col(list(prices)).cast(pl.Float64)).rename(prices)
    for role in prices.values():
        require_prices(table[role], lambda row: f"{candidates.name}, {shown(table[NAME][row])}")
    attributes, aside = sort_attributes(table, [x for x in columns if x.name not in prices])
    if items.items.width:
        given = items.for_resources(table[NAME].to_list()).items
        table = pl.concat(
            [given.head(len(table)).with_columns(table), given[len(table) :]], how="diagonal"
        )
    return replace(
        items,
        items=table,
        attributes={**items.attributes, **attributes},
        aside={**items.aside, **aside},
    )


def _sort_pair_column(
    described: Described, log: Raw, candidates: Raw, column: Column, has_propensities: bool
) -> None:
    """Where propensities were not logged, a column that foretells the choice may be the sign that
    they are wrong. It is then kept, for the check of their balance to find."""
    options, named = log.reading.options, named_features(log)
    feature, values = feature_of(candidates, column)
    is_named = key(column.name) in map(key, options.needed if named is None else named)
    reason = None if is_named else unfit_for_feature(candidates, feature, values, sampled=False)
    if not (is_named or reason or named is None):
        reason = "not in --features"
    is_shown = log.connection.sql("SELECT is_shown FROM sample").pl().to_series()
    if has_propensities and not is_named and shows_choice(values, is_shown):
        message = f"{shown(column.name)} gives away which candidate was shown. It was left out."
        log.reading.findings.add("resource_feature", message)
        described.left_out[column.name] = "it gives away which candidate was shown"
    elif reason is None:
        described.pairs.append(feature.typed(candidates))
    elif column.name.startswith(options.keep):
        described.aside.append(feature.typed(candidates))
    else:
        described.left_out[column.name] = reason


def without_leaks(raw: Raw, described: Described, valid: ValidRows) -> Described:
    """Without the items' columns that sum up this log's own clicks, unless the user named them."""
    items, named = described.items, set(map(key, named_features(raw) or ()))
    numbers = [
        name for name, kind in {**items.attributes, **items.aside}.items() if kind == "number"
    ]
    if not numbers or valid.impressions != valid.rows:
        return described
    table, leaks = items.for_resources(valid.resources).table, []
    rows, clicks = np.array([(each.rows, each.clicked) for each in valid.groups]).T
    for name in numbers:
        values = viewed(table[name], "number")
        known = values.is_not_null().to_numpy()
        if knows_items_luck(values.drop_nulls(), rows[known], clicks[known]):
            warn_of_leak(raw, name, _KNOWS_LUCK, key(name) in named)
            leaks += [] if key(name) in named else [name]
    described.left_out.update(dict.fromkeys(leaks, f"it {_KNOWS_LUCK.message}"))
    return replace(described, items=items.without(leaks))


def store_pairs(candidates: Candidates, described: Described) -> Eligibility:
    """Write ``store.candidates`` with a list for each request, and the values of its pairs."""
    raw = candidates.raw
    names = raw.connection.sql("SELECT DISTINCT resource FROM candidates").pl().to_series()
    resources = numbered(raw, names.to_list())
    more = "".join(
        f", {x.sql} AS f{index}" for index, x in enumerate(described.pairs + described.aside)
    )
    run(raw.connection, "store_candidates", silent=candidates.ran_out, more=more)
    lists = read_lists(raw.connection, "store.candidates", candidates.patterns, len(resources))
    _refuse_repeats(candidates, lists, resources, raw.connection)
    return Eligibility(resources, lists, candidates.rows)


def _refuse_repeats(
    candidates: Candidates, lists: Lists, resources: tuple[str, ...], connection: Connection
) -> None:
    repeats = np.setdiff1d(np.flatnonzero(np.diff(lists.resource) == 0) + 1, lists.first)
    if len(repeats) and candidates.request:
        both = fetch(connection, "store.candidates", ["source_row"], repeats[0] - 1, repeats[0] + 1)
        row = max(both.to_series())
        (request,) = candidates.raw.values(row, candidates.request.text)
        raise InputError(
            f"{candidates.raw.where(row)}: the request {shown(request)} lists "
            f"{shown(resources[lists.resource[repeats[0]]])} twice. Keep one row for each of its "
            "candidates. If those are two requests, give each an id of its own."
        )


def catalogue_of(
    raw: Raw,
    action: Column,
    described: Described,
    eligibility: Eligibility,
    features: Collection[str],
) -> Catalogue:
    """``features`` are the customer's."""
    findings, resources = raw.reading.findings, eligibility.resources
    items = described.items.for_resources(resources).apart_from(features)
    by_candidate = raw.reading.request is not None
    unnamed_actions = bool(raw.reading.naming and raw.reading.naming.by_place)
    catalogue = replace(
        items,
        pairs={column.name: column.kind for column in described.pairs},
        aside={**items.aside, **{column.name: column.kind for column in described.aside}},
        is_numbered=_is_numbered(raw, action, resources),
        is_given=items.is_given or by_candidate or unnamed_actions,
        by_candidate=by_candidate,
        has_lists=eligibility.lists is not None,
    )
    for role, columns in (("attributes", catalogue.attributes), ("of pairs", catalogue.pairs)):
        if columns:
            findings.mapping[role] = abridged(list(columns))
    if raw.reading.options.items is not None:
        _report_missing_items(raw, described.items, resources)
    return catalogue


def _is_numbered(raw: Raw, action: Column, resources: tuple[str, ...]) -> bool:
    return all(map(str.isdecimal, resources)) and is_numeric(raw, action)


def _report_missing_items(raw: Raw, items: Catalogue, resources: tuple[str, ...]) -> None:
    findings = raw.reading.findings
    missing = [name for name in resources if items.spellings.find(name) is None]
    if len(missing) == len(resources):
        raise InputError(
            f"The table of items has {listed(items.resources, 3)}, and none of the log's "
            f"{listed(resources, 3)}. Check --items, and that both spell the names alike."
        )
    if missing := [name for name in missing if name.lower() != "none"]:
        findings.add(
            "unlisted_items",
            f"The table of items lacks {counted(len(missing), 'item')} of the log's "
            f"{len(resources):,}, such as {shown(missing[0])}. Their attributes count as missing.",
        )
