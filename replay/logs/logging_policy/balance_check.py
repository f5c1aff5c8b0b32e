"""Whether the propensities agree with what was shown, within groups of rows.

In any group that is fixed before the choice, Σ 1/p over the rows that show a resource should equal
the rows that could have shown it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from replay.logs.checks.rows import ValidRows
from replay.logs.database import statement
from replay.logs.logging_policy.eligibility import Eligibility
from replay.logs.sources.raw import Raw
from replay.utils.phrases import shown

_SAMPLE_ROWS, _SAMPLE_CELLS = 200_000, 4_000_000
_LEVELS, _BANDS, _FEWEST_ROWS = 10, 5, 20
# A group is off if it misses by this many standard errors, and by this share.
_SURE, _LARGE = 5.0, 0.05

Grouping = tuple[str, np.ndarray]


class _Shown(NamedTuple):
    """A sample of rows. ``eligible`` is rows by resources, or one row if all are alike."""

    resource: np.ndarray
    weight: np.ndarray
    eligible: np.ndarray
    rows_per_user: float

    def ratios(self, propensity: np.ndarray, group: np.ndarray) -> np.ndarray:
        """By group and resource, Σ 1/p over what it should be, or 1 where that is not off."""
        size, count = group.max() + 1, self.eligible.shape[1]
        cell, exposure = group * count + self.resource, self.weight / propensity
        rows, found, squares = (
            np.bincount(cell, values, size * count).reshape(size, count)
            for values in (None, exposure, exposure**2)
        )
        reach = np.bincount(group, self.weight, size)[:, None] * self.eligible[:1]
        if len(self.eligible) > 1:
            reach = np.eye(size)[group].T @ (self.weight[:, None] * self.eligible)
        # The variance of Σ 1/p, at its own size or at the right one if that is larger.
        spread = np.maximum(squares / np.maximum(found, 1e-300) - 1, 1e-6)
        error = np.sqrt(self.rows_per_user * spread * np.maximum(reach, found))
        off = np.abs(found - reach) > np.maximum(_SURE * error, _LARGE * reach)
        return np.divide(found, reach, out=np.ones(off.shape), where=off & (rows >= _FEWEST_ROWS))


def check_balance(
    raw: Raw, valid: ValidRows, eligibility: Eligibility, features: list[str], users: float | None
) -> None:
    """It needs ``store.events``."""
    patterns, resources = eligibility.patterns, eligibility.resources
    columns = ["resource", "propensity", f"{'weight' if valid.weighted else 1.0}::DOUBLE AS weight"]
    columns += ["pattern"] * (patterns is not None) + [f"f{k}" for k in range(len(features))]
    most = min(_SAMPLE_ROWS, _SAMPLE_CELLS // max(len(columns), len(resources)))
    every = math.ceil(valid.impressions / most)
    rows = raw.connection.sql(
        statement("sample_events", columns=", ".join(columns), every=every)
    ).pl()
    propensity, resource = rows["propensity"].to_numpy(), rows["resource"].to_numpy().astype(int)
    eligible = np.ones((1, len(resources))) if patterns is None else patterns[rows["pattern"]]
    sample = _Shown(resource, rows["weight"].to_numpy(), eligible, 1 + ((users or 1) - 1) / every)
    groupings = list(_groupings(rows, features, len(resources) == 2 and patterns is None))

    def faults(propensity: np.ndarray) -> list[tuple[str, np.ndarray]]:
        each = ((words, sample.ratios(propensity, group)) for words, group in groupings)
        return [(words, ratios) for words, ratios in each if (ratios != 1).any()]

    if not (found := faults(propensity)):
        return
    for other in range(2 * (len(resources) == 2 and propensity.max() < 1)):
        if not faults(np.where(resource == other, 1 - propensity, propensity)):
            raw.reading.findings.fail(
                "propensity_of_treatment",
                f"{raw.name}: the propensity is the probability of {shown(resources[1 - other])} "
                f"on every row, also where {shown(resources[other])} was shown. It must be that of "
                "the resource that was shown: on those rows, write 1 minus it.",
            )
            return
    # What is off over the whole log has a warning of its own.
    whole = sample.ratios(propensity, np.zeros(len(rows), int))[0] == 1
    for words, ratios in found:
        if (misses := np.abs(np.log(ratios)) * whole).any():
            group, index = np.unravel_index(misses.argmax(), misses.shape)
            raw.reading.findings.warn(
                "propensity_mismatch",
                f"Among rows that are alike in {words}, {shown(resources[index])} appears "
                f"{ratios[group, index]:.2f} times as often as the propensities imply, and "
                "estimates may be off by as much. Check --propensity, and whether rows were "
                "filtered or resources were not always eligible.",
            )
            return


def _groupings(rows: pl.DataFrame, features: list[str], two_resources: bool) -> Iterator[Grouping]:
    for index, name in enumerate(features):
        yield shown(name), _groups(rows[f"f{index}"])
    yield "their time", np.arange(len(rows)) * _BANDS // len(rows)
    yield "everything", np.zeros(len(rows), int)
    if two_resources:
        # The pair of probabilities is known before the choice, whichever of them was logged.
        yield "their propensities", _groups((rows["propensity"] - 0.5).abs().round(6))


def _groups(values: pl.Series) -> np.ndarray:
    """Bands of a number, or the commonest values and the rest."""
    if values.dtype.is_numeric() and values.n_unique() > _LEVELS:
        return (
            (values.rank("min").cast(int) * _BANDS // (len(values) + 1))
            .fill_null(_BANDS)
            .to_numpy()
        )
    counts = (
        values.drop_nulls().alias("level").value_counts().sort("count", "level", descending=True)
    )
    levels = counts["level"].head(_LEVELS)
    numbers = range(len(levels))
    return values.replace_strict(levels, numbers, default=len(levels)).cast(int).to_numpy()
