"""Small matrix polynomials, as arrays (terms, size, size) with the highest degree first."""

import numpy as np

from .._types import Array


def evaluate(coefficients: Array, t: float) -> Array:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * t + coefficient
    return total


def forms_of(coefficients: Array, vectors: Array) -> Array:
    """``y^H G_i y`` for each coefficient and column: (terms, columns)."""
    return (vectors.conj() * (coefficients @ vectors)).real.sum(axis=1)


def cholesky(matrix: Array) -> Array | None:
    """The lower factor, or None if `matrix` is not positive definite."""
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None
    return factor if np.isfinite(factor).all() else None
