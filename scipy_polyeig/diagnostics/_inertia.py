"""Counting the positive eigenvalues of a Hermitian matrix, or declining to."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._factors.superlu import sparse_lu
from .._linalg.csr import Csr
from .._types import DOUBLE_EPS, Array

# Up to this size, a sparse matrix that needs pivoting is treated as dense.
_LARGEST_DENSE = 3000
# The backward error of a factorisation, for each unit of its growth.
_SAFETY = 20 * DOUBLE_EPS
# Inverse iteration need only find the order of magnitude of the least eigenvalue.
_INVERSE_STEPS = 5


def positive_count(terms: list[Any]) -> int | None:
    """For the sum of `terms`; None if rounding could have changed the answer."""
    # Scaling by the terms, not by their sum, keeps any cancellation in view.
    sizes = sum(np.asarray(abs(term).sum(axis=1)).ravel() for term in terms)
    if not np.all(sizes):
        return None
    scaling = Csr.from_diagonal(sizes**-0.5).scipy
    if not all(map(sp.issparse, terms)):
        terms = [term.toarray() if sp.issparse(term) else term for term in terms]
    matrix = scaling @ sum(terms[1:], terms[0]) @ scaling
    if not sp.issparse(matrix):
        return _dense_count(matrix)
    count = _sparse_count(matrix.tocsc())
    if count is None and matrix.shape[0] <= _LARGEST_DENSE:
        return _dense_count(matrix.toarray())
    return count


def _dense_count(matrix: Array) -> int | None:
    values = np.linalg.eigvalsh(matrix)
    return int((values > 0).sum()) if np.abs(values).min() > _SAFETY * len(values) ** 0.5 else None


def _sparse_count(matrix: Any) -> int | None:
    """From ``L D L^H`` without pivoting, if its backward error is below the least eigenvalue."""
    factors = sparse_lu(matrix, pivot_threshold=0.0)
    if factors is None or not np.array_equal(factors.perm_r, factors.perm_c):
        return None
    vector = np.random.default_rng(0).standard_normal(matrix.shape[0]).astype(matrix.dtype)
    with np.errstate(all="ignore"):
        error = _SAFETY * (abs(factors.L) @ (abs(factors.U) @ np.ones(len(vector)))).max()
        for _ in range(_INVERSE_STEPS):
            vector = factors.solve(vector / np.linalg.norm(vector))
        trusted = error * np.linalg.norm(vector) < 1
    return int((factors.U.diagonal().real > 0).sum()) if trusted else None
