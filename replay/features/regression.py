"""Fitting the polynomial model with scikit-learn: logistic for a click, ridge for an amount.

One sparse design holds each resource's own terms and then the shared ones. Each column is scaled by
its prior deviation, so that scikit-learn's plain penalty is that prior.
"""

import warnings
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import expit

from ulwe.beliefs.model import Model
from ulwe.beliefs.polynomial import Polynomial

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


class Regression:
    """Rows to fit on. ``target`` is a click if ``binary``, and else an amount with deviation 1.
    Each fit takes the rows' weights, where 0 leaves a row out."""

    def __init__(
        self,
        blank: Model,
        contexts: np.ndarray,
        resource: np.ndarray,
        target: np.ndarray,
        binary: bool,
    ):
        self.blank, self._binary = blank, binary
        self._noise = 1.0
        terms, size = terms_of(blank.polynomial, contexts), blank.polynomial.size
        self._own = [np.flatnonzero(resource == each) for each in range(blank.resources)]
        self._joint = terms[:, : blank.covariance.shape[-1]]
        self._values, columns = (x.reshape(len(target), -1) for x in (terms.data, terms.indices))
        # Only the solver needs the shared terms' columns too. The others' sums give theirs.
        self._columns = columns + np.int32(size) * resource[:, None].astype(np.int32)
        self._both = np.stack([self._columns, columns + np.int32(size * blank.resources)], axis=1)
        # Two rows without terms, one with each outcome, keep the intercept finite.
        self._target = np.append(target, [0, 1] if binary else [0, 0])

    def tuned(self, weight: np.ndarray, fits: int) -> Model:
        """The fit under the prior that makes these rows likeliest."""
        model = self.blank
        for number in range(fits):
            model = self.fit(weight, revised(model) if number else model)
            self._noise = self._noise if self._binary else self._noise_of(model, weight)
        return model

    def _noise_of(self, model: Model, weight: np.ndarray) -> float:
        """An amount's variance around the model."""
        measured = (1 - model.variances / model.prior_variances).sum()
        squares = weight @ (self._target[:-2] - self.predict(model.means)) ** 2
        return (squares + 1) / (max(weight.sum() - measured, 0.1 * weight.sum()) + 1)

    def fit(self, weight: np.ndarray, start: Model) -> Model:
        """The posterior under the prior of ``start``, by Laplace's approximation. Threads may
        make several at a time."""
        deviations = np.sqrt(start.prior_variances)
        means = self._solve(np.append(weight, [0.5, 0.5]), deviations, start.means)
        predicted = self.predict(means)
        curvature = weight * (predicted * (1 - predicted) if self._binary else 1 / self._noise)
        squares = self._matrix(self._values**2, self._columns)
        precision = (squares.T @ np.append(curvature, [0, 0])).reshape(means.shape)
        precision[-1] = precision[:-1].sum(axis=0)
        variances = 1 / (precision + deviations**-2)
        covariance, joint = start.covariance.copy(), self._joint.shape[1]
        for resource, rows in enumerate(self._own):
            terms = self._joint[rows].toarray()
            precision = (terms.T * curvature[rows]) @ terms
            covariance[resource] = np.linalg.inv(
                precision + np.diag(deviations[resource, :joint] ** -2)
            )
            variances[resource, :joint] = covariance[resource].diagonal()
        return replace(start, means=means, variances=variances, covariance=covariance)

    def predict(self, means: np.ndarray) -> np.ndarray:
        """Each row's expected outcome under these weights."""
        scores = (self._matrix(self._values, self._columns) @ (means + means[-1]).ravel())[:-2]
        return expit(scores) if self._binary else scores

    def _solve(self, weight: np.ndarray, deviations: np.ndarray, start: np.ndarray) -> np.ndarray:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import LogisticRegression, Ridge

        scales = deviations.copy()
        scales[-1, 0] = 0.0  # scikit-learn has the shared intercept, without a penalty
        design = self._design(scales)
        steps = min(max(_WORK // design.nnz, _FEWEST_STEPS), _MOST_STEPS)
        if self._binary:
            tolerance = _GRADIENT / weight.sum()
            model = LogisticRegression(tol=tolerance, max_iter=steps, warm_start=True)
            rate = weight @ self._target / weight.sum()
            model.coef_ = np.where(scales > 0, start / deviations, 0.0).reshape(1, -1)
            model.intercept_ = np.array([start[-1, 0] or np.log(rate / (1 - rate))])
        else:
            model = Ridge(self._noise, solver="sparse_cg", tol=1e-3, max_iter=steps)
        with warnings.catch_warnings():
            # Fits start from the one before, and a few steps short changes little.
            warnings.simplefilter("ignore", ConvergenceWarning)
            model.fit(design, self._target, sample_weight=weight)
        means = model.coef_.reshape(scales.shape) * scales
        means[-1, 0] = np.ravel(model.intercept_)[0]
        return means

    def _design(self, scales: np.ndarray) -> sparse.csr_array:
        """The own terms and then the shared ones, each column times its scale."""
        scaled = scales.ravel()[self._both]
        scaled *= self._values[:, None]
        return self._matrix(scaled.reshape(len(scaled), -1), self._both)

    def _matrix(self, values: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
        rows, width = values.shape
        starts = np.minimum(np.arange(rows + 3, dtype=np.int32), rows) * width
        shape = rows + 2, self.blank.means.size
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape)


def revised(model: Model) -> Model:
    """The model under a prior that makes its data likelier."""
    for _ in range(_REVISIONS):
        model = model.under(model.likelier_prior())
    return model
