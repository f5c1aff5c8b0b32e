"""How much of an outcome lies in shapes that the polynomial model does not have.

Each feature is cut into four bins. The shapes are all that one or two features' bins can make for
one resource, or for one value of an attribute, less what the model already has terms for. This is
the search for pairs of Lou, Caruana, Gehrke and Hooker (2013), summed up as one variance.
"""

from itertools import pairwise

import numpy as np

from replay.estimate.outcomes.regressors import Examples, Setting
from replay.features.agreement import PARTS, Agreement, Misses, Variance

_BINS = 4
# Past these counts, only the first features and an attribute's commonest values are looked at.
_MOST_FEATURES, _MOST_VALUES = 32, 1_000


def misfit_of(rows: Examples, setting: Setting, predicted: np.ndarray) -> list[Variance]:
    """For the name and each attribute: in log odds for a click, else in the target's units."""
    misses = Misses.of(rows.bucket, rows.weight, rows.target, predicted, setting.binary)
    contrasts, owner, degree = _contrasts(rows.encoded, setting.encoder.levels)
    together = degree[:, None] + degree
    # Column 0 is the constant, so row 0 has each contrast alone.
    shapes = (owner[:, None] < owner) & (together > 2)
    variances, traits = [], setting.traits
    categories = np.flatnonzero(setting.encoder.levels[:_MOST_FEATURES])
    slopes = (owner > 0) & ~np.isin(owner - 1, categories)
    offers = traits.of_offers(rows.resource, rows.pairs)
    for values, levels, crossed in zip(offers.T, traits.levels, traits.crossed, strict=True):
        # A slot that is not crossed has no terms with the features, so even a slope is new.
        terms = shapes if crossed else slopes[None]
        if levels and terms.any():
            agreement = _agreement(misses, values.astype(np.int64), contrasts, terms)
            variances.append(agreement.variance().times(terms.sum()))
        if levels and len(categories) and not crossed:
            variances.append(_by_category(misses, values, rows.encoded[:, categories]))
    return variances


def _by_category(misses: Misses, values: np.ndarray, codes: np.ndarray) -> Variance:
    """Of a taste for each of the ``values`` in each of the customers' categories."""
    agreement = Agreement()
    for own in codes.T.astype(np.int64) + 1:
        agreement.add_cells(misses, values.astype(np.int64) * (own.max() + 1) + own)
    return agreement.variance().times(codes.shape[1])


def _contrasts(
    encoded: np.ndarray, levels: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A constant, and then the polynomials in each feature's bin that have mean 0, variance 1 and
    no correlation. With them come each one's feature, from 1, and its degree. A category's have no
    order, and count as of a high degree where they meet another feature."""
    columns, owners, degrees = [np.ones((len(encoded), 1), np.float32)], [0], [0.0]
    for slot, values in enumerate(encoded.T[:_MOST_FEATURES]):
        if levels[slot]:
            bins = values.astype(np.int64) % _BINS
        else:
            cuts = np.quantile(values[:: len(values) // 5_000 + 1], np.arange(1, _BINS) / _BINS)
            bins = np.minimum(cuts, np.nextafter(values.max(), -np.inf)).searchsorted(values)
        shares = np.bincount(bins, minlength=_BINS) / len(bins)
        used = np.flatnonzero(shares)
        roots, table = np.sqrt(shares[used, None]), np.zeros((_BINS, len(used)), np.float32)
        table[used] = np.linalg.qr(roots * np.vander(used, increasing=True))[0] / roots
        columns.append(table[bins, 1:])
        owners += [slot + 1] * (len(used) - 1)
        degrees += [2.0] * (len(used) - 1) if levels[slot] else range(1, len(used))
    return np.hstack(columns), np.array(owners), np.array(degrees)


def _agreement(
    misses: Misses, values: np.ndarray, contrasts: np.ndarray, terms: np.ndarray
) -> Agreement:
    """On the products of two ``contrasts`` that ``terms`` marks, for each of the ``values``."""
    place = values * PARTS + misses.part
    order, agreement = np.argsort(place, kind="stable"), Agreement()
    place, counts = place[order], np.bincount(values[values >= 0], minlength=1)
    residual, information = (each.astype(np.float32) for each in misses[1:])
    for value in np.argsort(-counts, kind="stable")[: min(_MOST_VALUES, (counts > 0).sum())]:
        sums = np.zeros((2, PARTS, terms.sum()))
        cuts = place.searchsorted(value * PARTS + np.arange(PARTS + 1))
        for part, (first, stop) in enumerate(pairwise(cuts)):
            own = order[first:stop]
            plain = contrasts[own]
            for total, x, weight in zip(
                sums, (plain, plain**2), (residual, information), strict=True
            ):
                total[part] = ((x[:, : len(terms)].T * weight[own]) @ x)[terms]
        agreement.add(*sums)
    return agreement
