"""Fitting the polynomial model with scikit-learn: logistic for a click, ridge for an amount.

One sparse design holds the terms of each row of departures, the shared ones, and then the offsets.
Each column is scaled by its prior deviation, so that scikit-learn's plain penalty is that prior.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from ulwe.beliefs.model import SHARED, Model, Offsets
from ulwe.beliefs.polynomial import Polynomial
from ulwe.beliefs.traits import Traits

#: The most entries that a design should have.
MOST_ENTRIES = 24_000_000
# A fit stops when no weight's gradient is above this, in the units of its prior.
_GRADIENT, _MOST_STEPS = 0.1, 100
# A large design gets fewer steps, by its entries, but no fewer than these.
_WORK, _FEWEST_STEPS = 50_000_000, 30
# Between two fits, the prior is revised this often on the normal approximation.
_REVISIONS = 3


def terms_of(polynomial: Polynomial, contexts: np.ndarray) -> sparse.csr_array:
    """Shape (rows, terms)."""
    values, terms = polynomial.expand(contexts)
    dense = np.repeat(np.arange(polynomial.dense, dtype=np.int32)[:, None], len(contexts), axis=1)
    starts = np.arange(len(contexts) + 1, dtype=np.int32) * len(values)
    entries = values.T.ravel(), np.vstack([dense, terms]).T.ravel(), starts
    return sparse.csr_array(entries, (len(contexts), polynomial.size))


def width_of(model: Model) -> int:
    """How many entries a row of the design has."""
    crossed = sum(model.traits.crossed)
    return (crossed + 1) * len(model.polynomial.families) + len(model.traits.crossed) - crossed


class Tuned(NamedTuple):
    """Another fit like the ``model`` should have its rows' weights divided by the ``noise``."""

    model: Model
    noise: float


class Regression:
    """Rows to fit on, whose ``offers`` are as from ``Traits.of_offers``. ``target`` is a click if
    ``binary``, and else an amount with deviation 1. Each fit takes the rows' weights, where 0
    leaves a row out."""

    def __init__(
        self,
        blank: Model,
        contexts: np.ndarray,
        offers: np.ndarray,
        target: np.ndarray,
        binary: bool,
    ):
        self.blank, self._binary = blank, binary
        terms, size = terms_of(blank.polynomial, contexts), blank.polynomial.size
        self._joint = terms[:, : blank.covariance.shape[-1]]
        self._intercept = blank.means.size - size
        (index, scale), crossed = blank.traits.departures(offers), np.array(blank.traits.crossed)
        values, columns = (part.reshape(len(target), -1) for part in (terms.data, terms.indices))
        rows, scales = index.T[crossed], scale.T[crossed]
        self._terms, self._scales, self._offset_scales = values, scales, scale[:, ~crossed]
        parts = [columns + size * each[:, None] for each in rows]
        # Most items of a large catalogue may be in no row, and need no column.
        self._offsets, place = np.unique(index[:, ~crossed], return_inverse=True)
        parts += [columns + self._intercept, blank.means.size + place.reshape(len(target), -1)]
        self._columns = np.hstack(parts, dtype=np.int32)
        # For each row of departures, the design's rows that have it and their scales.
        order = np.argsort(rows, axis=None, kind="stable")
        cuts = rows.ravel()[order].searchsorted(np.arange(1, len(blank.covariance) + 1))
        self._own = [(x % len(target), scales.ravel()[x]) for x in np.split(order, cuts)[:-1]]
        # Two rows without terms, one with each outcome, keep the intercept finite.
        self._target = np.append(target, [0, 1] if binary else [0, 0])

    def tuned(self, weight: np.ndarray, fits: int) -> Tuned:
        """The fit under the prior that makes these rows likeliest."""
        model, noise = self.blank, 1.0
        if self._binary:
            noise = self._noise_of_sampling(np.average(self._target[:-2], weights=weight), weight)
        for number in range(fits):
            model = self.fit(weight / noise, revised(model) if number else model)
            noise = self._noise_of(model, weight)
        return Tuned(model, noise)

    def _noise_of(self, model: Model, weight: np.ndarray) -> float:
        """For an amount, its variance around the model."""
        if self._binary:
            return self._noise_of_sampling(self.predict(model), weight)
        variances = self._by_column(model.variances, model.offsets.variances)
        measured = (1 - variances / self._prior(model)).sum()
        squares = weight @ (self._target[:-2] - self.predict(model)) ** 2
        return (squares + 1) / (max(weight.sum() - measured, 0.1 * weight.sum()) + 1)

    def _noise_of_sampling(self, rates: np.ndarray, weight: np.ndarray) -> float:
        """A row that stands for several is noisier than they would be. Left out of account, that
        noise would be read as effects."""
        added = (weight * (weight - 1)).clip(0) @ (self._target[:-2] - rates) ** 2
        return 1 + float(added / max((weight * rates * (1 - rates)).sum(), 1e-300))

    def fit(self, weight: np.ndarray, start: Model) -> Model:
        """The posterior under the prior of ``start``, by Laplace's approximation. Threads may
        make several at a time."""
        prior, shape, count = self._prior(start), start.means.shape, start.means.size
        means = self._solve(np.append(weight, [0.5, 0.5]), np.sqrt(prior), self._means(start))
        predicted = self._expected(means)
        curvature = weight * (predicted * (1 - predicted) if self._binary else 1.0)
        squares = self._design()
        squares.data **= 2
        every = 1 / (squares.T @ np.append(curvature, [0, 0]) + 1 / prior)
        variances, prior = every[:count].reshape(shape), prior[:count].reshape(shape)
        covariance, joint = start.covariance.copy(), self._joint.shape[1]
        _allow_for_sharing(variances[:, joint:], prior[:, joint:], start.traits)
        for row, (members, scales) in enumerate(self._own):
            terms = self._joint[members].toarray()
            precision = (terms.T * (curvature[members] * scales**2)) @ terms
            covariance[row] = np.linalg.inv(precision + np.diag(1 / prior[row, :joint]))
            variances[row, :joint] = covariance[row].diagonal()
        offsets = Offsets(np.zeros(len(start.offsets.means)), start.prior_of_offsets)
        offsets.means[self._offsets], offsets.variances[self._offsets] = (
            means[count:],
            every[count:],
        )
        return replace(
            start,
            means=means[:count].reshape(shape),
            variances=variances,
            covariance=covariance,
            offsets=offsets,
        )

    def predict(self, model: Model) -> np.ndarray:
        """Each row's expected outcome."""
        return self._expected(self._means(model))

    def _expected(self, means: np.ndarray) -> np.ndarray:
        scores = (self._design() @ means)[:-2]
        return expit(scores) if self._binary else scores

    def _solve(self, weight: np.ndarray, deviations: np.ndarray, start: np.ndarray) -> np.ndarray:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import LogisticRegression, Ridge

        scales = deviations.copy()
        scales[self._intercept] = 0.0  # scikit-learn has the shared intercept, without a penalty
        design = self._design(scales)
        steps = min(max(_WORK // design.nnz, _FEWEST_STEPS), _MOST_STEPS)
        if self._binary:
            tolerance = _GRADIENT / weight.sum()
            model = LogisticRegression(tol=tolerance, max_iter=steps, warm_start=True)
            rate = weight @ self._target / weight.sum()
            model.coef_ = np.where(scales > 0, start / deviations, 0.0).reshape(1, -1)
            model.intercept_ = np.array([start[self._intercept] or np.log(rate / (1 - rate))])
        else:
            model = Ridge(1.0, solver="sparse_cg", tol=1e-3, max_iter=steps)
        with warnings.catch_warnings():
            # Fits start from the one before, and a few steps short changes little.
            warnings.simplefilter("ignore", ConvergenceWarning)
            model.fit(design, self._target, sample_weight=weight)
        means = model.coef_.ravel() * scales
        means[self._intercept] = np.ravel(model.intercept_)[0]
        return means

    def _design(self, factors: np.ndarray | None = None) -> sparse.csr_array:
        """Each column times its factor. It is made anew each time, since it is large."""
        (rows, width), size = self._columns.shape, self._terms.shape[1]
        values = np.ones((rows, width)) if factors is None else factors[self._columns]
        for slot in range(len(self._scales) + 1):
            values[:, slot * size : (slot + 1) * size] *= self._terms
        for slot, scale in enumerate(self._scales):
            if (scale != 1).any():
                values[:, slot * size : (slot + 1) * size] *= scale[:, None]
        values[:, (len(self._scales) + 1) * size :] *= self._offset_scales
        starts = np.minimum(np.arange(rows + 3, dtype=np.int32), rows) * width
        shape = rows + 2, self.blank.means.size + len(self._offsets)
        return sparse.csr_array((values.ravel(), self._columns.ravel(), starts), shape)

    def _by_column(self, weights: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        return np.append(weights, offsets[self._offsets])

    def _means(self, model: Model) -> np.ndarray:
        return self._by_column(model.means, model.offsets.means)

    def _prior(self, model: Model) -> np.ndarray:
        return self._by_column(model.prior_variances, model.prior_of_offsets)


def _allow_for_sharing(variances: np.ndarray, prior: np.ndarray, traits: Traits) -> None:
    """Widen ``variances`` that each hold if all other weights are known. A term's shared weight and
    its departures explain the same rows, and would else each count those as their own evidence."""
    for slot in np.flatnonzero(np.multiply(traits.levels, traits.crossed)):
        own = np.flatnonzero(traits.slot_of_row == slot)
        measured = 1 - variances[own] / prior[own]
        shared = 1 / (1 / prior[SHARED] + (measured / prior[own]).sum(axis=0))
        variances[own] += measured**2 * shared
        variances[SHARED] = np.maximum(variances[SHARED], shared)


def revised(model: Model) -> Model:
    """The model under a prior that makes its data likelier."""
    for _ in range(_REVISIONS):
        model = model.under(model.likelier_prior())
    return model
