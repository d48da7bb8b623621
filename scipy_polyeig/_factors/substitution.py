"""Triangular factors in the form in which the kernels solve with them."""

from copy import copy
from typing import Any

import numpy as np

from .._linalg import backend
from .._linalg.blocks import real_view
from .._linalg.csr import diagonal_places
from .._linalg.thread_count import thread_count
from .._types import Array


class Substitution:
    """With ``L diag(pivots) U``, for unit triangles: L by its columns, and U by its rows."""

    is_definite = False

    def __init__(self, lower: Any, pivots: Array, upper: Any, rows: Array, columns: Array) -> None:
        """The factors act on ``b[rows]``, and ``x[columns]`` is the answer."""
        triangles = lower, upper, (1 / pivots[:, None]).astype(lower[2].dtype)
        #: As the kernels take them.
        self.arrays = triangles, rows.astype(np.intp), columns.astype(np.intp)
        self.size, self.entries = len(rows), len(lower[2])

    @staticmethod
    def hermitian(lower: Any, pivots: Array, order: Array) -> "Substitution":
        indptr, indices, values, size = parts = _off_diagonal(lower)
        upper = indptr, indices, values.conj(), size
        solve = Substitution(parts, pivots, upper, order, np.argsort(order))
        solve.is_definite = bool((pivots > 0).all())
        return solve

    @staticmethod
    def of_superlu(factors: Any, order: Array | None = None) -> "Substitution":
        """They may be those of ``matrix[order][:, order]``."""
        upper = factors.U.tocsr()
        pivots = upper.diagonal()
        upper.data /= np.repeat(pivots, np.diff(upper.indptr))
        rows, columns = np.argsort(factors.perm_r), factors.perm_c
        if order is not None:
            rows, columns = order[rows], columns[np.argsort(order)]
        return Substitution(_off_diagonal(factors.L), pivots, _off_diagonal(upper), rows, columns)

    def times(self, factor: float) -> "Substitution":
        (lower, upper, scales), *orders = self.arrays
        other = copy(self)
        other.arrays = (lower, upper, factor * scales), orders[0], orders[1]
        return other

    def __call__(self, block: Array) -> Array:
        triangles, rows, columns = self.arrays
        work = block.take(rows, axis=0)
        backend.kernels.substitute(real_view(work), triangles, thread_count(self.entries))
        return work.take(columns, axis=0)


def _off_diagonal(factor: Any) -> tuple[Array, Array, Array, int]:
    """As the kernels take it. This spoils `factor`."""
    factor.data[diagonal_places(factor.indptr, factor.indices)] = 0
    factor.eliminate_zeros()  # also those that pad a supernode
    return factor.indptr, factor.indices, factor.data, factor.shape[0]
