"""Θ's model of each row, as it is used and stored."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from replay.features.basis import Basis
from replay.features.encoder import Encoder
from ulwe.beliefs.model import Model, Offsets
from ulwe.beliefs.polynomial import Polynomial
from ulwe.beliefs.traits import Traits


@dataclass(frozen=True, eq=False)
class Weights:
    """A ``Model`` without its polynomial, as a Θ file holds it.

    Attributes:
        shared, own: The weights, shapes (terms,) and (R, terms).
        deviations: Their standard errors, shape (R + 1, terms), with the shared ones last.
        offsets, offset_deviations: The same for the slots that are not crossed.
        roots: The lower triangles of the Cholesky factors of ``Model.covariance``, row by row. A
            covariance that is made from them is valid, however they were rounded.
    """

    shared: np.ndarray
    own: np.ndarray
    deviations: np.ndarray
    roots: np.ndarray
    prior: np.ndarray
    offsets: np.ndarray
    offset_deviations: np.ndarray

    @classmethod
    def of(cls, model: Model) -> "Weights":
        rows, columns = np.tril_indices(model.covariance.shape[-1])
        roots = np.linalg.cholesky(model.covariance)[:, rows, columns]
        parts = model.means[-1], model.means[:-1], np.sqrt(model.variances), roots, model.prior
        offsets = model.offsets.means, np.sqrt(model.offsets.variances)
        return cls(*map(rounded, (*parts, *offsets)))

    def model(self, polynomial: Polynomial, traits: Traits) -> Model:
        joint = int((2 * self.roots.shape[1]) ** 0.5)
        roots = np.zeros((len(self.roots), joint, joint))
        roots[:, *np.tril_indices(joint)] = self.roots
        covariance, variances = roots @ roots.transpose(0, 2, 1), self.deviations**2
        variances[:-1, :joint] = covariance.diagonal(axis1=1, axis2=2)
        means = np.vstack([self.own, self.shared])
        offsets = Offsets(self.offsets, self.offset_deviations**2)
        return Model(polynomial, traits, means, variances, covariance, offsets, self.prior)


def model_part(basis: Basis, weights: Weights | None) -> dict[str, Any]:
    """The ``model`` of a Θ file, with its arrays as they are."""
    terms = {
        "families": basis.polynomial.families,
        "rotation": basis.rotation,
        "centres": basis.polynomial.centres,
        "squares": basis.polynomial.squares,
    }
    if len(basis.centres):
        terms["neighbourhoods"] = basis.centres
    return terms if weights is None else terms | vars(weights)


def row_scores(
    encoder: Encoder, basis: Basis, frame: pl.DataFrame, weights: np.ndarray
) -> np.ndarray:
    """Each row's value, shape (rows, k), under k sets of ``weights``, shape (k, terms)."""
    return basis.polynomial.scores(basis.contexts(encoder.encode(frame)), weights)


def rounded(values: np.ndarray) -> np.ndarray:
    """To six figures, which takes half the room in JSON."""
    powers = 10.0 ** (5 - np.floor(np.log10(np.abs(values).clip(1e-15, 1e5))))
    return np.round(values * powers) / powers
