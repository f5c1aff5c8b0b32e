"""A polynomial model of each resource's outcome, and how sure it is of its weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ulwe.beliefs.polynomial import Polynomial

OWN, SHARED = 0, 1
# Before any evidence, the variance in log odds that the families of one group add together. A pair
# is for each resource's departures and for the shared effects.
_INTERCEPT, _FIRST_DEGREE, _PRODUCTS = (0.25, 100.0), (0.2, 0.3), (0.1, 0.1)
# By this many well-measured weights a group's variance leans on that, and a family's on its group.
_GROUP_LEANS, _FAMILY_LEANS = 1.0, 4.0
# No variance grows past this multiple, however well a feature separates the outcomes.
_WIDEST = 10_000
# The most weights that are tracked jointly, for one resource and in all the covariances together.
_MOST_JOINT, _MOST_CELLS = 160, 200_000


@dataclass(frozen=True, eq=False)
class Model:
    """Resource i has the log odds Σ (shared weight + its own) × term, over the polynomial's terms.

    The weights are believed to be Gaussian. A resource's first J weights are correlated, and all
    others are independent. The last row of ``means`` and ``variances`` is the shared one.

    Attributes:
        means, variances: Shape (n + 1, terms).
        covariance: Of each resource's first J weights, shape (n, J, J).
        prior: The variance of each family's own and shared weights before the data, shape (2, F).
    """

    polynomial: Polynomial
    means: np.ndarray
    variances: np.ndarray
    covariance: np.ndarray
    prior: np.ndarray

    def __post_init__(self) -> None:
        resources, joint, size = (
            len(self.means) - 1,
            self.covariance.shape[-1],
            self.polynomial.size,
        )
        shapes = [each.shape for each in (self.means, self.variances, self.covariance, self.prior)]
        wanted = [(resources + 1, size)] * 2 + [(resources, joint, joint)]
        if shapes != [*wanted, (2, len(self.polynomial.families))] or not 0 < joint <= size:
            raise ValueError("the weights do not fit the polynomial")
        if not (self.variances.min() > 0 and self.prior.min() > 0):
            raise ValueError("a variance is not above 0")

    @classmethod
    def blank(cls, polynomial: Polynomial, resources: int) -> "Model":
        """What is believed before any data."""
        prior = _usual_prior(polynomial)
        variances = _by_weight(prior, polynomial, resources)
        joint = _joint_size(polynomial, resources)
        covariance = variances[:-1, :joint, None] * np.eye(joint)
        return cls(polynomial, np.zeros(variances.shape), variances, covariance, prior)

    @property
    def resources(self) -> int:
        return len(self.covariance)

    @property
    def weights(self) -> np.ndarray:
        """Each resource's weights with the shared ones added, shape (n, terms)."""
        return self.means[:-1] + self.means[-1]

    @property
    def prior_variances(self) -> np.ndarray:
        """The ``prior`` in the shape of ``means``."""
        return _by_weight(self.prior, self.polynomial, self.resources)

    def scores(self, contexts: np.ndarray) -> np.ndarray:
        """The log odds of each context under each resource, shape (rows, n)."""
        return self.polynomial.scores(contexts, self.weights)

    def of_resources(self, order: Sequence[int]) -> "Model":
        """The model of these resources. -1 stands for a new one, which has only shared effects."""
        fresh, joint = self.prior[OWN, self.polynomial.family], self.covariance.shape[-1]
        means = np.vstack([self.means[:-1], np.zeros(len(fresh))])[order]
        variances = np.vstack([self.variances[:-1], fresh])[order]
        return replace(
            self,
            means=np.vstack([means, self.means[-1]]),
            variances=np.vstack([variances, self.variances[-1]]),
            covariance=np.concatenate([self.covariance, [np.diag(fresh[:joint])]])[order],
        )

    def likelier_prior(self) -> np.ndarray:
        """One step toward the prior under which the data are likeliest (MacKay, 1992): a variance
        is the weights' summed squares over the number of them that the data measure."""
        polynomial, usual = self.polynomial, _usual_prior(self.polynomial)
        measured = (1 - self.variances / self.prior_variances).clip(0)
        prior = usual.copy()
        for kind, rows in ((OWN, slice(-1)), (SHARED, slice(-1, None))):
            squares = np.bincount(polynomial.family, (self.means[rows] ** 2).sum(axis=0))
            counts = np.bincount(polynomial.family, measured[rows].sum(axis=0))
            group = polynomial.group
            by_group = np.bincount(group, squares)[group] + _GROUP_LEANS * usual[kind]
            by_group /= np.bincount(group, counts)[group] + _GROUP_LEANS
            prior[kind] = (squares + _FAMILY_LEANS * by_group) / (counts + _FAMILY_LEANS)
        prior[SHARED, 0] = usual[SHARED, 0]
        return np.minimum(prior, _WIDEST * usual)

    def under(self, prior: np.ndarray) -> "Model":
        """What the same data would have led to under another prior."""
        change = 1 / _by_weight(prior, self.polynomial, self.resources) - 1 / self.prior_variances
        kept, joint = 1 / (1 + self.variances * change), self.covariance.shape[-1]
        means, variances = self.means * kept, self.variances * kept
        both = np.concatenate([self.covariance, self.means[:-1, :joint, None]], axis=2)
        both = np.linalg.solve(np.eye(joint) + self.covariance * change[:-1, None, :joint], both)
        covariance, means[:-1, :joint] = both[..., :-1], both[..., -1]
        covariance = (covariance + covariance.transpose(0, 2, 1)) / 2
        variances[:-1, :joint] = covariance.diagonal(axis1=1, axis2=2)
        return Model(self.polynomial, means, variances, covariance, prior)


def _by_weight(prior: np.ndarray, polynomial: Polynomial, resources: int) -> np.ndarray:
    return prior[[OWN] * resources + [SHARED]][:, polynomial.family]


def _usual_prior(polynomial: Polynomial) -> np.ndarray:
    """However many families a group has, they are expected to matter as much together."""
    degrees = [min(len(family), 2) for family in polynomial.families]
    together = np.array([_INTERCEPT, _FIRST_DEGREE, _PRODUCTS])[degrees].T
    squares = np.bincount(polynomial.group, polynomial.squares)[polynomial.group]
    return together / np.maximum(squares, 0.25)


def _joint_size(polynomial: Polynomial, resources: int) -> int:
    """J ends with a whole family, and takes all the dense families of a group or none."""
    most, dense = min(_MOST_JOINT, (_MOST_CELLS / resources) ** 0.5), polynomial.dense
    ends = [*(np.flatnonzero(np.diff(polynomial.group[:dense])) + 1), *polynomial.starts[dense:]]
    return int(max(end for end in [1, *ends] if end <= max(most, 1)))
