"""Sparse factorisations, by CHOLMOD or SuperLU, that solve whole blocks on the kernels."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from threadpoolctl import ThreadpoolController

from .._types import Array
from . import backend
from .blocks import real_view
from .superlu import sparse_lu, symmetric_ordering, too_large
from .thread_count import thread_count

#: Solves for a block of the matrix's own type, which is float64 or complex128.
Solve = Callable[[Array], Array]
# A diagonal pivot is safe while it is this share of its column; others would add fill.
_PIVOT_THRESHOLD = 0.01
# Elimination soon makes smaller ones from a diagonal this weak, if more than a few rows have it.
_WEAK_DIAGONAL, _FEW_ROWS = 1e-4, 0.02
# With so many entries in a row of the factor, a solve costs far less than the dense work on its
# answer, or far more.
_LIGHT_ROW, _HEAVY_ROW = 8, 100


@cache
def cholmod() -> Any:
    """The module from scikit-sparse, or None. From version 0.5 it has another interface."""
    try:
        from sksparse import cholmod as module
    except ImportError:
        return None
    return module if hasattr(module, "analyze") else None


def cholesky(matrix: Any) -> Solve | None:
    """For a Hermitian CSR matrix; None if it is not positive definite."""
    by_columns = _by_columns(matrix)
    if cholmod():
        return _by_cholmod(by_columns)
    factors = sparse_lu(by_columns, pivot_threshold=0.0)
    if factors is None or not np.array_equal(factors.perm_r, factors.perm_c):
        return None
    pivots = factors.U.diagonal().real
    if not (pivots > 0).all():
        return None
    if not backend.compiled:
        return factors.solve
    return _Substitution.hermitian(factors.L, pivots, np.argsort(factors.perm_r))


def lu(matrix: Any, pivot_threshold: float = _PIVOT_THRESHOLD) -> Solve | None:
    """For any CSR matrix; None if it is singular."""
    # Pivots off the diagonal wreck a symmetric ordering, so where many are needed it is not used.
    row_sums = abs(matrix) @ np.ones(matrix.shape[0])
    is_weak = np.abs(matrix.diagonal()) < max(pivot_threshold, _WEAK_DIAGONAL) * row_sums
    factors = sparse_lu(matrix.tocsc(), None if is_weak.mean() > _FEW_ROWS else pivot_threshold)
    if factors is None:
        return None
    if not backend.compiled:
        return factors.solve
    upper = factors.U.tocsr()
    pivots = upper.diagonal()
    upper.data /= np.repeat(pivots, np.diff(upper.indptr))
    rows, columns = np.argsort(factors.perm_r), factors.perm_c.copy()
    return _Substitution(_off_diagonal(factors.L), pivots, _off_diagonal(upper), rows, columns)


def dense_lu(matrix: Array) -> Solve | None:
    """None if it is singular."""
    (getrf,) = scipy.linalg.get_lapack_funcs(["getrf"], [matrix])
    factors, pivots, zero_pivot = getrf(matrix)
    return None if zero_pivot else partial(_solve_dense, factors, pivots)


def _solve_dense(factors: Array, pivots: Array, block: Array) -> Array:
    # lu_solve renumbers the pivots in place, so concurrent calls need their own.
    return scipy.linalg.lu_solve((factors, pivots.copy()), block, check_finite=False)


def columns_per_solve(solve: Solve) -> int:
    """A wide block shares a pass over the factors, but its Krylov space needs more columns."""
    per_row = solve.entries_per_row if isinstance(solve, _Substitution) else 0
    return 2 if per_row < _LIGHT_ROW else 4 if per_row < _HEAVY_ROW else 8


def has_fill_within(matrix: Any, limit: float) -> bool:
    """Whether `cholesky` would make at most so many entries. Only the C extension can tell."""
    if not backend.compiled:
        return False
    if cholmod():
        order = cholmod().analyze(_by_columns(matrix)).P()
    else:
        order = symmetric_ordering(_by_columns(matrix))
    ordered = matrix[order][:, order]
    indptr, indices = (part.astype(np.int32) for part in (ordered.indptr, ordered.indices))
    return backend.kernels.count_fill(indptr, indices, limit) <= limit


def _by_columns(hermitian: Any) -> Any:
    if hermitian.dtype.kind != "c":
        return sp.csc_matrix(hermitian.T)
    matrix = sp.csc_matrix(hermitian.conj().T)
    matrix.setdiag(matrix.diagonal().real)  # CHOLMOD takes an imaginary part for a failure
    return matrix


def _by_cholmod(matrix: Any) -> Solve | None:
    try:
        with _without_openmp():
            factor = cholmod().cholesky(matrix)
        if not (factor.D().real > 0).all():  # its method for very sparse factors goes on regardless
            return None
        packed = factor.LD() if backend.compiled else None
    except cholmod().CholmodNotPositiveDefiniteError:
        return None
    except (cholmod().CholmodOutOfMemoryError, cholmod().CholmodTooLargeError) as error:
        raise too_large(matrix) from error
    if packed is None or packed.indices.dtype != np.int32:
        return factor.solve_A
    return _Substitution.hermitian(packed, packed.diagonal().real, factor.P().copy())


@cache
def _openmp_libraries() -> list[Any]:
    loaded = ThreadpoolController().select(user_api="openmp").lib_controllers
    return [one.dynlib for one in loaded if hasattr(one.dynlib, "omp_set_max_active_levels")]


@contextmanager
def _without_openmp() -> Iterator[None]:
    """CHOLMOD starts four threads for small loops, whatever the limits, and is slower for it."""
    levels = [library.omp_get_max_active_levels() for library in _openmp_libraries()]
    try:
        for library in _openmp_libraries():
            library.omp_set_max_active_levels(0)
        yield
    finally:
        for library, level in zip(_openmp_libraries(), levels):
            library.omp_set_max_active_levels(level)


def _off_diagonal(factor: Any) -> tuple[Array, Array, Array, int]:
    """As the kernels take it. This spoils `factor`."""
    factor.setdiag(0)
    factor.eliminate_zeros()  # also those that pad a supernode
    return factor.indptr, factor.indices, factor.data, factor.shape[0]


class _Substitution:
    """With ``L diag(pivots) U``, for unit triangles: L by its columns, and U by its rows."""

    def __init__(self, lower: Any, pivots: Array, upper: Any, rows: Array, columns: Array) -> None:
        """The factors act on ``b[rows]``, and ``x[columns]`` is the answer."""
        self._factors = lower, upper, (1 / pivots[:, None]).astype(lower[2].dtype)
        self._rows, self._columns, self._entries = rows, columns, len(lower[2])
        self.entries_per_row = self._entries / len(rows)

    @staticmethod
    def hermitian(lower: Any, pivots: Array, order: Array) -> "_Substitution":
        indptr, indices, values, size = parts = _off_diagonal(lower)
        upper = indptr, indices, values.conj(), size
        return _Substitution(parts, pivots, upper, order, np.argsort(order))

    def __call__(self, block: Array) -> Array:
        work = block.take(self._rows, axis=0)
        backend.kernels.substitute(real_view(work), *self._factors, thread_count(self._entries))
        return work.take(self._columns, axis=0)
