"""A Gaussian belief about the weights of a linear model, updated one observation at a time."""

import numpy as np

from ulwe.jit import summing_kernel


@summing_kernel
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for index in range(len(a)):
        total += a[index] * b[index]
    return total


@summing_kernel
def variance_along(covariance: np.ndarray, x: np.ndarray, product: np.ndarray) -> float:
    """xᵀ Σ x. It leaves Σ x in ``product``."""
    for row in range(len(x)):
        product[row] = 0.0
    for row in range(len(x)):
        # Indicators are mostly 0.
        if x[row] != 0:
            for column in range(len(x)):
                product[column] += x[row] * covariance[row, column]
    return max(dot(x, product), 0.0)


@summing_kernel
def add_to(vector: np.ndarray, direction: np.ndarray, size: float) -> None:
    for index in range(len(vector)):
        vector[index] += size * direction[index]


@summing_kernel
def narrow(covariance: np.ndarray, product: np.ndarray, size: float) -> None:
    """Σ ← Σ − size (Σx)(Σx)ᵀ, by Sherman and Morrison."""
    for row in range(len(product)):
        add_to(covariance[row], product, -size * product[row])
