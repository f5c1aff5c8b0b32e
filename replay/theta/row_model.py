"""Θ's model of each row, as it is used and stored."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from replay.features.basis import Basis
from replay.features.encoder import Encoder
from ulwe.beliefs.model import Model
from ulwe.beliefs.polynomial import Polynomial


@dataclass(frozen=True, eq=False)
class StoredModel:
    """The ``model`` part of a Θ file.

    Attributes:
        shared, own: The weights, shapes (terms,) and (n, terms).
        deviations: Their standard errors, shape (n + 1, terms), with the shared ones last.
        roots: The lower triangles of the Cholesky factors of ``Model.covariance``, row by row. A
            covariance that is made from them is valid, however they were rounded.
    """

    basis: Basis
    shared: np.ndarray
    own: np.ndarray
    deviations: np.ndarray
    roots: np.ndarray
    prior: np.ndarray

    @classmethod
    def of(cls, basis: Basis, model: Model) -> "StoredModel":
        rows, columns = np.tril_indices(model.covariance.shape[-1])
        roots = np.linalg.cholesky(model.covariance)[:, rows, columns]
        parts = model.means[-1], model.means[:-1], np.sqrt(model.variances), roots, model.prior
        return cls(basis, *map(rounded, parts))

    @classmethod
    def from_dict(cls, stored: dict[str, Any], encoder: Encoder) -> "StoredModel":
        rotation, centres, squares, *rest = (np.array(stored[name], float) for name in _ARRAYS)
        families = tuple(map(tuple, stored["families"]))
        polynomial = Polynomial(encoder.levels, families, centres, squares)
        numbers = len(encoder.numeric)
        return cls(Basis(rotation.reshape(numbers, numbers), polynomial), *rest)

    def to_dict(self) -> dict[str, Any]:
        polynomial = self.basis.polynomial
        arrays = vars(self) | vars(self.basis) | vars(polynomial)
        return {"families": polynomial.families} | {name: arrays[name] for name in _ARRAYS}

    def model(self) -> Model:
        joint = int((2 * self.roots.shape[1]) ** 0.5)
        roots = np.zeros((len(self.roots), joint, joint))
        roots[:, *np.tril_indices(joint)] = self.roots
        covariance, variances = roots @ roots.transpose(0, 2, 1), self.deviations**2
        if variances.shape != (len(roots) + 1, len(self.shared)):
            raise ValueError("the deviations do not fit the weights")
        variances[:-1, :joint] = covariance.diagonal(axis1=1, axis2=2)
        means = np.vstack([self.own, self.shared])
        return Model(self.basis.polynomial, means, variances, covariance, self.prior)

    def scores(self, encoder: Encoder, frame: pl.DataFrame, weights: np.ndarray) -> np.ndarray:
        """Each row's value, shape (rows, k), under k sets of ``weights``, shape (k, terms)."""
        return self.basis.polynomial.scores(self.basis.contexts(encoder.encode(frame)), weights)


_ARRAYS = ("rotation", "centres", "squares", "shared", "own", "deviations", "roots", "prior")


def rounded(values: np.ndarray) -> np.ndarray:
    """To six figures, which takes half the room in JSON."""
    powers = 10.0 ** (5 - np.floor(np.log10(np.abs(values).clip(1e-15, 1e5))))
    return np.round(values * powers) / powers
