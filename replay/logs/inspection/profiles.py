"""Overlap and drift in a loaded log. Figures are rounded, as threads sum in no fixed order."""

import math
from dataclasses import dataclass

import numpy as np

from replay.logs.checks.exposure import reach_of
from replay.logs.columns.times import time_text
from replay.logs.database import run
from replay.logs.findings import Findings
from replay.logs.lists import Lists
from replay.logs.store.log import Log
from replay.utils.attribute_docs import lists_attributes
from replay.utils.chi_square import ChiSquare
from replay.utils.phrases import listed

_SIGNIFICANCE = 1e-4
_SAMPLE_ROWS = 100_000
# Coverage is doubtful if its logarithm is further from 0 than this, and than so many errors.
_COVERAGE_TOLERANCE, _COVERAGE_ERRORS = 0.1, 5
# A log is cut into at most so many blocks of time, each of at least so many rows.
_MOST_BLOCKS, _BLOCK_ROWS = 10, 100
# With fewer clicks than this, most comparisons are undecided.
_FEW_CLICKS = 100
# The click rate drifts if one block's is this multiple of another's.
_DRIFT = 1.2
# A feature shifts if a block is this far from the whole, in total variation distance.
_SHIFT = 0.05
# sql/feature_drift.sql numbers a feature's levels from -1, for missing, to 11.
_LEVELS = 13


@lists_attributes
@dataclass(frozen=True)
class ResourceSummary:
    """What a log holds about one resource. The last three figures are None without propensities."""

    name: str
    """The resource."""
    rows: int
    """The rows in which it was shown."""
    clicks: int
    """The clicks in those rows."""
    min_propensity: float | None = None
    """The lowest propensity of those rows."""
    coverage: float | None = None
    """The traffic that its rows stand for, over that in which it was eligible. It is near 1 if the
    propensities are right and every customer could be reached."""
    effective_sample_size: float | None = None
    """How many equally weighted rows would say as much as its rows do."""


@lists_attributes
@dataclass(frozen=True)
class TimeBlock:
    """One of up to ten stretches of a log."""

    start: str
    """The time of its first row, or that row's number if the log has no times."""
    end: str
    """The same for its last row."""
    rows: int
    """The rows in it."""
    clicks: int
    """The clicks in it."""
    click_rate: float
    """The share of its impressions that were clicked, allowing for any weights."""


@lists_attributes
@dataclass(frozen=True)
class FeatureSummary:
    """One feature of a log."""

    name: str
    """Its column."""
    kind: str
    """``number`` or ``text``."""
    shift: float
    """The share of customers by which a stretch of the log differs most from the whole in this
    feature: the largest total variation distance."""


def _rounded(value: float) -> float:
    return float(f"{value:.9g}")


def _weight(log: Log) -> str:
    return "weight" if log.weighted else "1"


def summarise_resources(log: Log, findings: Findings) -> list[ResourceSummary]:
    rows = "events"
    if log.estimated:
        rows = "(SELECT * EXCLUDE (propensity) FROM events) POSITIONAL JOIN estimates"
    lists = Lists.of_all(len(log.resources)) if log.lists is None else log.lists.logged
    with log.cursor() as cursor:
        sums = {r[0]: r[1:] for r in run(cursor, "overlap", weight=_weight(log), rows=rows)}
        eligible = reach_of(
            cursor, lists, "0" if log.lists is None else "pattern", _weight(log), "events"
        )
    summaries, doubtful = [], []
    for index, name in enumerate(log.resources):
        count, clicks, least, total, squares = sums.get(index, (0, 0, None, None, None))
        if least is None:
            summaries.append(ResourceSummary(name, count, clicks))
            continue
        coverage, effective = total / eligible[index], total * (total / squares)
        summaries.append(
            ResourceSummary(name, count, clicks, least, _rounded(coverage), _rounded(effective))
        )
        by_chance = _COVERAGE_ERRORS / math.sqrt(effective / log.rows_per_unit)
        if abs(math.log(coverage)) > max(_COVERAGE_TOLERANCE, by_chance):
            doubtful.append(name)
    if doubtful:
        findings.add(
            "weak_overlap",
            f"Coverage is far from 1 for {listed(doubtful)}. Either the propensities are wrong, or "
            "some customers could never be shown these. Check --propensity, and say what could not "
            "be offered with --eligible or --schedule FILE.",
        )
    return summaries


def _blocks(log: Log) -> int:
    return max(1, min(_MOST_BLOCKS, log.rows // _BLOCK_ROWS))


def summarise_clicks(log: Log, findings: Findings) -> list[TimeBlock]:
    with log.cursor() as cursor:
        time = "rowid + 1" if log.options.get("shuffle") and "time" not in log.options else "time"
        parts = {"blocks": _blocks(log), "rows": log.rows, "weight": _weight(log), "time": time}
        found = run(cursor, "drift", **parts)
    blocks = [
        TimeBlock(
            time_text(start, log.dated), time_text(end, log.dated), rows, clicks, _rounded(rate)
        )
        for _, rows, clicks, rate, start, end in found
    ]
    clicks = sum(block.clicks for block in blocks)
    if clicks < _FEW_CLICKS:
        findings.add(
            "few_clicks",
            f"The log has few clicks ({clicks}), so most comparisons will be undecided. "
            "Use a longer log.",
        )
    counts = np.array([[block.clicks, block.rows - block.clicks] for block in blocks])
    low, high = (extreme(block.click_rate for block in blocks) for extreme in (min, max))
    if high > _DRIFT * low and _differ(counts / log.rows_per_unit):
        findings.add(
            "click_drift",
            f"The click rate moves between {low:.2%} and {high:.2%} over the log. A change of "
            "customers or of logging policy does no harm. If customers' tastes changed, replay "
            "each period by itself. If it falls at the end, the newest outcomes may not be in yet.",
        )
    return blocks


def summarise_features(log: Log, findings: Findings) -> dict[str, float]:
    """For each feature, the largest total variation distance of a block from the whole log."""
    shifts, shifting = {}, []
    with log.cursor() as cursor:
        for name, kind in log.features.items():
            cells = run(
                cursor,
                "feature_drift",
                feature=log.view_sql(name),
                numeric=kind == "number",
                blocks=_blocks(log),
                rows=log.rows,
                every=math.ceil(log.rows / _SAMPLE_ROWS),
            )
            counts = np.zeros((_blocks(log), _LEVELS))
            for block, level, count in cells:
                counts[block, level] = count
            misses = counts / counts.sum(axis=1, keepdims=True) - counts.sum(axis=0) / counts.sum()
            shifts[name] = _rounded(np.abs(misses).sum(axis=1).max() / 2)
            if shifts[name] > _SHIFT and _differ(counts / log.rows_per_unit):
                shifting.append(name)
    if shifting:
        findings.notes.append(f"The mix of arrivals shifts over the log in {listed(shifting)}.")
    return shifts


def _differ(counts: np.ndarray) -> bool:
    """Pearson's test that the rows of a table of counts are not alike."""
    counts = counts[:, counts.sum(axis=0) >= 2 * len(counts)]
    return counts.sum(axis=1).all() and ChiSquare.of_table(counts).p_value < _SIGNIFICANCE
