"""A polynomial model of each offer's outcome, and how sure it is of its weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ulwe.beliefs.polynomial import Polynomial
from ulwe.beliefs.traits import Traits

#: The rows of a prior for the resources' names, and for the shared weights.
OWN, SHARED = 0, -1
# Before any evidence, the variance in log odds that the families of one group add together. A pair
# is for all of an offer's departures and for the shared effects.
_INTERCEPT, _FIRST_DEGREE, _PRODUCTS = (0.25, 100.0), (0.2, 0.3), (0.1, 0.1)
# The mean square of a number, as it is encoded.
_SQUARE = 0.25
# By this many well-measured weights a group's variance leans on that, and a family's on its group.
_GROUP_LEANS, _FAMILY_LEANS = 1.0, 4.0
# No variance grows past this multiple, however well a feature separates the outcomes.
_WIDEST = 10_000
# The most weights that are tracked jointly, for one row and in all the covariances together.
_MOST_JOINT, _MOST_CELLS = 160, 200_000


class Offsets(NamedTuple):
    """The departures of the slots that are not crossed."""

    means: np.ndarray
    variances: np.ndarray


@dataclass(frozen=True, eq=False)
class Model:
    """An offer has the log odds Σ (shared weight + its departures) × term, over the polynomial's
    terms, plus its offsets. ``Traits`` says which those are.

    The weights are believed to be Gaussian. The first J weights of each of the R rows of departures
    are correlated, and all others are independent. The shared weights are a last row.

    Attributes:
        means, variances: Shape (R + 1, terms).
        covariance: Shape (R, J, J).
        prior: The variance of each family's weights before the data, for each slot and lastly for
            the shared ones, shape (slots + 1, F). An offset's is that of the intercept.
    """

    polynomial: Polynomial
    traits: Traits
    means: np.ndarray
    variances: np.ndarray
    covariance: np.ndarray
    offsets: Offsets
    prior: np.ndarray

    def __post_init__(self) -> None:
        rows, joint = len(self.traits.slot_of_row), self.covariance.shape[-1]
        size, families = self.polynomial.size, len(self.polynomial.families)
        parts = self.means, self.variances, self.covariance, *self.offsets, self.prior
        wanted: list[tuple[int, ...]] = [(rows + 1, size), (rows + 1, size), (rows, joint, joint)]
        wanted += [self.traits.slot_of_offset.shape] * 2 + [(len(self.traits.levels) + 1, families)]
        if [each.shape for each in parts] != wanted or not 0 < joint <= size:
            raise ValueError("the weights do not fit the polynomial")
        if not all((x > 0).all() for x in (self.variances, self.offsets.variances, self.prior)):
            raise ValueError("a variance is not above 0")

    @classmethod
    def blank(cls, polynomial: Polynomial, traits: Traits, correlated: bool = True) -> "Model":
        """What is believed before any data."""
        joint = _joint_size(polynomial, len(traits.slot_of_row)) if correlated else 1
        return cls._of_prior(polynomial, traits, _usual_prior(polynomial, traits), joint)

    @classmethod
    def _of_prior(
        cls, polynomial: Polynomial, traits: Traits, prior: np.ndarray, joint: int
    ) -> "Model":
        variances = _by_weight(prior, polynomial, traits)
        covariance = variances[:-1, :joint, None] * np.eye(joint)
        offsets = Offsets(np.zeros(len(traits.slot_of_offset)), prior[traits.slot_of_offset, 0])
        return cls(polynomial, traits, 0 * variances, variances, covariance, offsets, prior)

    @property
    def resources(self) -> int:
        return self.traits.resources

    @property
    def weights(self) -> np.ndarray:
        """Each resource's weights with all its departures added, shape (n, terms)."""
        index, scale = self.traits.departures(self.traits.of_offers(np.arange(self.resources)))
        weights = np.tile(self.means[-1], (self.resources, 1))
        for slot, crossed in enumerate(self.traits.crossed):
            if crossed:
                weights += scale[:, [slot]] * self.means[index[:, slot]]
            else:
                weights[:, 0] += scale[:, slot] * self.offsets.means[index[:, slot]]
        return weights

    @property
    def prior_variances(self) -> np.ndarray:
        """The ``prior`` in the shape of ``means``."""
        return _by_weight(self.prior, self.polynomial, self.traits)

    @property
    def prior_of_offsets(self) -> np.ndarray:
        return self.prior[self.traits.slot_of_offset, 0]

    def scores(self, contexts: np.ndarray) -> np.ndarray:
        """The log odds of each context under each resource, shape (rows, n)."""
        return self.polynomial.scores(contexts, self.weights)

    def drawn_error(self, rng: np.random.Generator) -> "Model":
        """With one draw of how the true departures differ from its own, in place of the weights."""
        means = np.sqrt(self.variances) * rng.normal(size=self.means.shape)
        joint = rng.normal(size=(*self.covariance.shape[:2], 1))
        means[:-1, : joint.shape[1]] = (np.linalg.cholesky(self.covariance) @ joint)[..., 0]
        means[SHARED] = 0.0
        offsets = np.sqrt(self.offsets.variances) * rng.normal(size=len(self.offsets.means))
        return replace(self, means=means, offsets=self.offsets._replace(means=offsets))

    def for_traits(self, traits: Traits, earlier: Sequence[np.ndarray]) -> "Model":
        """The model of other resources. ``earlier`` has, for each slot, the code that each of its
        values has here. -1 stands for a new one, of which only the prior is known."""
        model = self._of_prior(self.polynomial, traits, self.prior, self.covariance.shape[-1])
        model.means[-1], model.variances[-1] = self.means[-1], self.variances[-1]
        for slot, codes in enumerate(earlier):
            new = traits.starts[slot] + np.flatnonzero(codes >= 0)
            old = self.traits.starts[slot] + codes[codes >= 0]
            for ours, theirs in zip(self._parts(slot), model._parts(slot), strict=True):
                theirs[new] = ours[old]
        return model

    def _parts(self, slot: int) -> tuple[np.ndarray, ...]:
        crossed = self.traits.crossed[slot]
        return (self.means, self.variances, self.covariance) if crossed else self.offsets

    def likelier_prior(self, leans: float = _GROUP_LEANS) -> np.ndarray:
        """One step toward the prior under which the data are likeliest (MacKay, 1992): a variance
        is the weights' summed squares over the number of them that the data measure. A group's
        ``leans`` on the usual one by so many such weights."""
        polynomial, traits = self.polynomial, self.traits
        usual, group = _usual_prior(polynomial, traits), polynomial.group
        measured = (1 - self.variances / self.prior_variances).clip(0)
        of_offsets = (1 - self.offsets.variances / self.prior_of_offsets).clip(0)
        slots, prior = np.append(traits.slot_of_row, len(traits.levels)), usual.copy()
        for slot in range(len(prior)):
            squares = np.bincount(polynomial.family, (self.means[slots == slot] ** 2).sum(axis=0))
            counts = np.bincount(polynomial.family, measured[slots == slot].sum(axis=0))
            squares[0] += (self.offsets.means[traits.slot_of_offset == slot] ** 2).sum()
            counts[0] += of_offsets[traits.slot_of_offset == slot].sum()
            by_group = np.bincount(group, squares)[group] + leans * usual[slot]
            by_group /= np.bincount(group, counts)[group] + leans
            prior[slot] = (squares + _FAMILY_LEANS * by_group) / (counts + _FAMILY_LEANS)
        prior[SHARED, 0] = usual[SHARED, 0]
        return np.minimum(prior, _WIDEST * usual)

    def under(self, prior: np.ndarray) -> "Model":
        """What the same data would have led to under another prior."""
        polynomial, traits = self.polynomial, self.traits
        change = 1 / _by_weight(prior, polynomial, traits) - 1 / self.prior_variances
        kept, joint = 1 / (1 + self.variances * change), self.covariance.shape[-1]
        means, variances = self.means * kept, self.variances * kept
        both = np.concatenate([self.covariance, self.means[:-1, :joint, None]], axis=2)
        both = np.linalg.solve(np.eye(joint) + self.covariance * change[:-1, None, :joint], both)
        covariance, means[:-1, :joint] = both[..., :-1], both[..., -1]
        covariance = (covariance + covariance.transpose(0, 2, 1)) / 2
        variances[:-1, :joint] = covariance.diagonal(axis1=1, axis2=2)
        change = 1 / prior[traits.slot_of_offset, 0] - 1 / self.prior_of_offsets
        kept = 1 / (1 + self.offsets.variances * change)
        offsets = Offsets(self.offsets.means * kept, self.offsets.variances * kept)
        return Model(polynomial, traits, means, variances, covariance, offsets, prior)


def _by_weight(prior: np.ndarray, polynomial: Polynomial, traits: Traits) -> np.ndarray:
    return prior[np.append(traits.slot_of_row, SHARED)][:, polynomial.family]


def _usual_prior(polynomial: Polynomial, traits: Traits) -> np.ndarray:
    """However many families a group has, they are expected to matter as much together. So are the
    slots, however many there are."""
    degrees = [min(len(family), 2) for family in polynomial.families]
    together = np.array([_INTERCEPT, _FIRST_DEGREE, _PRODUCTS])[degrees].T
    squares = np.bincount(polynomial.group, polynomial.squares)[polynomial.group]
    departures, shared = together / np.maximum(squares, _SQUARE)
    shares = np.where(traits.levels, 1.0, 1 / _SQUARE) / len(traits.levels)
    return np.vstack([np.outer(shares, departures), shared])


def _joint_size(polynomial: Polynomial, rows: int) -> int:
    """J ends with a whole family, and takes all the dense families of a group or none."""
    most, dense = min(_MOST_JOINT, (_MOST_CELLS / max(rows, 1)) ** 0.5), polynomial.dense
    ends = [*(np.flatnonzero(np.diff(polynomial.group[:dense])) + 1), *polynomial.starts[dense:]]
    return int(max(end for end in [1, *ends] if end <= max(most, 1)))
