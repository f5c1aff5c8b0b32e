"""Deriving the customer types."""

import warnings

import numpy as np
import polars as pl
from sklearn.exceptions import ConvergenceWarning

from replay.features.encoder import Encoder
from replay.theta.assigning import Scorer, Types
from replay.theta.history import History
from replay.theta.row_model import rounded

# Up to this many feature combinations are types as they stand. It also caps the default groups.
FEW_TYPES = 16
_MOST_EXACT = 64
# Each pair of type and resource should have about this many history clicks.
_CLICKS_PER_CELL = 6
# How much a customer's general taste for clicking counts beside their preferences.
_LEVEL_WEIGHT = 0.3
_SAMPLE_ROWS = 20_000
# A type is named by up to so many traits, each this many standard deviations from all customers.
_MOST_TRAITS, _LEAST_DISTANCE = 3, 0.4
# A value is a trait of a type that has it in over the first share. Under the second it is "mostly".
_MOSTLY, _NEARLY_ALL = 0.6, 0.95


def one_type(terms: int) -> Types:
    return Types(["everyone"], None, np.zeros((terms, 1)), [0.0])


def derive_types(
    history: History,
    encoder: Encoder,
    scores: Scorer,
    tastes: np.ndarray,
    clicks: int,
    wanted: int | None,
    rng: np.random.Generator,
) -> Types:
    """``tastes`` are each resource's weights on the terms, shape (n, terms)."""
    affordable = clicks // (_CLICKS_PER_CELL * len(tastes))
    most = wanted or min(max(affordable, FEW_TYPES), _MOST_EXACT)
    # Customers are compared by their log odds for each resource, mostly relative to their mean.
    slopes = tastes - (1 - _LEVEL_WEIGHT) * tastes.mean(axis=0)
    slopes[:, 0] = 0.0
    distinct = history.features.head(10 * most).unique()
    if len(distinct) > most or len(distinct := history.features.unique()) > most:
        count = wanted or min(max(affordable, 1), FEW_TYPES)
        return _group(history, encoder, scores, slopes, count, rng)
    combinations = sorted(distinct.rows(), key=lambda row: [(v is None, v) for v in row])
    frame = pl.DataFrame(combinations, schema=distinct.schema, orient="row")
    names = [
        ", ".join(each.label(value) for each, value in zip(encoder.features, row, strict=True))
        for row in combinations
    ]
    return _nearest(names, [list(row) for row in combinations], slopes, scores(frame, slopes))


def _nearest(
    names: list[str], exact: list[list] | None, slopes: np.ndarray, centres: np.ndarray
) -> Types:
    """The nearest centre c to a point x has the highest x·c − c·c/2, which is linear in x."""
    return Types(names, exact, rounded(slopes.T @ centres.T), (-(centres**2).sum(1) / 2).tolist())


def _group(
    history: History,
    encoder: Encoder,
    scores: Scorer,
    slopes: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> Types:
    from sklearn.cluster import KMeans

    rows = rng.choice(len(history), _SAMPLE_ROWS, p=history.weight / history.weight.sum())
    frame = history.features[rows]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # fewer distinct points than groups
        means = KMeans(count, n_init=1, random_state=int(rng.integers(2**31)))
        means.fit(scores(frame, slopes))
    group = _nearest([], None, slopes, means.cluster_centers_).assign(frame, scores, len(frame))
    used, sizes = np.unique(group, return_counts=True)
    used = used[np.argsort(-sizes, kind="stable")]
    encoded = encoder.encode(frame)
    names = [
        f"{number}: {_describe(encoder, encoded, group == each)}" if len(used) > 1 else "everyone"
        for number, each in enumerate(used, start=1)
    ]
    return _nearest(names, None, slopes, means.cluster_centers_[used])


def _describe(encoder: Encoder, encoded: np.ndarray, members: np.ndarray) -> str:
    """Name the features on which a group differs most from all customers."""
    traits = {}
    for feature, column in zip([*encoder.numeric, *encoder.coded], encoded.T, strict=True):
        if feature.name not in traits and feature.scale is not None and not feature.is_flag:
            distance = (column[members].mean() - column.mean()) / (column.std() + 1e-12)
            traits[feature.name] = (
                abs(distance),
                f"{'high' if distance > 0 else 'low'} {feature.name}",
            )
            continue
        values, counts = np.unique(column[members], return_counts=True)
        value, inside = values[counts.argmax()], counts.max() / counts.sum()
        if inside > _MOSTLY and (feature.is_flag or value >= 0):
            overall = (column == value).mean()
            distance = (inside - overall) / (np.sqrt(overall * (1 - overall)) + 1e-12)
            level = (
                sorted(feature.levels)[-1 if value > 0 else 0]
                if feature.is_flag
                else feature.levels[int(value)]
            )
            text = ("mostly " if inside < _NEARLY_ALL else "") + feature.label(level)
            traits[feature.name] = max(traits.get(feature.name, (0.0, "")), (distance, text))
    strongest = sorted(traits.values(), reverse=True)[:_MOST_TRAITS]
    return ", ".join(text for distance, text in strongest if distance > _LEAST_DISTANCE) or "mixed"
