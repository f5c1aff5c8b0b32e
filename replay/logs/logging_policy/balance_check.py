"""Whether the propensities agree with what was shown, within groups of rows.

In any group that is fixed before the choice, Σ 1/p over the rows that show a resource should equal
the rows that could have shown it. A group that never has some resource may not have been fixed
then.
"""

import shlex
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from replay.logs.checks.events import Events
from replay.logs.checks.exposure import LARGE, Exposure
from replay.logs.columns.feature_types import FeatureColumn
from replay.logs.lists import Lists, ranges
from replay.logs.logging_policy.cycles import cycles_of, run_inflation
from replay.logs.stored_lists import read_pairs
from replay.logs.values import viewed
from replay.utils.phrases import shown

_SAMPLE_ROWS, _SAMPLE_CELLS = 200_000, 4_000_000
# Candidates are told apart by so many of their attributes, and of the columns of pairs.
_MOST_COLUMNS = 6
_LEVELS, _BANDS, _FEWEST_ROWS = 10, 5, 20
# No verdict stands where one group's miss differs from the whole log's by this factor.
_UNSOUND = 1.1
# A group lacks a resource if it has under this share of what the others would lead one to expect.
_LACKS = 0.01


class Grouping(NamedTuple):
    """Each row's ``group``, by a ``feature`` or by something that is ``called`` otherwise.

    Groups that go ``by_time`` lack a resource wherever the log is silent on it. ``inflation`` is a
    factor on the variance of their counts.
    """

    called: str
    group: np.ndarray
    feature: str | None = None
    by_time: bool = False
    inflation: float = 1.0


class _Shown(NamedTuple):
    """A sample of rows. ``eligible`` is rows by resources, or one row if all are alike. Classes of
    candidates may stand for the resources, and it then counts each row's. ``names`` are for
    messages."""

    names: Sequence[str]
    resource: np.ndarray
    weight: np.ndarray
    eligible: np.ndarray
    rows_per_unit: float

    @property
    def are_classes(self) -> bool:
        return len(set(self.names)) == 1

    def sums(self, values: np.ndarray | None, group: np.ndarray) -> np.ndarray:
        """By group and resource."""
        size, count = group.max() + 1, self.eligible.shape[1]
        return np.bincount(group * count + self.resource, values, size * count).reshape(size, count)

    def reach(self, weight: np.ndarray, group: np.ndarray) -> np.ndarray:
        """The weight of the rows in which each resource was eligible."""
        if len(self.eligible) > 1:
            return np.eye(group.max() + 1)[group].T @ (weight[:, None] * self.eligible)
        return np.bincount(group, weight)[:, None] * self.eligible

    def ratios(self, propensity: np.ndarray, grouping: Grouping) -> np.ndarray:
        """By group and resource, Σ 1/p over what it should be, or 1 where that is not off."""
        group, inflation = grouping.group, max(self.rows_per_unit, grouping.inflation)
        weight = self.weight / propensity
        rows, found, squares = (self.sums(each, group) for each in (None, weight, weight**2))
        exposure = Exposure(found, squares, self.reach(self.weight, group), inflation)
        return np.where(exposure.is_off & (rows >= _FEWEST_ROWS), exposure.ratio, 1.0)

    def lacking(self, group: np.ndarray) -> np.ndarray:
        """By group and resource, whether it is never there although it is common elsewhere."""
        rows, reach = self.sums(None, group), self.reach(np.ones(len(group)), group)
        elsewhere = (rows.sum(axis=0) - rows) / np.maximum(reach.sum(axis=0) - reach, 1)
        expected = reach * np.where(elsewhere >= 0.02, elsewhere, 0.0)
        return (expected >= _FEWEST_ROWS * self.rows_per_unit) & (rows <= _LACKS * expected)


def check_balance(events: Events, features: list[FeatureColumn]) -> None:
    columns = [
        "resource",
        "propensity",
        "weight",
        "pattern",
        *(f"f{k}" for k in range(len(features))),
        *(["slot"] if events.paged else []),
        *(["time"] if events.dated else []),
    ]
    most = min(_SAMPLE_ROWS, _SAMPLE_CELLS // max(len(columns), _width(events)))
    rows, every = events.sample(columns, most)
    propensity, repeats = rows["propensity"].to_numpy(), 1 + (events.rows_per_unit - 1) / every
    two_resources = len(events.resources) == 2 and events.lists is None
    groupings = list(_groupings(rows, features, two_resources))
    findings = events.raw.reading.findings
    before = len(findings.warnings) + len(findings.questions)
    for names, resource, eligible in _classes(events, rows):
        sample = _Shown(names, resource, rows["weight"].to_numpy(), eligible, repeats)
        _check_sample(events, sample, propensity, groupings)
        if len(findings.warnings) + len(findings.questions) > before:
            return


def _width(events: Events) -> int:
    return events.usual_candidates if events.catalogue.is_large else len(events.resources)


def _classes(
    events: Events, rows: pl.DataFrame
) -> Iterator[tuple[Sequence[str], np.ndarray, np.ndarray]]:
    """The first, second and fourth field of ``_Shown``, for each way to tell the candidates apart.
    Production may favour those with some attribute or score, or just some of the items."""
    catalogue, resource = events.catalogue, rows["resource"].to_numpy().astype(int)
    pattern = rows["pattern"].to_numpy()
    if not catalogue.is_large:
        lists = events.eligible if events.lists is None else events.eligible.take(pattern)
        yield list(map(shown, events.resources)), resource, lists.table()
        if not catalogue.pairs:
            return
    lists = events.eligible.take(pattern)
    logged = lists.find(np.arange(len(rows)), resource)

    def of(called: str, kind: np.ndarray) -> tuple[Sequence[str], np.ndarray, np.ndarray]:
        counts = replace(lists, resource=kind, size=int(kind.max()) + 1).counts()
        return [called] * counts.shape[1], kind[logged], counts

    for name, values in _pair_columns(events, pattern):
        yield of(f"a candidate with some {shown(name)}", _groups(values))
    if catalogue.is_large:
        yield of(
            "an item that is shown often",
            _favourites(lists, resource, rows["propensity"].to_numpy()),
        )
        for values in catalogue.view.get_columns()[:_MOST_COLUMNS]:
            yield of(f"an item with some {shown(values.name)}", _groups(values)[lists.resource])


def _pair_columns(events: Events, pattern: np.ndarray) -> Iterator[tuple[str, pl.Series]]:
    """Θ's view of them, for the candidates that rows of these patterns could have shown."""
    if events.lists is not None and events.catalogue.pairs:
        entries = ranges(events.lists.first[pattern], events.lists.lengths[pattern])
        entries = entries[~events.lists.silent[entries]]
        for index, (name, kind) in enumerate(list(events.catalogue.pairs.items())[:_MOST_COLUMNS]):
            stored = read_pairs(events.raw.connection, "store.candidates", [f"f{index}"], entries)
            yield name, viewed(stored.to_series(), kind)


def _favourites(lists: Lists, resource: np.ndarray, propensity: np.ndarray) -> np.ndarray:
    """For each entry, 1 if the other half of the rows show its item more than the propensities say.
    A row's own choice plays no part, so the classes are as good as fixed before it."""
    half = np.random.default_rng(0).integers(2, size=len(resource))
    is_favoured = [
        np.bincount(resource, (half != own) / propensity, lists.size) > lists.reach(half != own)
        for own in range(2)
    ]
    return np.array(is_favoured, np.int32)[half[lists.owner], lists.resource]


def _check_sample(
    events: Events, sample: _Shown, propensity: np.ndarray, groupings: list[Grouping]
) -> None:
    are_classes = sample.are_classes
    if not (events.estimated or are_classes) and _is_of_treatment(
        events, sample, propensity, groupings
    ):
        return
    if _reports_late_feature(events, sample, propensity, groupings):
        return
    if are_classes or not events.estimated:
        _report_mismatch(events, sample, propensity, groupings)


def _is_of_treatment(
    events: Events, sample: _Shown, propensity: np.ndarray, groupings: list[Grouping]
) -> bool:
    def fits(propensity: np.ndarray) -> bool:
        return all((sample.ratios(propensity, each) == 1).all() for each in groupings)

    if len(names := events.resources) != 2 or propensity.max() >= 1 or fits(propensity):
        return False
    for other in range(2):
        if fits(np.where(sample.resource == other, 1 - propensity, propensity)):
            events.raw.reading.findings.add(
                "propensity_of_treatment",
                f"{events.raw.name}: the propensity is the probability of "
                f"{shown(names[1 - other])} on every row, also where {shown(names[other])} was "
                "shown. It must be that of the resource that was shown: on those rows, write 1 "
                "minus it.",
            )
            return True
    return False


def _reports_late_feature(
    events: Events, sample: _Shown, propensity: np.ndarray, groupings: list[Grouping]
) -> bool:
    """Where a rule kept a resource from a group, logged propensities give the others its share. So
    with those, only a group that has too much of the others is suspect."""
    findings = events.raw.reading.findings
    for grouping in (each for each in groupings if each.feature):
        lacking = sample.lacking(grouping.group)
        if not events.estimated and lacking.any():
            lacking &= (sample.ratios(propensity, grouping) > 1).any(axis=1, keepdims=True)
        if not lacking.any():
            continue
        name = sample.names[np.argwhere(lacking)[0, 1]]
        finding = (
            f"Some values of {grouping.called} are never seen with {name}. "
            f"{_if_late(grouping, groupings)}"
        )
        if events.estimated and events.raw.reading.options.features is not None:
            findings.add("named_late_feature", finding)
        elif events.estimated:
            otherwise = (
                "If it is known before, name it in --features. Until then there is no verdict."
            )
            findings.add("late_feature", f"{finding} {otherwise}")
        else:
            otherwise = "If it decided what could be offered, the propensities must allow for that."
            findings.add("late_feature", f"{finding} {otherwise} Until then there is no verdict.")
        return True
    return False


def _if_late(grouping: Grouping, groupings: list[Grouping]) -> str:
    rest = ",".join(each.feature for each in groupings if each.feature and each is not grouping)
    return (
        f"If {grouping.called} is recorded after the choice, the results are wrong: leave it out, "
        f"with --features {shlex.quote(rest or 'none')}."
    )


def _report_mismatch(
    events: Events, sample: _Shown, propensity: np.ndarray, groupings: list[Grouping]
) -> None:
    """A resource that is off by one factor over the whole log has a warning of its own, and the
    default estimator is not misled by it. A class has no level of its own there."""
    everyone = np.zeros(len(propensity), int)
    found = sample.sums(sample.weight / propensity, everyone)
    whole = np.maximum(found, 1e-300) / np.maximum(sample.reach(sample.weight, everyone), 1e-300)
    whole = np.ones(whole.shape) if sample.are_classes else whole
    findings, doubt = events.raw.reading.findings, None
    silent = any(each.code == "resource_absent" for each in findings.warnings)
    # What is off in all is said of a class first.
    for grouping in sorted(groupings, key=lambda x: sample.are_classes and bool(x.group.any())):
        ratios = sample.ratios(propensity, grouping)
        if (ratios == 1).all():
            continue
        apart = sample.ratios(propensity * whole[0, sample.resource], grouping)
        misses = np.abs(np.log(apart)) * (ratios != 1)
        if not misses.any():
            continue
        worst = np.unravel_index(misses.argmax(), misses.shape)
        among = (
            f"Among rows that are alike in {grouping.called}" if grouping.group.any() else "In all"
        )
        finding = (
            f"{among}, {sample.names[worst[1]]} "
            f"appears {ratios[worst]:.2f} times as often as the propensities imply"
        )
        if ((ratios > 1 + LARGE) & (misses > np.log(_UNSOUND))).any():
            remedy = "Log the real ones, or pass --propensity estimate."
            if sample.are_classes:
                remedy = (
                    "Log the real ones. If a column that is named here is recorded after the "
                    "choice, leave it out of --features."
                )
            elif grouping.feature:
                # Estimating them from a feature that the offer moved would hide the fault.
                remedy = f"{_if_late(grouping, groupings)} If it is known before, {remedy.lower()}"
            if events.lists is None and sample.are_classes:
                remedy = f"If each row had its own candidates, name them with --eligible. {remedy}"
            findings.add("propensity_mismatch", f"{finding}, so no verdict is given. {remedy}")
            return
        # Where a resource is only missing, those offers are unsupported, and the others are sound.
        if doubt is None and not (silent and grouping.by_time):
            doubt = finding
    if doubt is not None:
        check = "Check --propensity, and whether rows were filtered or resources were not always "
        check += "eligible."
        if events.paged:
            check += " A slot's propensity is over all pages, and not given the slots before it."
        findings.add("even_mismatch", f"{doubt}, and estimates may be off by as much. {check}")


def _groupings(
    rows: pl.DataFrame, features: list[FeatureColumn], two_resources: bool
) -> Iterator[Grouping]:
    for index, each in enumerate(features):
        yield Grouping(shown(each.name), _groups(each.viewed(rows[f"f{index}"])), each.name)
    if "slot" in rows:
        yield Grouping("their slot", _groups(rows["slot"]))
    yield Grouping("their time", np.arange(len(rows)) * _BANDS // len(rows), by_time=True)
    if "time" in rows:
        inflation = run_inflation(rows["resource"].to_numpy())
        for cycle in cycles_of(rows["time"].to_numpy()):
            yield Grouping(cycle.called, cycle.part, by_time=True, inflation=inflation)
    yield Grouping("everything", np.zeros(len(rows), int))
    if two_resources:
        # The pair of probabilities is known before the choice, whichever of them was logged.
        yield Grouping("their propensities", _groups((rows["propensity"] - 0.5).abs().round(6)))


def _groups(values: pl.Series) -> np.ndarray:
    """Bands of a number, or the commonest values and the rest."""
    if values.dtype.is_numeric():
        numbers = values.cast(pl.Float64).to_numpy()
        ordered = np.sort(numbers[~np.isnan(numbers)])
        if np.count_nonzero(np.diff(ordered)) + 1 + values.has_nulls() > _LEVELS:
            edges = ordered[np.arange(1, _BANDS) * len(ordered) // _BANDS]
            return np.where(np.isnan(numbers), _BANDS, edges.searchsorted(numbers))
    counts = (
        values.drop_nulls().alias("level").value_counts().sort("count", "level", descending=True)
    )
    levels = counts["level"].head(_LEVELS)
    return (
        values.replace_strict(levels, range(len(levels)), default=len(levels)).cast(int).to_numpy()
    )
