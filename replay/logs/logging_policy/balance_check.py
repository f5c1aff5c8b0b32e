"""Whether the propensities agree with what was shown, within groups of rows.

In any group that is fixed before the choice, Σ 1/p over the rows that show a resource should equal
the rows that could have shown it. A group that never has some resource may not have been fixed
then.
"""

import shlex
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from replay.logs.checks.events import Events
from replay.logs.checks.exposure import LARGE, Exposure
from replay.logs.columns.feature_types import FeatureColumn
from replay.logs.logging_policy.cycles import cycles_of, run_inflation
from replay.utils.phrases import shown

_SAMPLE_ROWS, _SAMPLE_CELLS = 200_000, 4_000_000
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
    """A sample of rows. ``eligible`` is rows by resources, or one row if all are alike."""

    resource: np.ndarray
    weight: np.ndarray
    eligible: np.ndarray
    rows_per_unit: float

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
    most = min(_SAMPLE_ROWS, _SAMPLE_CELLS // max(len(columns), len(events.resources)))
    rows, every = events.sample(columns, most)
    propensity, resource = rows["propensity"].to_numpy(), rows["resource"].to_numpy().astype(int)
    eligible = events.eligibility if events.patterns is None else events.patterns[rows["pattern"]]
    repeats = 1 + (events.rows_per_unit - 1) / every
    sample = _Shown(resource, rows["weight"].to_numpy(), eligible, repeats)
    two_resources = len(events.resources) == 2 and events.patterns is None
    groupings = list(_groupings(rows, features, two_resources))
    if not events.estimated and _is_of_treatment(events, sample, propensity, groupings):
        return
    if not _reports_late_feature(events, sample, propensity, groupings) and not events.estimated:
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
        name = shown(events.resources[np.argwhere(lacking)[0, 1]])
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
    """What is off by one factor over the whole log has a warning of its own, and the default
    estimator is not misled by it."""
    everyone = np.zeros(len(propensity), int)
    found = sample.sums(sample.weight / propensity, everyone)
    whole = np.maximum(found, 1e-300) / np.maximum(sample.reach(sample.weight, everyone), 1e-300)
    findings, doubt = events.raw.reading.findings, None
    silent = any(each.code == "resource_absent" for each in findings.warnings)
    for grouping in groupings:
        ratios = sample.ratios(propensity, grouping)
        if (ratios == 1).all():
            continue
        apart = sample.ratios(propensity * whole[0, sample.resource], grouping)
        misses = np.abs(np.log(apart)) * (ratios != 1)
        if not misses.any():
            continue
        worst = np.unravel_index(misses.argmax(), misses.shape)
        finding = (
            f"Among rows that are alike in {grouping.called}, {shown(events.resources[worst[1]])} "
            f"appears {ratios[worst]:.2f} times as often as the propensities imply"
        )
        if ((ratios > 1 + LARGE) & (misses > np.log(_UNSOUND))).any():
            remedy = "Log the real ones, or pass --propensity estimate."
            if grouping.feature:
                # Estimating them from a feature that the offer moved would hide the fault.
                remedy = f"{_if_late(grouping, groupings)} If it is known before, {remedy.lower()}"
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
