"""Exact solves with an explicit matrix."""

from typing import Any

import numpy as np

from .._linalg.csr import Csr
from .._linalg.factorize import Solve, cholesky, columns_per_solve, dense_lu, lu
from .._rounding import IN_A_SUM
from .._types import DOUBLE_EPS, Array, DType


class SparseFactors:
    def __init__(self, matrix: Any, dtype: DType) -> None:
        self.matrix, self._dtype = matrix.astype(dtype), dtype
        self._sign = _sign_if_definite(self.matrix)
        solve = cholesky(self._sign * self.matrix) if self._sign else None
        self.is_definite = solve is not None
        if solve is None:
            self._sign, solve = 1, lu(Csr.from_sparse(self.matrix, "the matrix"))
        if solve is None:
            raise _singular()
        self._solve, self.width = solve, columns_per_solve(solve)
        #: The solve itself, if it needs no change of sign.
        self.factors = solve if self._sign > 0 else None

    def __call__(self, block: Array) -> Array:
        return self._solve(block if self._sign > 0 else -block)

    def __reduce__(self) -> tuple[Any, ...]:
        """A library's factors do not pickle, so a copy computes its own."""
        return SparseFactors, (self.matrix, self._dtype)


def _sign_if_definite(matrix: Any) -> int:
    """That of the diagonal, or 0 if the matrix is plainly not Hermitian and definite."""
    diagonal = matrix.diagonal().real
    sign = 1 if (diagonal > 0).all() else -1 if (diagonal < 0).all() else 0
    if not sign:
        return 0
    # In these units, no entry of a definite matrix is above 1.
    scales = np.abs(diagonal) ** -0.5
    difference = (matrix - matrix.conj(copy=False).T).tocoo()
    asymmetries = np.abs(difference.data) * scales[difference.row] * scales[difference.col]
    return sign if (asymmetries <= IN_A_SUM * DOUBLE_EPS).all() else 0


def dense_factors(matrix: Array, dtype: DType) -> Solve:
    solve = dense_lu(matrix.astype(dtype, copy=False))
    if solve is None:
        raise _singular()
    return solve


def _singular() -> ValueError:
    return ValueError("A is singular. Factorise A - mu B, for a mu just outside the wanted end.")
