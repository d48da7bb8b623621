"""Small Hermitian matrices, such as a projected problem."""

import numpy as np
from scipy.linalg.lapack import zheevd

from .._types import Array
from . import backend
from .threads import on_one_blas_thread

#: The compiled loops are the faster for as long as a matrix fits in the cache of one core.
LARGEST_COMPILED = 256
# LAPACK works by blocks from about this order.
_LEAST_BLOCKED = 128


def small_cholesky(matrix: Array) -> Array | None:
    """The lower factor, or None if `matrix` is not positive definite."""
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None
    return factor if np.isfinite(factor).all() else None


def lowest_pairs(matrix: Array, count: int, factor: Array | None = None) -> tuple[Array, Array]:
    """All eigenvalues, ascending, and the vectors of the first `count`.

    With a lower `factor` L, they are those of the pencil of `matrix` and ``L L^H``. Without one,
    only the lower triangle is read.
    """
    if backend.compiled and 0 < (n := len(matrix)) <= LARGEST_COMPILED:
        values, vectors = np.empty((1, n)), np.empty((n, min(count, n)), matrix.dtype)
        if backend.kernels.lowest_pairs(values, vectors, matrix, factor):
            return values[0], vectors
    return _by_lapack(matrix, count, factor)


@on_one_blas_thread
def _by_lapack(matrix: Array, count: int, factor: Array | None) -> tuple[Array, Array]:
    if factor is None:
        values, vectors = _eigh(matrix)
        return values, vectors[:, :count]
    inverse = np.linalg.inv(factor.conj().T)
    values, vectors = _eigh(inverse.conj().T @ matrix @ inverse)
    return values, inverse @ vectors[:, :count]


def _eigh(matrix: Array) -> tuple[Array, Array]:
    """The workspace that zheevd asks for would halve its speed."""
    n = len(matrix)
    if matrix.dtype != np.complex128 or n < _LEAST_BLOCKED:
        return np.linalg.eigh(matrix)
    values, vectors, failure = zheevd(matrix, lower=1, lwork=2 * n * (n + _LEAST_BLOCKED))
    if failure:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, vectors
