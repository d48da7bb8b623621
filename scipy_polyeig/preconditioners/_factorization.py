"""Exact solves with an explicit matrix."""

from typing import Any

import scipy.linalg

from .._linalg.superlu import symmetric_lu
from .._types import Array, DType

# A diagonal pivot is safe while it is this share of its column; others would add fill.
_PIVOT_THRESHOLD = 0.01


class SparseLu:
    def __init__(self, matrix: Any, dtype: DType) -> None:
        self._matrix, self._dtype = matrix.astype(dtype).tocsc(), dtype
        self._factors = symmetric_lu(self._matrix, _PIVOT_THRESHOLD)
        if self._factors is None:
            raise _singular()

    def __call__(self, block: Array) -> Array:
        return self._factors.solve(block)

    def __reduce__(self) -> tuple[Any, ...]:
        """SuperLU's factors do not pickle, so a copy computes its own."""
        return SparseLu, (self._matrix, self._dtype)


class DenseLu:
    def __init__(self, matrix: Array, dtype: DType) -> None:
        (getrf,) = scipy.linalg.get_lapack_funcs(["getrf"], dtype=dtype)
        self._lu, self._pivots, zero_pivot = getrf(matrix)
        if zero_pivot:
            raise _singular()

    def __call__(self, block: Array) -> Array:
        # lu_solve renumbers the pivots in place, so concurrent calls need their own.
        return scipy.linalg.lu_solve((self._lu, self._pivots.copy()), block)


def _singular() -> ValueError:
    return ValueError("A is singular. Factorise A - mu B, for a mu just outside the wanted end.")
