"""Deriving the customer types, and each type's click rates under every candidate."""

import warnings

import numpy as np
import polars as pl
from scipy.special import expit
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from replay.theta.encoder import Encoder
from replay.theta.history import History
from replay.theta.model import Types

# Up to this many feature combinations are types as they stand. It also caps the default groups.
FEW_TYPES = 16
_MOST_EXACT = 64
# Each pair of type and resource should have about this many history clicks.
_CLICKS_PER_CELL = 6
# How much a customer's general taste for clicking counts beside their preferences.
_LEVEL_WEIGHT = 0.3
_SAMPLE_ROWS = 20_000
_ROWS_PER_TYPE = 300


def derive_types(
    history: History,
    encoder: Encoder,
    fits: np.ndarray,
    clicks: int,
    wanted: int | None,
    rng: np.random.Generator,
) -> tuple[Types, np.ndarray]:
    """The types, and the type of each history row. ``fits`` has shape (1 + terms, n)."""
    if not encoder.terms:
        return Types(["everyone"], None, [], [0.0]), np.zeros(len(history), np.int16)
    affordable = clicks // (_CLICKS_PER_CELL * fits.shape[1])
    distinct = history.features.unique(maintain_order=True)
    # Customers are compared by their log odds for each resource, mostly relative to their mean.
    slopes = fits[1:] - (1 - _LEVEL_WEIGHT) * fits[1:].mean(axis=1, keepdims=True)
    if len(distinct) <= (wanted or min(max(affordable, FEW_TYPES), _MOST_EXACT)):
        combinations = sorted(distinct.rows(), key=lambda row: [(v is None, v) for v in row])
        frame = pl.DataFrame(combinations, schema=distinct.schema, orient="row")
        names = [
            ", ".join(each.label(value) for each, value in zip(encoder.features, row, strict=True))
            for row in combinations
        ]
        exact = [list(row) for row in combinations]
        types = _nearest(names, exact, slopes, encoder.design(frame) @ slopes)
    else:
        count = wanted or min(max(affordable, 1), FEW_TYPES)
        types = _group(history, encoder, slopes, count, rng)
    return types, types.assign(history.features, encoder, len(history))


def rates_by_type(
    history: History,
    encoder: Encoder,
    membership: np.ndarray,
    draws: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Mean click rates (L, n, K) over each type's customers; ``draws`` is (1 + terms, n, K)."""
    if not encoder.terms:
        return expit(draws[:1])
    rates = []
    for type_index in range(membership.max() + 1):
        rows = np.flatnonzero(membership == type_index)
        frame = history.features[_draw(rows, history.weight[rows], _ROWS_PER_TYPE, rng)]
        design, counts = np.unique(encoder.design(frame), axis=0, return_counts=True)
        probabilities = expit(np.tensordot(design, draws[1:], axes=1) + draws[0])
        rates.append(np.average(probabilities, axis=0, weights=counts))
    return np.array(rates)


def _draw(rows: np.ndarray, weight: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    return rng.choice(rows, size, p=weight / weight.sum())


def _nearest(
    names: list[str], exact: list[list] | None, slopes: np.ndarray, centres: np.ndarray
) -> Types:
    """The nearest centre c to a point x has the highest x·c − c·c/2, which is linear in x."""
    return Types(names, exact, (slopes @ centres.T).tolist(), (-(centres**2).sum(1) / 2).tolist())


def _group(
    history: History, encoder: Encoder, slopes: np.ndarray, count: int, rng: np.random.Generator
) -> Types:
    frame = history.features[_draw(np.arange(len(history)), history.weight, _SAMPLE_ROWS, rng)]
    points = np.vstack([block @ slopes for block in encoder.blocks(frame)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # fewer distinct points than groups
        means = KMeans(count, n_init=3, random_state=int(rng.integers(2**31))).fit(points)
    group = _nearest([], None, slopes, means.cluster_centers_).assign(frame, encoder, len(frame))
    used, sizes = np.unique(group, return_counts=True)
    used = used[np.argsort(-sizes, kind="stable")]
    columns = encoder.columns(frame)
    names = [
        f"{number}: {_describe(encoder, columns, group == each)}" if len(used) > 1 else "everyone"
        for number, each in enumerate(used, start=1)
    ]
    return _nearest(names, None, slopes, means.cluster_centers_[used])


def _describe(encoder: Encoder, columns: np.ndarray, members: np.ndarray) -> str:
    """Name the features on which a group differs most from all customers."""
    inside = columns[:, members].mean(axis=1)
    distances = (inside - columns.mean(axis=1)) / (columns.std(axis=1) + 1e-12)
    traits, first = [], 0
    for feature in encoder.features:
        own = slice(first, first := first + len(feature.labels))
        if feature.scale is not None:
            distance = distances[own][0]
            traits.append((abs(distance), f"{'high' if distance > 0 else 'low'} {feature.name}"))
        elif inside[own].max() > 0.6:
            level = inside[own].argmax()
            mostly = "mostly " if inside[own][level] < 0.95 else ""
            traits.append((distances[own][level], mostly + feature.labels[level]))
    return (
        ", ".join(text for distance, text in sorted(traits, reverse=True)[:3] if distance > 0.4)
        or "mixed"
    )
